//! Snapshots and the trees of entries that they hold: records, listings, streams, and choosing
//! among them.
//!
//! It knows nothing of real files. It uses `chunks` and the layers below that.

mod browser;
pub(crate) mod entry;
mod escaped;
pub(crate) mod likeness;
pub(crate) mod lineage;
pub(crate) mod listing;
mod old_chunks;
pub(crate) mod patterns;
pub(crate) mod records;
mod retention;
pub(crate) mod segment;
mod selector;
mod snapshot;
pub(crate) mod stream;
pub(crate) mod walk;

pub use self::browser::{Browser, FileReader};
pub use self::entry::{Contents, Entry, EntryKind, FileTime};
pub use self::listing::Entries;
pub use self::retention::{Reason, Retention, Verdict};
pub use self::selector::{Filter, Selector, SnapshotPath};
pub use self::snapshot::{Missing, Snapshot, SnapshotId, Totals};
pub use self::walk::Walk;
