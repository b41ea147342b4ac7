//! The operations on a repository, each a method of [`Repository`](crate::Repository) in a module of its own.

mod archive;
mod browse;
mod check;
mod compare;
mod copy;
mod examine;
mod fetch;
mod keys;
#[cfg(feature = "mount")]
mod mount;
mod pipeline;
mod prune;
mod repair;
mod restore;
mod revise;
pub(crate) mod salvage;
mod snapshot;
mod stats;

pub use archive::{ExportReport, ImportOptions};
pub use browse::{
    Change, DiffOptions, DiffReport, Difference, FindOptions, FindReport, History, Match, Patch, Usage,
    UsageReport, Version,
};
pub use check::{CheckOptions, CheckReport, Damage};
pub use compare::{CompareOptions, Comparison, LiveVersion, Trial, Versions, compare};
pub use copy::CopyReport;
pub use keys::KeyInfo;
#[cfg(feature = "mount")]
pub use mount::{Mount, MountOptions};
pub use prune::{LostFile, PruneOptions, PrunePlan, PruneReport};
pub use repair::RepairReport;
pub use restore::{RestoreOptions, RestoreReport, RestoreTarget};
pub use revise::{Revision, RewriteOptions, RewriteReport};
pub use snapshot::{SnapshotOptions, SnapshotReport, StreamSource};
pub use stats::Stats;

pub use crate::gc::survey::Hurt;
use crate::gc::{retry as survey, session};
