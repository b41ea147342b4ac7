//! The operations on a repository, each a method of [`Repository`](crate::Repository) in a module of its own.

mod amend;
mod archive;
mod browse;
mod check;
mod check_queue;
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
mod rewrite;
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
pub use restore::{RestoreOptions, RestoreReport, RestoreTarget, SalvageReport, SalvagedFile};
pub use revise::Revision;
pub use rewrite::{RewriteOptions, RewriteReport};
pub use snapshot::{SnapshotOptions, SnapshotReport, StreamSource};
pub use stats::Stats;

pub use crate::gc::survey::Hurt;
