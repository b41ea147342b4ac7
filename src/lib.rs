//! A deduplicating backup library.

mod chunker;
mod error;
mod observer;
pub mod storage;
pub mod text;
mod tree;

pub use chunker::{Chunker, Chunks};
pub use error::{Error, ErrorKind, Result};
pub use observer::{Event, Observer, Silent, Work};
pub use tree::{
    Filter, Missing, Reason, Retention, Selector, Snapshot, SnapshotId, SnapshotPath, Totals, Verdict,
};
