//! What a restore says that it did.

use std::ops::Range;

/// What a restore did, or would do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RestoreReport {
    /// Entries other than folders that were written.
    pub files: u64,
    /// Their size.
    pub bytes: u64,
    /// Folders.
    pub folders: u64,
    /// Entries that had the right content already.
    pub unchanged: u64,
    /// Files and folders deleted.
    pub deleted: u64,
    /// Files and folders that the snapshot lacks, but that were not deleted since it may have left
    /// them out.
    pub left_alone: u64,
    /// Paths that were not restored. The observer has heard of each.
    pub failed: u64,
}

/// What [`Repository::restore_salvaging`](crate::Repository::restore_salvaging) did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SalvageReport {
    /// As from any restore. The hurt files count as failed.
    pub restored: RestoreReport,
    /// The hurt files that were written, sorted by path.
    pub salvaged: Vec<SalvagedFile>,
}

/// A hurt file, written with zeros for what is lost.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SalvagedFile {
    /// The path that it would have if it were sound. Whatever is there was left alone.
    pub path: Vec<u8>,
    /// The path that it has instead.
    pub written_to: Vec<u8>,
    /// Its length.
    pub size: u64,
    /// The bytes that are lost, in order. All others are right.
    pub lost: Vec<Range<u64>>,
}
