//! The operations on a repository, each a method of [`Repository`](crate::Repository) in a module
//! of its own.
//!
//! It uses `repository` and every layer below that. What several operations share belongs
//! in one of them.

mod browse;
mod check;
mod compare;
mod copy;
mod export;
mod import;
mod keys;
mod prune;
mod repair;
mod restore;
mod revise;
mod rewrite;
mod snapshot;
mod stats;
mod upgrade;

pub use browse::{
    Change, DiffOptions, DiffReport, Difference, FindOptions, FindReport, History, Match, Patch,
    Usage, UsageReport, Version,
};
pub use check::{CheckOptions, CheckReport, Damage};
pub use compare::{CompareOptions, Comparison, LiveVersion, Trial, Versions, compare};
pub use copy::CopyReport;
pub use export::ExportReport;
pub use import::ImportOptions;
pub use keys::KeyInfo;
pub use prune::{LostFile, PruneOptions, PrunePlan, PruneReport};
pub use repair::RepairReport;
pub use restore::{RestoreOptions, RestoreReport, RestoreTarget, SalvageReport, SalvagedFile};
pub use revise::Revision;
pub use rewrite::{RewriteOptions, RewriteReport};
pub use snapshot::{SnapshotOptions, SnapshotReport, StreamSource};
pub use stats::Stats;
pub use upgrade::UpgradeReport;
