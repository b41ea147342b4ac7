//! What a snapshot lacks: the paths that it could not read, and those that are hurt in it.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result, unless_lost};
use crate::gc::survey::Survey;
use crate::tree::stream::Stream;
use crate::tree::walk::Visit;
use crate::tree::{Entry, Snapshot, SnapshotId, Walk, listing};

/// No more paths than this are followed up in one series.
const MAX_GAPS: usize = 1_000_000;

pub(super) enum Gap {
    /// The snapshot has nothing of this path.
    Absent,
    /// It has a file that is hurt, or that changed while it was read.
    Flawed,
    /// It has this listing of a folder, which may have held other names too.
    Unlisted(Stream),
}

pub(super) fn refuse_too_many(gaps: usize) -> Result<()> {
    if gaps <= MAX_GAPS {
        return Ok(());
    }
    let message = format!(
        "a series lacks more than {MAX_GAPS} paths, too many to find their last good copies"
    );
    Err(Error::new(ErrorKind::Refused, message).with_hint(
        "exclude what cannot be read and take a new snapshot, or remove snapshots by id",
    ))
}

/// A record names only the first of the paths that were not read. The tree has the rest.
fn names_all(snapshot: &Snapshot) -> bool {
    snapshot.totals.missing <= snapshot.missing.len() as u64
}

/// Nothing that lies in the mount point of a disk that is away stands for that disk's files, even
/// under the same name. These gaps come last, so that they override what the tree says of the same
/// paths.
fn absent_mounts(snapshot: &Snapshot, within: &Path) -> impl Iterator<Item = (PathBuf, Gap)> {
    let mounts = snapshot
        .absent_mounts
        .iter()
        .filter(move |mount| mount.starts_with(within));
    mounts.map(|mount| (mount.clone(), Gap::Absent))
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

pub(super) struct GapFinder<'a> {
    store: &'a Arc<ChunkStore>,
    hurt: &'a HashSet<SnapshotId>,
    survey: Survey,
    /// The listings that have no gap at any depth, which snapshots mostly share.
    gapless: HashSet<Stream>,
}

impl<'a> GapFinder<'a> {
    pub fn new(store: &'a Arc<ChunkStore>, hurt: &'a HashSet<SnapshotId>) -> Self {
        Self {
            store,
            hurt,
            survey: Survey::without_paths(store),
            gapless: HashSet::new(),
        }
    }

    /// All that a snapshot lacks of its sources.
    pub fn in_snapshot(&mut self, snapshot: &Snapshot) -> Result<Vec<(PathBuf, Gap)>> {
        let top = snapshot.top()?;
        let mut gaps = self.named_in_record(snapshot, &snapshot.root, &top)?;
        if names_all(snapshot) && !self.hurt.contains(&snapshot.id) {
            gaps.extend(absent_mounts(snapshot, &snapshot.root));
            return Ok(gaps);
        }
        for source in snapshot
            .paths
            .iter()
            .map(|source| snapshot.root.join(source))
        {
            match self.look_up(&top, source.strip_prefix(&snapshot.root).unwrap_or(&source))? {
                Some(entry) => self.search_tree(snapshot, &source, &entry, &mut gaps)?,
                None => gaps.push((source, Gap::Absent)),
            }
        }
        gaps.extend(absent_mounts(snapshot, &snapshot.root));
        Ok(gaps)
    }

    /// What a snapshot lacks at and below `path`, which lies within one of its sources and is
    /// `entry` in it.
    pub fn below(
        &mut self,
        snapshot: &Snapshot,
        path: &Path,
        entry: &Entry,
    ) -> Result<Vec<(PathBuf, Gap)>> {
        let mut gaps = self.named_in_record(snapshot, path, entry)?;
        self.search_tree(snapshot, path, entry, &mut gaps)?;
        gaps.extend(absent_mounts(snapshot, path));
        Ok(gaps)
    }

    fn named_in_record(
        &self,
        snapshot: &Snapshot,
        path: &Path,
        entry: &Entry,
    ) -> Result<Vec<(PathBuf, Gap)>> {
        let mut gaps = Vec::new();
        for missing in snapshot
            .missing
            .iter()
            .map(|missing| snapshot.root.join(&missing.path))
        {
            if let Ok(rest) = missing.strip_prefix(path) {
                gaps.extend(gap_at(self.look_up(entry, rest)?).map(|gap| (missing, gap)));
            }
        }
        Ok(gaps)
    }

    /// Whether the folder above `path` says that it was stored with a flaw, where the record does
    /// not.
    pub fn is_flawed_unnamed(&self, snapshot: &Snapshot, path: &Path) -> Result<bool> {
        let below_top = path
            .strip_prefix(&snapshot.root)
            .ok()
            .filter(|_| !names_all(snapshot));
        let Some((folder, name)) = below_top.and_then(|path| path.parent().zip(path.file_name()))
        else {
            return Ok(false);
        };
        let unread = self
            .look_up(&snapshot.top()?, folder)?
            .and_then(|folder| folder.unread);
        Ok(unread.is_some_and(|names| names.iter().any(|unread| unread == name.as_bytes())))
    }

    /// What is lost is not there.
    fn look_up(&self, folder: &Entry, path: &Path) -> Result<Option<Entry>> {
        let mut entry = folder.clone();
        for name in path {
            match unless_lost(listing::find(self.store, entry.listing(), name.as_bytes()))?
                .flatten()
            {
                Some(child) => entry = child,
                None => return Ok(None),
            }
        }
        Ok(Some(entry))
    }

    /// Finds what the record does not name: what is hurt, and what was not read beyond the first
    /// paths.
    fn search_tree(
        &mut self,
        snapshot: &Snapshot,
        path: &Path,
        entry: &Entry,
        gaps: &mut Vec<(PathBuf, Gap)>,
    ) -> Result<()> {
        if !self.examine(snapshot, path, entry, gaps)? {
            return Ok(());
        }
        let store = self.store;
        let mut walk = Walk::new(store, entry, path.as_os_str().as_bytes());
        // The listing of each open folder, and how many gaps had been found before it.
        let mut open = vec![(entry.stream.clone(), gaps.len())];
        while let Some(visit) = walk.visit() {
            store.repo.observer.check_cancelled()?;
            refuse_too_many(gaps.len())?;
            match visit {
                Visit::Entry(entry) => {
                    if self.examine(snapshot, as_path(walk.path()), &entry, gaps)? {
                        walk.enter(&entry);
                        open.push((entry.stream, gaps.len()));
                    }
                }
                Visit::Leave => {
                    let (listing, gaps_before) = open.pop().expect("it was entered");
                    if gaps.len() == gaps_before && !names_all(snapshot) {
                        self.gapless.insert(listing);
                    }
                }
                Visit::Failed(error) if error.is_loss() => {
                    let (listing, _) = open.last().expect("the first folder is never left");
                    gaps.push((
                        as_path(walk.path()).to_owned(),
                        Gap::Unlisted(listing.clone()),
                    ));
                }
                Visit::Failed(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Notes the gaps that one entry shows, and says whether it is a folder that may have more
    /// below it.
    fn examine(
        &mut self,
        snapshot: &Snapshot,
        path: &Path,
        entry: &Entry,
        gaps: &mut Vec<(PathBuf, Gap)>,
    ) -> Result<bool> {
        let is_hurt = self.hurt.contains(&snapshot.id) && !self.survey.is_sound(entry)?;
        if !entry.is_folder() {
            gaps.extend(is_hurt.then(|| (path.to_owned(), Gap::Flawed)));
            return Ok(false);
        }
        if names_all(snapshot) {
            return Ok(is_hurt);
        }
        match &entry.unread {
            Some(names) => {
                for name in names.iter().map(|name| as_path(name)) {
                    gaps.extend(
                        gap_at(self.look_up(entry, name)?).map(|gap| (path.join(name), gap)),
                    );
                }
            }
            None => gaps.extend(gap_at(Some(entry.clone())).map(|gap| (path.to_owned(), gap))),
        }
        Ok(!self.gapless.contains(&entry.stream))
    }
}

/// The gap at a path that was not read in full, given what the snapshot has there.
fn gap_at(entry: Option<Entry>) -> Option<Gap> {
    match entry {
        None => Some(Gap::Absent),
        Some(file) if !file.is_folder() => Some(Gap::Flawed),
        // What it lacks, if anything, is named.
        Some(folder) if !folder.is_partial || folder.unread.is_some() => None,
        Some(folder) if folder.stream.spans.is_empty() => Some(Gap::Absent),
        Some(folder) => Some(Gap::Unlisted(folder.stream)),
    }
}
