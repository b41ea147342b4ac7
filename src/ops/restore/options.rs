//! What a caller can ask of a restore.

use std::path::PathBuf;

/// Where a restore writes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum RestoreTarget {
    /// Inside this folder, which is created if need be.
    Folder(PathBuf),
    /// Where the files were.
    InPlace,
}

/// What to restore, and how.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RestoreOptions {
    /// Where to.
    pub target: RestoreTarget,
    /// The file or folder to restore, as [`Browser::lookup`](crate::Browser::lookup) takes it;
    /// empty for everything.
    pub path: Vec<u8>,
    /// If there are any, only what matches these patterns, with all below it.
    pub include: Vec<Vec<u8>>,
    /// Nothing that matches these patterns.
    pub exclude: Vec<Vec<u8>>,
    /// Replace what is there with other content. Otherwise it is left, and counts as not restored.
    pub overwrite: bool,
    /// In the folders that are restored, delete what is selected and not in the snapshot.
    pub delete: bool,
    /// Also delete what the snapshot's own exclusions left out, which is otherwise left alone since
    /// it is in no backup.
    pub delete_excluded: bool,
    /// Wait for the target's disks to store what was written, before anything is replaced or
    /// deleted and at the end. Some report a failed write only then.
    pub sync: bool,
    /// Go by the numbers of owners and groups, and not by their names.
    pub numeric_owner: bool,
    /// Report what would be done, and change nothing.
    pub dry_run: bool,
}

impl RestoreOptions {
    /// Options that restore everything, and replace and delete nothing.
    pub fn new(target: RestoreTarget) -> Self {
        Self {
            target,
            path: Vec::new(),
            include: Vec::new(),
            exclude: Vec::new(),
            overwrite: false,
            delete: false,
            delete_excluded: false,
            sync: true,
            numeric_owner: false,
            dry_run: false,
        }
    }
}
