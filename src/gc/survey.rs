//! Finds out which copies of which chunks some snapshots need, and which of their paths are hurt.
//!
//! It keeps one byte for each chunk, and goes through what snapshots share only once.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::dependants::Dependants;
use super::marks::{Marks, mark};
use super::proofs::Proofs;
use super::refusal::refuse_unreadable;
use super::retry::{ATTEMPTS, too_busy};
use crate::chunks::{ChunkStore, Place, Route, Savings};
use crate::crypto::{ChunkId, PackId};
use crate::error::{Error, Result};
use crate::format::pack::Kind;
use crate::tree::listing::Page;
use crate::tree::records::Records;
use crate::tree::stream::{Role, Span, Stream};
use crate::tree::walk::{MAX_DEPTH, push_name};
use crate::tree::{Entry, Snapshot, SnapshotId};

const MAX_HURT_PATHS: usize = 100_000;
/// Past that limit, each snapshot still names this many.
const MIN_HURT_PATHS: usize = 10;
const MAX_MISSING: usize = 200_000;

/// A snapshot that cannot be restored in full.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hurt {
    /// Which one.
    pub snapshot: SnapshotId,
    /// The files that are hurt and the folders whose listings are, relative to its top. The empty path is the
    /// top itself. If there are very many, only the first.
    pub paths: Vec<Vec<u8>>,
    /// How many such paths there are.
    pub count: u64,
}

pub(crate) struct Survey {
    pub store: Arc<ChunkStore>,
    pub marks: Marks,
    pub hurt: Vec<Hurt>,
    /// The first of the chunks that cannot be had.
    pub missing: HashSet<ChunkId>,
    /// Of files' content alone.
    pub savings: Savings,
    pub chunks: u64,
    pub deltas: u64,
    pub live_bytes: u64,
    /// Packs that are about to be deleted.
    pub doomed: HashSet<PackId>,
    /// Packs so young that a listing which lags may not show them.
    pub unsettled: HashSet<PackId>,
    /// The packs that have a part in any way to read a chunk that cannot be had without a retired or unsettled pack.
    pub indispensable: HashSet<PackId>,
    pub dependants: Option<Dependants>,
    pub(super) proofs: Proofs,
    /// Whether a needed chunk is stored more than once.
    pub has_twins: bool,
    /// The lists and pages that lead to something lost, by pack and slot, with how many hurt paths they add.
    broken: HashMap<(PackId, u32), u64>,
    hurt_paths: usize,
    /// How many hurt paths are named in all, and how many of each snapshot beyond that.
    hurt_path_limits: (usize, usize),
}

/// The hurt paths of one tree: the first of them, and how many there are.
#[derive(Default)]
struct Found {
    paths: Vec<Vec<u8>>,
    count: u64,
}

enum Pending {
    Spans(Stream, usize, Role),
    Entries(Page),
}

struct Frame {
    pending: Pending,
    /// The list or page that it came from.
    source: Option<Place>,
    path_length: usize,
    depth: usize,
    failures_before: u64,
    hurt_before: u64,
}

impl Survey {
    pub fn new(store: &Arc<ChunkStore>) -> Self {
        Self {
            store: store.clone(),
            marks: Marks::default(),
            hurt: Vec::new(),
            missing: HashSet::new(),
            savings: Savings::default(),
            chunks: 0,
            deltas: 0,
            live_bytes: 0,
            doomed: HashSet::new(),
            unsettled: HashSet::new(),
            indispensable: HashSet::new(),
            dependants: None,
            proofs: Proofs::default(),
            has_twins: false,
            broken: HashMap::new(),
            hurt_paths: 0,
            hurt_path_limits: (MAX_HURT_PATHS, MIN_HURT_PATHS),
        }
    }

    /// A survey that says what is hurt but not where, and so goes through a damaged part only once.
    pub fn without_paths(store: &Arc<ChunkStore>) -> Self {
        Self { hurt_path_limits: (0, 0), ..Self::new(store) }
    }

    /// A survey [`without_paths`](Self::without_paths) that goes on from this one, which stays as it is.
    pub fn continued(&self) -> Self {
        Self {
            marks: self.marks.clone(),
            hurt: self.hurt.clone(),
            broken: self.broken.clone(),
            ..Self::without_paths(&self.store)
        }
    }

    /// A base's needed deltas, if they have been noted.
    pub fn deltas_of(&self, base: &Place) -> Result<Vec<ChunkId>> {
        self.dependants.as_ref().map_or(Ok(Vec::new()), |dependants| dependants.of(base))
    }

    /// Lists the snapshots, then `retired/`, then `packs/`, and surveys those that `choose` picks, newest
    /// first. In that order, every pack that a listed snapshot needs is listed too. It starts again if something was moved, pruned or found damaged meanwhile.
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

    /// Visits snapshots that come oldest first. It starts with the newest, whose deltas are then noted first.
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

    /// What seems lost may have been pruned along with its snapshot since `records` were read, which this says, or
    /// moved by a prune, which then shows in the store's stamp.
    pub fn may_be_outdated(&self, records: &Records) -> Result<bool> {
        if self.hurt.is_empty() {
            return Ok(false);
        }
        self.store.refresh()?;
        Ok(!records.files().is_subset(&Records::read(&self.store.repo)?.files()))
    }

    /// Whether any copy of a chunk has one of these marks.
    pub fn is_marked(&self, id: ChunkId, marks: u8) -> Result<bool> {
        Ok(self.store.places(id)?.iter().any(|place| self.marks.has(place, marks)))
    }

    /// Adds marks to a copy, counts it if that makes it live, and gives the marks that it had.
    fn mark(&mut self, place: &Place, marks: u8) -> u8 {
        let before = self.marks.add(place, marks);
        if before & mark::LIVE == 0 && marks & mark::LIVE != 0 {
            self.live_bytes += place.cost();
            self.chunks += 1;
            self.deltas += u64::from(place.is_delta());
            if place.pack.kind == Kind::Data {
                self.savings.after_deltas += u64::from(place.slot.item.stored);
                self.savings.after_compression += u64::from(place.slot.share);
            }
        }
        before
    }

    /// Whether deleting the doomed packs could take away a way to read the chunk other than `chosen`.
    fn has_doomed_twin(&self, chosen: &Place, places: &[Place]) -> bool {
        let is_twin =
            |place: &&Place| (place.pack.id, place.slot.number) != (chosen.pack.id, chosen.slot.number);
        places.iter().filter(is_twin).any(|twin| twin.is_delta() || self.doomed.contains(&twin.pack.id))
    }

    /// Marks the best way to read a chunk, if there is one.
    fn need(&mut self, id: ChunkId, role: Option<Role>) -> Result<Option<Route>> {
        let places = self.store.places(id)?;
        let Some(route) = self.store.choose(&places)? else {
            if self.missing.len() < MAX_MISSING {
                self.missing.insert(id);
            }
            return Ok(None);
        };
        if self.mark(&route.place, mark::NEEDED) & mark::NEEDED != 0 {
            return Ok(Some(route));
        }
        if role == Some(Role::File) {
            self.savings.after_deduplication += u64::from(route.place.slot.item.size());
        }
        self.has_twins |= places.len() > 1;
        for base in &route.bases {
            let is_new = self.mark(base, mark::BASE) & mark::LIVE == 0;
            if is_new && !self.has_twins {
                self.has_twins = self.store.places(base.id())?.len() > 1;
            }
        }
        if !self.doomed.is_empty() {
            self.note_risks(&route, &places)?;
        }
        self.dependants.iter().try_for_each(|dependants| dependants.note(&route))?;
        Ok(Some(route))
    }

    /// Notes what deleting the doomed packs means for a needed chunk, whose copies are `places`.
    fn note_risks(&mut self, route: &Route, places: &[Place]) -> Result<()> {
        if !route.is_reliable() || route.places().any(|place| self.unsettled.contains(&place.pack.id)) {
            // Not only the chosen way: another pruner may choose another, and delete this one.
            for place in places {
                self.indispensable.insert(place.pack.id);
                for &base in place.bases() {
                    self.indispensable.extend(self.store.places(base)?.iter().map(|base| base.pack.id));
                }
            }
        }
        let loses_a_twin = self.has_doomed_twin(&route.place, places);
        if loses_a_twin {
            self.mark(&route.place, mark::DOUBTED);
        }
        // A delta that this process has written was applied to its bases for that.
        let doubts_bases = loses_a_twin && !route.place.pack.is_ours;
        for base in &route.bases {
            if doubts_bases || self.has_doomed_twin(base, &self.store.places(base.id())?) {
                self.mark(base, mark::DOUBTED);
            }
        }
        Ok(())
    }

    /// Deals with one span of `list`. Gives what it leads to, unless that is nothing or has been surveyed.
    fn follow(&mut self, list: &Stream, role: Role, span: Span) -> Result<Option<(Pending, Place)>> {
        let is_content = list.depth == 0 && role == Role::File;
        let Some(id) = span.chunk else {
            return if role == Role::File { Ok(None) } else { Err(Error::damaged("a listing has a hole")) };
        };
        let route =
            self.need(id, is_content.then_some(role))?.ok_or_else(|| Error::damaged("a chunk is missing"))?;
        if list.depth == 0 && u64::from(route.place.slot.item.size()) != span.length {
            return Err(crate::tree::stream::wrong_length());
        }
        if is_content || self.marks.has(&route.place, mark::SURVEYED) {
            return Ok(None);
        }
        if role == Role::File && self.broken.contains_key(&(route.place.pack.id, route.place.slot.number)) {
            return Err(Error::damaged("a chunk is missing"));
        }
        self.store.repo.observer.check_cancelled()?;
        let chunk = self
            .store
            .read_route(&route)
            .or_else(|error| if error.is_loss() { self.store.read(id) } else { Err(error) })?;
        let pending = match list.depth {
            0 => Pending::Entries(Page::new(chunk, span)?),
            _ => Pending::Spans(list.below(role, span.length, &chunk)?, 0, role),
        };
        Ok(Some((pending, route.place)))
    }

    /// Marks all that a snapshot needs. What is lost goes into [`hurt`](Self::hurt); other failures are errors.
    pub fn visit(&mut self, snapshot: &Snapshot) -> Result<()> {
        self.savings.bytes = self.savings.bytes.saturating_add(snapshot.totals.bytes);
        let mut found = Found::default();
        if !self.go_below(snapshot.top()?.stream, Role::Listing, &mut found)? {
            self.hurt.push(Hurt { snapshot: snapshot.id, paths: found.paths, count: found.count.max(1) });
        }
        Ok(())
    }

    /// Marks all that a file or folder needs, and says whether all of it is there.
    pub fn is_sound(&mut self, entry: &Entry) -> Result<bool> {
        let role = if entry.is_folder() { Role::Listing } else { Role::File };
        self.go_below(entry.stream.clone(), role, &mut Found::default())
    }

    /// Says whether nothing is lost.
    fn go_below(&mut self, stream: Stream, role: Role, hurt: &mut Found) -> Result<bool> {
        let (mut path, mut last_hurt, mut failures) = (Vec::new(), None, 0);
        let top = Pending::Spans(stream, 0, role);
        let mut frames = vec![Frame {
            pending: top,
            source: None,
            path_length: 0,
            depth: 0,
            failures_before: 0,
            hurt_before: 0,
        }];
        while let Some(frame) = frames.last_mut() {
            path.truncate(frame.path_length);
            let mut depth = frame.depth;
            let next = match &mut frame.pending {
                Pending::Spans(list, next, role) => list.spans.get(*next).map(|&span| {
                    *next += 1;
                    Ok(self.follow(list, *role, span)?.map(|(pending, place)| (pending, Some(place))))
                }),
                Pending::Entries(page) => page.next().map(|entry| {
                    let entry = entry?;
                    push_name(&mut path, &entry.name);
                    depth += 1;
                    if depth > MAX_DEPTH + 1 {
                        return Err(Error::damaged(crate::tree::walk::too_deep().to_string()));
                    }
                    let role = if entry.is_folder() { Role::Listing } else { Role::File };
                    Ok(Some((Pending::Spans(entry.stream, 0, role), None)))
                }),
            };
            match next {
                None => {
                    let Some(Frame { source: Some(source), failures_before, hurt_before, .. }) = frames.pop()
                    else {
                        continue;
                    };
                    if failures_before == failures {
                        self.mark(&source, mark::SURVEYED);
                    } else {
                        self.broken.insert((source.pack.id, source.slot.number), hurt.count - hurt_before);
                    }
                }
                Some(Ok(None)) => {}
                Some(Ok(Some((_, Some(source))))) if self.is_counted(hurt, &source) => {
                    failures += 1;
                    hurt.count =
                        hurt.count.saturating_add(self.broken[&(source.pack.id, source.slot.number)]);
                }
                Some(Ok(Some((pending, source)))) => {
                    frames.push(Frame {
                        pending,
                        source,
                        path_length: path.len(),
                        depth,
                        failures_before: failures,
                        hurt_before: hurt.count,
                    });
                }
                Some(Err(error)) if error.is_loss() => {
                    failures += 1;
                    if last_hurt.as_ref() != Some(&path) {
                        last_hurt = Some(path.clone());
                        self.note_hurt(hurt, &path)?;
                    }
                }
                Some(Err(error)) => return Err(error),
            }
        }
        Ok(failures == 0)
    }

    fn names_more(&self, hurt: &Found) -> bool {
        let (in_all, of_each) = self.hurt_path_limits;
        self.hurt_paths < in_all || hurt.paths.len() < of_each
    }

    /// Whether going below a part of a listing again could add only to the count. Folders may share parts so
    /// often that their paths are too many to go through.
    fn is_counted(&self, hurt: &Found, source: &Place) -> bool {
        !self.names_more(hurt) && self.broken.contains_key(&(source.pack.id, source.slot.number))
    }

    fn note_hurt(&mut self, hurt: &mut Found, path: &[u8]) -> Result<()> {
        hurt.count = hurt.count.saturating_add(1);
        if self.names_more(hurt) {
            // A long path counts as several, which bounds their memory.
            self.hurt_paths += 1 + path.len() / 256;
            hurt.paths.push(path.to_vec());
        }
        self.store.repo.observer.check_cancelled()
    }
}

/// Picks every revision of every snapshot, for a survey that leads to deleting packs.
pub(crate) fn every_revision(records: &Records) -> Result<Vec<&Snapshot>> {
    refuse_unreadable(records.unreadable.iter().map(|record| record.id))?;
    Ok(records.readable.iter().map(|record| &record.snapshot).collect())
}
