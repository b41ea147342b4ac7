//! Follows the trees of earlier snapshots in step with the scan.
//!
//! The parent is asked first. The others are asked only about what it lacks, such as a source that
//! was away for a night or belonged to another job, and their listings are read only then. What none
//! of them has may still have a previous version under a like name.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::known_packs;
use super::parents::{Chosen, Footprint, sources};
use super::record::default_name;
use crate::chunks::ChunkStore;
use crate::error::{Result, unless_lost};
use crate::fs::describe::Evidence;
use crate::sys::status::Status;
use crate::tree::likeness::Namesakes;
use crate::tree::lineage::Lineage;
use crate::tree::listing::{Entries, Follower};
use crate::tree::stream::Stream;
use crate::tree::walk::push_name;
use crate::tree::{Browser, Entry, EntryKind, FileTime, Snapshot};

/// How much it takes to believe that an entry of an earlier snapshot is of the same file.
#[derive(Clone, Copy)]
enum Proof {
    /// What the user has asked for.
    Given(Evidence),
    /// Another job may have had another disk at the same path. So all must match, down to the
    /// nanoseconds of a change time, which no program can set.
    Exact,
}

/// An earlier snapshot, lined up with the new one.
pub(super) struct Reference {
    pub is_parent: bool,
    /// All its chunks are known to be there.
    pub has_all_chunks: bool,
    started: FileTime,
    proof: Proof,
    /// Its folder that stands where the new top does, or else at the end of `way`.
    top: Entry,
    /// The names that lead from the new top down to its own, if that lies deeper.
    way: Vec<Vec<u8>>,
    /// The only entry at its top, if the new snapshot has a single source too.
    only_entry: Option<Entry>,
}

impl Reference {
    fn new(store: &Arc<ChunkStore>, old: &Snapshot, new: &Snapshot, proof: Proof) -> Result<Self> {
        let wanted = Footprint::of(new);
        let is_at_same_place = sources(old).any(|path| wanted.overlaps(path));
        // Sources that have moved are matched from the top down.
        let way = old
            .root
            .strip_prefix(&new.root)
            .ok()
            .filter(|_| is_at_same_place)
            .unwrap_or(Path::new(""));
        let below = new
            .root
            .starts_with(&old.root)
            .then(|| new.root.as_os_str().as_bytes());
        let top = match unless_lost(
            Browser {
                store: store.clone(),
            }
            .lookup(old, below.unwrap_or_default()),
        )? {
            Some(top) => top,
            None if is_at_same_place => Entry::new(Vec::new(), EntryKind::Folder),
            None => old.top()?,
        };
        Ok(Self {
            is_parent: false,
            has_all_chunks: false,
            started: old.started.into(),
            proof: if is_at_same_place {
                proof
            } else {
                Proof::Given(Evidence::ALL)
            },
            top,
            way: way.iter().map(|name| name.as_bytes().to_vec()).collect(),
            only_entry: None,
        })
    }

    /// The parent first, if there is one.
    pub fn line_up(
        store: &Arc<ChunkStore>,
        chosen: &Chosen,
        new: &Snapshot,
        evidence: Evidence,
    ) -> Result<Vec<Self>> {
        let mut references = Vec::new();
        if let Some(parent) = &chosen.parent {
            let mut reference = Self::new(store, parent, new, Proof::Given(evidence))?;
            reference.is_parent = true;
            reference.has_all_chunks = known_packs::vouches_for(store, parent);
            references.push(reference);
        }
        // A job without a name starts another series whenever its sources change.
        let is_unnamed = |snapshot: &Snapshot| snapshot.name == default_name(&snapshot.paths);
        for old in &chosen.others {
            let is_same_job = old.name == new.name || (is_unnamed(old) && is_unnamed(new));
            let proof = if is_same_job {
                Proof::Given(evidence)
            } else {
                Proof::Exact
            };
            references.push(Self::new(store, old, new, proof)?);
        }
        Ok(references)
    }

    /// A single source that has another name each time, such as a dated dump, still has a previous
    /// version.
    pub fn match_only_entry(&mut self, store: &ChunkStore) {
        let mut entries = Entries::new(store, self.top.listing());
        let first = entries.next().and_then(Result::ok);
        self.only_entry = first.filter(|_| self.way.is_empty() && entries.next().is_none());
    }

    /// Its folder that stands for the new top, or for as much as it has of that.
    pub fn top(&self) -> &Entry {
        &self.top
    }

    fn start<'a>(&'a self, store: &'a ChunkStore, depth: usize) -> Position<'a> {
        if depth < self.way.len() {
            Position::Above
        } else {
            Position::within(store, self.top.listing())
        }
    }
}

/// What an earlier snapshot has at some path.
pub(super) struct Old<'a> {
    pub entry: Entry,
    pub from: &'a Reference,
}

impl Old<'_> {
    pub fn is_unchanged(&self, status: &Status, now: FileTime) -> bool {
        let evidence = match self.from.proof {
            Proof::Given(evidence) => evidence,
            Proof::Exact if status.changed.nanoseconds == 0 => return false,
            Proof::Exact => Evidence::ALL,
        };
        evidence.shows_unchanged(status, &self.entry, self.from.started, now)
    }
}

/// Where one reference stands in one folder of the scan.
enum Position<'a> {
    /// It has no such folder.
    Nowhere,
    /// The folder lies on the way to its top.
    Above,
    Within(Box<Follower<'a>>),
}

impl<'a> Position<'a> {
    fn within(store: &'a ChunkStore, listing: &Stream) -> Self {
        Self::Within(Box::new(Follower::new(store, Some(listing))))
    }
}

/// One reference's positions, from the top down. They reach only as deep as it has been asked.
struct Track<'a> {
    reference: &'a Reference,
    positions: Vec<Position<'a>>,
}

impl<'a> Track<'a> {
    /// The entry of a name in the deepest folder reached. Names must come in order.
    fn find(&mut self, name: &[u8]) -> Result<Option<Entry>> {
        let Some(Position::Within(follower)) = self.positions.last_mut() else {
            return Ok(None);
        };
        let found = follower.find(name)?;
        Ok(found.or_else(|| {
            self.reference
                .only_entry
                .as_ref()
                .filter(|_| self.positions.len() == 1)
                .cloned()
        }))
    }

    /// Goes one folder deeper, and gives its entry.
    fn enter(&mut self, store: &'a ChunkStore, name: &[u8]) -> Result<Option<Entry>> {
        let (reference, depth) = (self.reference, self.positions.len());
        if matches!(self.positions.last(), Some(Position::Above))
            && reference.way[depth - 1] == name
        {
            self.positions.push(reference.start(store, depth));
            return Ok((depth == reference.way.len()).then(|| reference.top.clone()));
        }
        let folder = self.find(name)?.filter(Entry::is_folder);
        self.positions
            .push(folder.as_ref().map_or(Position::Nowhere, |it| {
                Position::within(store, it.listing())
            }));
        Ok(folder)
    }

    fn catch_up(&mut self, store: &'a ChunkStore, folders: &[(Vec<u8>, usize)]) -> Result<()> {
        folders[self.positions.len() - 1..]
            .iter()
            .try_for_each(|(name, _)| self.enter(store, name).map(drop))
    }
}

/// Follows the scan through all references.
pub(super) struct Earlier<'a> {
    store: &'a ChunkStore,
    tracks: Vec<Track<'a>>,
    /// The name of each folder that the scan is in, with the length of the path before it.
    folders: Vec<(Vec<u8>, usize)>,
    path: Vec<u8>,
    /// For the top and each of those folders, an earlier listing of it or of one with a like name.
    namesakes: Vec<Namesakes<'a>>,
}

impl<'a> Earlier<'a> {
    pub fn new(store: &'a ChunkStore, references: &'a [Reference], root: &[u8]) -> Self {
        let track = |reference: &'a Reference| Track {
            reference,
            positions: vec![reference.start(store, 0)],
        };
        Self {
            store,
            tracks: references.iter().map(track).collect(),
            folders: Vec::new(),
            path: root.to_vec(),
            namesakes: vec![Namesakes::new(
                store,
                Self::top_listing(references).as_ref(),
            )],
        }
    }

    /// The parent's listing of the top.
    pub fn top_listing(references: &[Reference]) -> Option<Stream> {
        let parent = references
            .first()
            .filter(|first| first.is_parent && first.way.is_empty())?;
        Some(parent.top.listing().clone())
    }

    /// Goes into a folder, and gives an earlier listing of it, or of one with a like name.
    pub fn enter(&mut self, name: &[u8]) -> Result<Option<Stream>> {
        let mut old = None;
        for track in &mut self.tracks {
            track.catch_up(self.store, &self.folders)?;
            old = track.enter(self.store, name)?.map(|entry| entry.stream);
            if old.is_some() {
                break;
            }
        }
        if old.is_none() {
            old = self.namesakes_here().folder(name)?;
        }
        self.namesakes
            .push(Namesakes::new(self.store, old.as_ref()));
        self.folders.push((name.to_vec(), self.path.len()));
        push_name(&mut self.path, name);
        Ok(old)
    }

    pub fn leave(&mut self) {
        if let Some((_, path_length)) = self.folders.pop() {
            self.path.truncate(path_length);
            self.namesakes.pop();
        }
        self.tracks
            .iter_mut()
            .for_each(|track| track.positions.truncate(self.folders.len() + 1));
    }

    /// What the parent has of a name. Failing that, what another has, and if possible something
    /// that is `good`.
    pub fn find(&mut self, name: &[u8], good: impl Fn(&Old) -> bool) -> Result<Option<Old<'a>>> {
        let mut first = None;
        for track in &mut self.tracks {
            track.catch_up(self.store, &self.folders)?;
            let Some(entry) = track.find(name)? else {
                continue;
            };
            let old = Old {
                entry,
                from: track.reference,
            };
            if old.from.is_parent || good(&old) {
                return Ok(Some(old));
            }
            first.get_or_insert(old);
        }
        Ok(first)
    }

    /// Where the bases of a file are: in `old`, or else in a file with a like name. Only its
    /// content is handed out, so that such a file can never be taken for this one unchanged.
    pub fn lineage(&mut self, name: &[u8], old: Option<&Old>) -> Result<Lineage> {
        let previous = match old.filter(|old| old.entry.is_file()) {
            Some(old) => Some(old.entry.stream.clone()),
            None => self.namesakes_here().file(name)?,
        };
        Ok(Lineage::after(previous.as_ref()))
    }

    fn namesakes_here(&mut self) -> &mut Namesakes<'a> {
        self.namesakes.last_mut().expect("the top is never left")
    }

    /// The absolute path of a name in the current folder.
    pub fn path_of(&self, name: &[u8]) -> Vec<u8> {
        let mut path = self.path.clone();
        push_name(&mut path, name);
        path
    }
}
