//! A deduplicating backup library, in which a snapshot costs the bytes that changed.
//!
//! Everything starts at a [`Repository`] on some [`Storage`](storage::Storage). The library never
//! prints, prompts, exits or reads the environment: it reports to the [`Observer`] in its
//! [`OpenOptions`].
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
//! | To | Use |
//! |---|---|
//! | reach a folder, an SFTP server or a bucket | [`storage::Location`] |
//! | store | [`Repository::snapshot`], [`import`](Repository::import), [`copy_to`](Repository::copy_to) |
//! | choose a snapshot | [`Repository::snapshots`], [`Selector`], [`Filter`] |
//! | look inside | [`Repository::browse`], which gives a [`Browser`] |
//! | get files back | [`Repository::restore`], [`Browser::export`] |
//! | remove | [`Repository::plan_prune`], then [`prune`](Repository::prune); [`rewrite`](Repository::rewrite) |
//! | find and mend damage | [`Repository::check`], [`repair`](Repository::repair) |
//! | use the newer parts of the format in an old repository | [`Repository::upgrade`] |
//! | cut a stream into chunks | [`Chunker`] |
//!
//! # Compatibility
//!
//! A program that is written against one release keeps working with every later one, and a
//! repository that one release wrote opens, whole, in every later one. Correcting a wrong result is
//! no break.
//!
//! - The promise covers what this reference shows. Items that are hidden from it exist for the
//!   `backup` program, and may change in any release. So may text for people, such as an
//!   [`Error`]'s message: go by its [`kind`](Error::kind).
//! - Options, reports and enums are `#[non_exhaustive]`, so that they can grow. Start from
//!   `default()` or `new`, and assign to the fields that you need. Traits gain only methods that
//!   have a default.
//! - Two other crates are part of the interface. Times are those of [`jiff`] 1, which is
//!   re-exported. [`Snapshot`] and its parts implement the traits of `serde` 1, in the form that a
//!   repository stores them.

// Nothing is to become public by way of a signature alone.
#![warn(unnameable_types)]

mod chunker;
mod chunks;
mod crypto;
mod deflate;
mod error;
mod format;
mod fs;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
mod gc;
mod ingest;
#[cfg(feature = "mount")]
mod mount;
mod observer;
mod ops;
mod parallel;
mod remedy;
mod repo;
mod repository;
#[cfg(test)]
#[allow(dead_code, reason = "the integration tests use the rest")]
#[path = "../tests/suite/support/skip.rs"]
mod skip;
pub mod storage;
#[doc(hidden)]
pub mod sys;
mod tar;
pub mod text;
mod tree;
mod unpack;
mod zip;

pub use chunker::{Chunker, Chunks};
pub use error::{Error, ErrorKind, Result};
pub use fs::Exclusions;
pub use gc::hurt::Hurt;
pub use jiff;
pub use observer::{Event, Observer, Silent, Work};
pub use ops::{
    Change, DiffOptions, DiffReport, Difference, FindOptions, FindReport, History, Match, Patch,
    Usage, UsageReport, Version,
};
pub use ops::{
    CheckOptions, CheckReport, CopyReport, Damage, ExportReport, ImportOptions, KeyInfo, LostFile,
    PruneOptions, PrunePlan, PruneReport, RepairReport, RestoreOptions, RestoreReport,
    RestoreTarget, Revision, RewriteOptions, RewriteReport, SalvageReport, SalvagedFile,
    SnapshotOptions, SnapshotReport, Stats, StreamSource, UpgradeReport,
};
// Only for the program: what a comparison measures follows the inner workings of the store.
pub use chunks::{DeltaMode, Downloads, Savings};
pub use crypto::Password;
#[cfg(feature = "mount")]
pub use mount::{Mount, MountOptions};
#[doc(hidden)]
pub use ops::{CompareOptions, Comparison, LiveVersion, Trial, Versions, compare};
#[doc(hidden)]
pub use remedy::Remedy;
pub use repo::{InitOptions, OpenOptions};
pub use repository::{Repository, SnapshotList};
pub use tree::{
    Browser, Contents, Entries, Entry, EntryKind, FileReader, FileTime, Filter, Missing, Reason,
    Retention, Selector, Snapshot, SnapshotId, SnapshotPath, Totals, Verdict, Walk,
};
pub use unpack::UnpackMode;
