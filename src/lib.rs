//! A deduplicating backup library, in which a snapshot costs the bytes that changed.
//!
//! Everything starts at a [`Repository`] on some [`Storage`](storage::Storage). The library never prints,
//! prompts, exits or reads the environment: it reports to the [`Observer`] in its [`OpenOptions`].
//!
//! ```
//! use std::io::Read;
//! use std::sync::Arc;
//!
//! use backup::storage::LocalStorage;
//! use backup::{InitOptions, OpenOptions, Repository, RestoreOptions, RestoreTarget, SnapshotOptions};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let folder = tempfile::tempdir()?;
//! let (data, out) = (folder.path().join("data"), folder.path().join("out"));
//! std::fs::create_dir(&data)?;
//!
//! let storage = Arc::new(LocalStorage::new(folder.path().join("repo")));
//! let repository = Repository::init(storage, &InitOptions::default(), &OpenOptions::default())?;
//!
//! std::fs::write(data.join("a.txt"), "first")?;
//! let first = repository.snapshot(SnapshotOptions::new([&data]))?.snapshot;
//! std::fs::write(data.join("a.txt"), "second")?;
//! let second = repository.snapshot(SnapshotOptions::new([&data]))?.snapshot;
//!
//! // Read one file of the older version.
//! let browser = repository.browse()?;
//! let mut text = String::new();
//! browser.open(&browser.lookup(&first, b"data/a.txt")?)?.read_to_string(&mut text)?;
//! assert_eq!(text, "first");
//!
//! // Restore all of the newer one.
//! repository.restore(&second, &RestoreOptions::new(RestoreTarget::Folder(out.clone())))?;
//! assert_eq!(std::fs::read_to_string(out.join("data/a.txt"))?, "second");
//! # Ok(())
//! # }
//! ```
//!
//! Types of options and reports are `#[non_exhaustive]`, so that they can gain fields: start from `default()` or
//! `new`, and assign to the fields that you need.

mod chunker;
mod error;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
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
    CheckOptions, CheckReport, CopyReport, Damage, ExportReport, Hurt, ImportOptions, KeyInfo, LostFile,
    PruneOptions, PrunePlan, PruneReport, RepairReport, RestoreOptions, RestoreReport, RestoreTarget,
    Revision, RewriteReport, SnapshotOptions, SnapshotReport, Stats, StreamSource,
};
pub use ops::{CompareOptions, Comparison, LiveVersion, Trial, Versions, compare};
#[cfg(feature = "mount")]
pub use ops::{Mount, MountOptions};
pub use repository::{Repository, SnapshotList};
pub use store::{DeltaMode, InitOptions, OpenOptions, Password, Savings};
pub use tree::{
    Browser, Contents, Entries, Entry, EntryKind, FileReader, FileTime, Filter, Missing, Reason, Retention,
    Selector, Snapshot, SnapshotId, SnapshotPath, Totals, Verdict, Walk,
};
