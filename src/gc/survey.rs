//! Finds out which copies of which chunks some snapshots need, and which of their paths are hurt.
//!
//! It keeps one byte for each chunk, and goes through what snapshots share only once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::dependants::Dependants;
use super::hurt::{Hurt, HurtPaths, Naming};
use super::marks::{Marks, mark};
use super::proofs::Proofs;
use super::refusal::refuse_unreadable;
use super::retry::{ATTEMPTS, too_busy};
use super::risks::Risks;
use crate::chunks::{ChunkStore, CopyKey, Counted, DeltaSavings, Place, Route, Savings, Stamp};
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::format::chain::Chain;
use crate::format::item::Form;
use crate::format::pack::Kind;
use crate::tree::listing::Page;
use crate::tree::records::Records;
use crate::tree::stream::{Role, Span, Stream};
use crate::tree::walk::{MAX_DEPTH, push_name};
use crate::tree::{Entry, Snapshot};

const MAX_MISSING: usize = 200_000;

pub(crate) struct Survey {
    pub store: Arc<ChunkStore>,
    pub marks: Marks,
    pub hurt: Vec<Hurt>,
    /// The first of the chunks that cannot be had.
    pub missing: HashSet<ChunkId>,
    /// Of files' content alone.
    pub savings: Savings,
    pub delta_savings: DeltaSavings,
    pub chunks: u64,
    pub deltas: u64,
    pub longest_chain: u8,
    pub live_bytes: u64,
    pub risks: Risks,
    pub dependants: Option<Dependants>,
    pub(super) proofs: Proofs,
    /// Whether a needed chunk is stored more than once.
    pub has_twins: bool,
    /// The lists and pages that lead to something lost, with how many hurt paths they add.
    broken: HashMap<CopyKey, u64>,
    naming: Naming,
    began_with: Stamp,
}

/// A list or a page that is being gone through.
enum Pending {
    Spans {
        list: Stream,
        next: usize,
        role: Role,
    },
    Entries(Page),
}

impl Pending {
    fn spans(list: Stream, role: Role) -> Self {
        Self::Spans {
            list,
            next: 0,
            role,
        }
    }
}

/// Where one span or entry leads.
enum Lead {
    /// To content, to a hole, or to what has been surveyed before.
    Nowhere,
    /// To the list or page in this copy.
    Chunk(Pending, Place),
    /// To an entry's stream.
    Entry(Pending),
}

struct Frame {
    pending: Pending,
    /// The copy that it was read from, unless it stands in an entry.
    source: Option<Place>,
    path_length: usize,
    depth: usize,
    failures_before: u64,
    hurt_before: u64,
}

/// The way down through one tree. Trees may nest too deeply for recursion.
#[derive(Default)]
struct Descent {
    frames: Vec<Frame>,
    path: Vec<u8>,
    /// How many things were lost. One path may have many.
    failures: u64,
    hurt: HurtPaths,
    last_hurt_path: Option<Vec<u8>>,
}

impl Descent {
    fn enter(&mut self, pending: Pending, source: Option<Place>, depth: usize) {
        self.frames.push(Frame {
            pending,
            source,
            path_length: self.path.len(),
            depth,
            failures_before: self.failures,
            hurt_before: self.hurt.count,
        });
    }
}

impl Survey {
    pub fn new(store: &Arc<ChunkStore>) -> Self {
        Self {
            store: store.clone(),
            marks: Marks::default(),
            hurt: Vec::new(),
            missing: HashSet::new(),
            savings: Savings::default(),
            delta_savings: DeltaSavings::default(),
            chunks: 0,
            deltas: 0,
            longest_chain: 0,
            live_bytes: 0,
            risks: Risks::default(),
            dependants: None,
            proofs: Proofs::default(),
            has_twins: false,
            broken: HashMap::new(),
            naming: Naming::Paths { named_so_far: 0 },
            began_with: store.stamp(),
        }
    }

    /// A survey that says what is hurt but not where, and so goes through a damaged part only once.
    pub fn without_paths(store: &Arc<ChunkStore>) -> Self {
        Self {
            naming: Naming::Nothing,
            ..Self::new(store)
        }
    }

    /// A survey [`without_paths`](Self::without_paths) that goes on from this one, which stays as
    /// it is.
    pub fn continued(&self) -> Self {
        Self {
            marks: self.marks.clone(),
            hurt: self.hurt.clone(),
            broken: self.broken.clone(),
            began_with: self.began_with,
            ..Self::without_paths(&self.store)
        }
    }

    /// A base's live deltas, if they have been noted.
    pub fn deltas_of(&self, base: &Place) -> Result<Vec<ChunkId>> {
        self.dependants
            .as_ref()
            .map_or(Ok(Vec::new()), |dependants| dependants.of(base))
    }

    /// Lists the snapshots, then `retired/`, then `packs/`, and surveys those that `choose` picks,
    /// newest first. In that order, every pack that a listed snapshot needs is listed too. It
    /// starts again if something was moved, pruned or found damaged meanwhile.
    pub fn of_repository(
        store: &Arc<ChunkStore>,
        prepare: impl Fn(&mut Self) -> Result<()>,
        mut choose: impl FnMut(&Records) -> Result<Vec<&Snapshot>>,
    ) -> Result<(Records, Self)> {
        let repo = &store.repo;
        for _ in 0..ATTEMPTS {
            let records = Records::read(repo)?;
            let snapshots = choose(&records)?;
            store.refresh()?;
            let stamp = store.stamp();
            let mut survey = Self::new(store);
            prepare(&mut survey)?;
            survey.visit_all(&snapshots)?;
            if !survey.may_be_outdated(&records)? && stamp == store.stamp() {
                return Ok((records, survey));
            }
        }
        Err(too_busy())
    }

    /// Visits snapshots that come oldest first. It starts with the newest, whose deltas are then
    /// noted first.
    pub fn visit_all(&mut self, snapshots: &[&Snapshot]) -> Result<()> {
        let observer = self.store.repo.observer.clone();
        observer.stage("Reading snapshots", snapshots.len() as u64, 0);
        let hurt_before = self.hurt.len();
        for snapshot in snapshots.iter().rev() {
            self.visit(snapshot)?;
            observer.advance(1, 0);
        }
        self.hurt[hurt_before..].reverse();
        Ok(())
    }

    /// What seems lost may have been pruned along with its snapshot since `records` were read,
    /// which this says, or moved by a prune, which then shows in the store's stamp.
    pub fn may_be_outdated(&self, records: &Records) -> Result<bool> {
        if self.hurt.is_empty() {
            return Ok(false);
        }
        self.store.refresh()?;
        Ok(!records
            .files()
            .is_subset(&Records::read(&self.store.repo)?.files()))
    }

    /// Whether any copy of a chunk has one of these marks.
    pub fn is_marked(&self, id: ChunkId, marks: u8) -> Result<bool> {
        Ok(self
            .store
            .places(id)?
            .iter()
            .any(|place| self.marks.has(place, marks)))
    }

    /// Marks the best way to read a chunk, if there is one, and gives its copy.
    fn need(&mut self, id: ChunkId) -> Result<Option<Place>> {
        let mut places = self.store.places(id)?;
        if self.is_surveyed_already(&places) {
            self.marks.add(&places[0], mark::NEEDED);
            return Ok(places.pop());
        }
        let Some(route) = self.store.choose(&places, Chain::UNBOUNDED)? else {
            if self.missing.len() < MAX_MISSING {
                self.missing.insert(id);
            }
            return Ok(None);
        };
        self.keep(&route, mark::NEEDED, Counted::AsContent)?;
        Ok(Some(route.place))
    }

    /// Whether a chunk's only route has been marked, and nothing can have happened to it since.
    /// Most versions of a chunk are the base of the next, so this saves following each chain again.
    fn is_surveyed_already(&self, places: &[Place]) -> bool {
        matches!(places, [only] if self.marks.has(only, mark::LIVE))
            && self.began_with == self.store.stamp()
    }

    /// Marks a copy as needed or as a base, and then all that it is made of.
    fn keep(&mut self, route: &Route, marks: u8, mut counted: Counted) -> Result<()> {
        let place = &route.place;
        let was_live = self.marks.add(place, marks) & mark::LIVE != 0;
        // What it is made of is marked too, unless damage has turned up and has changed its route.
        if was_live && self.began_with == self.store.stamp() {
            return Ok(());
        }
        let mut marks_below = mark::BASE;
        if let Form::Recipe { origin, .. } = place.form() {
            marks_below = mark::NEEDED;
            counted = Counted::AsUnwrapping;
            self.marks
                .add(place, origin.map_or(0, |_| mark::OVERREACHING));
        }
        if !was_live {
            self.count(route, counted)?;
        }
        self.risks.note(&self.store, &mut self.marks, route)?;
        for base in &route.bases {
            self.keep(base, marks_below, counted)?;
        }
        Ok(())
    }

    /// Counts a copy that has turned out to be live.
    fn count(&mut self, route: &Route, counted: Counted) -> Result<()> {
        let place = &route.place;
        self.live_bytes += place.cost();
        self.chunks += 1;
        self.has_twins |= route.has_twins;
        if place.pack.kind == Kind::Data {
            let slot = &place.slot;
            self.savings
                .count_stored(counted, slot.item.stored.into(), slot.share.into());
            if counted == Counted::AsContent {
                self.delta_savings
                    .add(&slot.item, -i64::from(slot.item.stored));
            }
        }
        if !place.form().is_delta() {
            return Ok(());
        }
        self.deltas += 1;
        self.longest_chain = self.longest_chain.max(place.chain().depth);
        self.dependants
            .iter()
            .try_for_each(|dependants| dependants.note(route))
    }

    /// Marks the chunk of one span of `list`, and reads it if it leads further.
    fn follow(&mut self, list: &Stream, role: Role, span: Span) -> Result<Lead> {
        let is_content = list.depth == 0 && role == Role::File;
        let id = match (span.chunk, role) {
            (Some(id), _) => id,
            (None, Role::File) => return Ok(Lead::Nowhere),
            (None, Role::Listing) => return Err(Error::damaged("a listing has a hole")),
        };
        let place = self.need(id)?;
        let place = place.ok_or_else(|| Error::damaged("a chunk is missing"))?;
        if list.depth == 0 && u64::from(place.slot.item.size()) != span.length {
            return Err(crate::tree::stream::wrong_length());
        }
        if is_content && self.marks.add(&place, mark::CONTENT) & mark::CONTENT == 0 {
            let item = &place.slot.item;
            self.savings.count_chunk(item);
            self.delta_savings.add(item, item.size().into());
        }
        if is_content || self.marks.has(&place, mark::SURVEYED) {
            return Ok(Lead::Nowhere);
        }
        // A file is hurt once, however much of it is lost, so there is nothing more to learn here.
        if role == Role::File && self.broken.contains_key(&place.key()) {
            return Err(Error::damaged("a chunk is missing"));
        }
        self.store.repo.observer.check_cancelled()?;
        let chunk = self.store.read(id)?;
        let pending = match list.depth {
            0 => Pending::Entries(Page::new(chunk, span)?),
            _ => Pending::spans(list.below(role, span.length, &chunk)?, role),
        };
        Ok(Lead::Chunk(pending, place))
    }

    /// Marks all that a snapshot needs. What is lost goes into [`hurt`](Self::hurt); other failures
    /// are errors.
    pub fn visit(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.savings.bytes = self.savings.bytes.saturating_add(snapshot.totals.bytes);
        let Descent { failures, hurt, .. } = self.descend(&snapshot.top()?)?;
        if failures > 0 {
            self.hurt.push(Hurt {
                snapshot: snapshot.id,
                paths: hurt.named,
                count: hurt.count.max(1),
            });
        }
        Ok(())
    }

    /// Marks all that a file or folder needs, and says whether all of it is there.
    pub fn is_sound(&mut self, entry: &Entry) -> Result<bool> {
        Ok(self.descend(entry)?.failures == 0)
    }

    fn descend(&mut self, top: &Entry) -> Result<Descent> {
        let mut descent = Descent::default();
        descent.enter(stream_of(top.clone()), None, 0);
        while let Some(frame) = descent.frames.last_mut() {
            let depth = frame.depth;
            descent.path.truncate(frame.path_length);
            match self.next_lead(frame, &mut descent.path) {
                None => self.leave(&mut descent),
                Some(Ok(Lead::Nowhere)) => {}
                Some(Ok(Lead::Entry(pending))) => descent.enter(pending, None, depth + 1),
                Some(Ok(Lead::Chunk(pending, source))) => {
                    match self.known_hurt_below(&source, &descent) {
                        Some(count) => {
                            descent.failures += 1;
                            descent.hurt.count = descent.hurt.count.saturating_add(count);
                        }
                        None => descent.enter(pending, Some(source), depth),
                    }
                }
                Some(Err(error)) if error.is_loss() => self.note_loss(&mut descent)?,
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(descent)
    }

    /// Takes the frame's next span or entry, if it has one. An entry's name is added to `path`.
    fn next_lead(&mut self, frame: &mut Frame, path: &mut Vec<u8>) -> Option<Result<Lead>> {
        match &mut frame.pending {
            Pending::Spans { list, next, role } => {
                let span = *list.spans.get(*next)?;
                *next += 1;
                Some(self.follow(list, *role, span))
            }
            Pending::Entries(page) => Some(page.next()?.and_then(|entry| {
                push_name(path, &entry.name);
                if frame.depth > MAX_DEPTH {
                    return Err(Error::damaged(crate::tree::walk::too_deep().to_string()));
                }
                Ok(Lead::Entry(stream_of(entry)))
            })),
        }
    }

    /// Remembers how a list or page turned out, so that the next snapshot that has it need not go
    /// through it.
    fn leave(&mut self, descent: &mut Descent) {
        let Some(frame) = descent.frames.pop() else {
            return;
        };
        let Some(source) = frame.source else { return };
        if frame.failures_before == descent.failures {
            self.marks.add(&source, mark::SURVEYED);
        } else {
            self.broken
                .insert(source.key(), descent.hurt.count - frame.hurt_before);
        }
    }

    /// How many paths are hurt below a part of a listing, if going through it again could add only
    /// to the count. Folders may share parts so often that their paths are too many to go through.
    fn known_hurt_below(&self, source: &Place, descent: &Descent) -> Option<u64> {
        if self.naming.has_room(&descent.hurt) {
            return None;
        }
        self.broken.get(&source.key()).copied()
    }

    fn note_loss(&mut self, descent: &mut Descent) -> Result<()> {
        descent.failures += 1;
        if descent.last_hurt_path.as_ref() == Some(&descent.path) {
            return Ok(());
        }
        descent.last_hurt_path = Some(descent.path.clone());
        self.naming.add(&mut descent.hurt, &descent.path);
        self.store.repo.observer.check_cancelled()
    }
}

fn stream_of(entry: Entry) -> Pending {
    let role = if entry.is_folder() {
        Role::Listing
    } else {
        Role::File
    };
    Pending::spans(entry.stream, role)
}

/// Picks every revision of every snapshot, for a survey that leads to deleting packs.
pub(crate) fn every_revision(records: &Records) -> Result<Vec<&Snapshot>> {
    refuse_unreadable(records.unreadable.iter().map(|record| record.id))?;
    Ok(records
        .readable
        .iter()
        .map(|record| &record.snapshot)
        .collect())
}
