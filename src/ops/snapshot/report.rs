//! What a snapshot or an import tells its caller.

use crate::chunks::Savings;
use crate::ingest::{Built, Change};
use crate::tree::{Snapshot, SnapshotId};

/// What taking a snapshot did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SnapshotReport {
    /// The snapshot. After a dry run it is in no repository.
    pub snapshot: Snapshot,
    /// The snapshot that it was compared with.
    pub parent: Option<SnapshotId>,
    /// Entries other than folders that the parent does not have.
    pub new_files: u64,
    /// Those that it has, but differently.
    pub changed_files: u64,
    /// Those that it has just so.
    pub unchanged_files: u64,
    /// From the size of the files down to what the repository grew by.
    pub savings: Savings,
}

impl SnapshotReport {
    /// `packed` is what the packer counted, which knows neither the files' size nor the record's.
    pub(in crate::ops) fn new(
        snapshot: Snapshot,
        parent: Option<SnapshotId>,
        built: &Built,
        packed: Savings,
        record_bytes: u64,
    ) -> Self {
        let savings = Savings {
            bytes: snapshot.totals.bytes,
            overhead: packed.overhead + record_bytes,
            ..packed
        };
        Self {
            snapshot,
            parent,
            new_files: built.changes[Change::New as usize],
            changed_files: built.changes[Change::Changed as usize],
            unchanged_files: built.changes[Change::Unchanged as usize],
            savings,
        }
    }
}
