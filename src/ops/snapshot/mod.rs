//! Taking a snapshot. `take` has the steps in order, and is the place to start reading.
//!
//! `parents` chooses earlier snapshots and `earlier` follows them, so that `capture` can tell which
//! files must be read. `reading` reads those into a `sink`. `journal`, `links` and `known_packs`
//! only save work, and `guard` refuses a source that has become empty. `disks` misses a mount
//! that is away.
//!
//! It may use `repository` and every layer below that.

mod capture;
mod disks;
mod dispatcher;
mod earlier;
mod estimate;
mod guard;
mod journal;
mod known_packs;
mod links;
mod options;
mod parents;
mod reading;
mod record;
mod report;
mod sink;
mod storer;
mod take;

pub use self::options::{SnapshotOptions, StreamSource};
pub(super) use self::record::blank_record;
pub use self::report::SnapshotReport;
