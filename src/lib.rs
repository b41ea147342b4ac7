//! A deduplicating backup library.

mod chunker;
mod error;
mod live;
mod observer;
mod ops;
mod parallel;
mod repository;
pub mod storage;
mod store;
pub mod text;
mod tree;
mod uncached;

pub use chunker::{Chunker, Chunks};
pub use error::{Error, ErrorKind, Result};
pub use live::Exclusions;
pub use observer::{Event, Observer, Silent, Work};
pub use ops::{
    Change, DiffOptions, DiffReport, Difference, FindOptions, FindReport, History, Match, Patch, Usage,
    UsageReport, Version,
};
pub use ops::{
    CheckOptions, CheckReport, CopyReport, Damage, ExportReport, Hurt, KeyInfo, LostFile, PruneOptions,
    PrunePlan, PruneReport, RepairReport, RestoreOptions, RestoreReport, RestoreTarget, Revision,
    RewriteReport, SnapshotOptions, SnapshotReport, Stats, StreamSource,
};
pub use repository::{Repository, SnapshotList};
pub use store::{DeltaMode, InitOptions, OpenOptions, Password, Savings};
pub use tree::{
    Browser, Contents, Entries, Entry, EntryKind, FileReader, FileTime, Filter, Missing, Reason, Retention,
    Selector, Snapshot, SnapshotId, SnapshotPath, Totals, Verdict, Walk,
};
