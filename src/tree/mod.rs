//! Snapshots and the trees of entries that they hold.

mod browser;
pub(crate) mod entry;
pub(crate) mod lineage;
pub(crate) mod listing;
pub(crate) mod patterns;
pub(crate) mod records;
mod retention;
pub(crate) mod segment;
mod selector;
mod snapshot;
pub(crate) mod stream;
pub(crate) mod walk;

pub use browser::{Browser, FileReader};
pub use entry::{Contents, Entry, EntryKind, FileTime};
pub use listing::Entries;
pub use retention::{Reason, Retention, Verdict};
pub use selector::{Filter, Selector, SnapshotPath};
pub use snapshot::{Missing, Snapshot, SnapshotId, Totals};
pub use walk::Walk;
