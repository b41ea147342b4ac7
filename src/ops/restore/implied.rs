//! Tells the folders that a snapshot was about from those that it has only because of what lies
//! below them.
//!
//! The second kind are those on the way to a source, mount points that it did not enter, folders
//! that it could not list, and those that the path of a stream or of an archive's member implies.
//! It knows too little to change one. All of them are marked as partial, but so are some of the
//! first kind.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::chunks::ChunkStore;
use crate::tree::{Entry, FileTime, Snapshot, Walk};

/// How many entries are looked at to learn where a snapshot came from.
const SAMPLE: usize = 200;

pub(super) struct Implied<'a> {
    snapshot: &'a Snapshot,
    store: &'a ChunkStore,
    is_imported: OnceCell<bool>,
}

impl<'a> Implied<'a> {
    pub fn new(snapshot: &'a Snapshot, store: &'a ChunkStore) -> Self {
        Self {
            snapshot,
            store,
            is_imported: OnceCell::new(),
        }
    }

    /// Whether the snapshot only implied the folder that was at `path`.
    pub fn includes(&self, folder: &Entry, path: &[u8]) -> bool {
        if !folder.is_partial {
            return false;
        }
        let path = Path::new(OsStr::from_bytes(path));
        let is_above_sources = !self
            .snapshot
            .paths
            .iter()
            .any(|source| path.starts_with(source));
        let is_made_up =
            folder.modified == self.snapshot.time.into() && matches!(folder.mode, 0o700 | 0o755);
        if is_above_sources || is_made_up {
            return true;
        }
        if folder.unread.is_some() {
            return false;
        }
        // The record does not name every source, so a folder within one may still be only on the
        // way to another.
        let has_other_reason = || self.may_lack_some(path) || self.is_imported();
        folder.listing().size() == 0 || !has_other_reason()
    }

    fn may_lack_some(&self, folder: &Path) -> bool {
        let missing = &self.snapshot.missing;
        let is_list_cut = (missing.len() as u64) < self.snapshot.totals.missing;
        is_list_cut
            || missing
                .iter()
                .any(|one| one.path == folder || one.path.parent() == Some(folder))
    }

    /// No record says so, but an archive gives only partial folders, and no file a time of change.
    fn is_imported(&self) -> bool {
        let is_from_disk = |entry: Entry| {
            entry.changed != FileTime::default() || (entry.is_folder() && !entry.is_partial)
        };
        let has_some_from_disk = |top| {
            Walk::new(self.store, &top, b"")
                .take(SAMPLE)
                .flatten()
                .any(is_from_disk)
        };
        *self.is_imported.get_or_init(|| {
            self.snapshot.exclusions.is_none() && !self.snapshot.top().is_ok_and(has_some_from_disk)
        })
    }
}
