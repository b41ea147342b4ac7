//! Snapshots and the trees of entries that they hold.

mod snapshot;

pub use snapshot::{Missing, Snapshot, SnapshotId, Totals};
