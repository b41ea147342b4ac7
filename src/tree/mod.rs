//! Snapshots and the trees of entries that they hold.

mod retention;
mod selector;
mod snapshot;

pub use retention::{Reason, Retention, Verdict};
pub use selector::{Filter, Selector, SnapshotPath};
pub use snapshot::{Missing, Snapshot, SnapshotId, Totals};
