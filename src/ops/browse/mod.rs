//! Questions about what snapshots hold, each a method of [`Browser`](crate::Browser).
//!
//! Equal ids mean equal content, so none of them reads what two snapshots share more than once.
//!
//! They change nothing, and may use `repository` and every layer below that.

mod choose;
mod content;
mod diff;
mod disk;
mod find;
mod history;
mod losses;
mod pairs;
mod patch;
mod usage;

pub use self::diff::{Change, DiffOptions, DiffReport, Difference};
pub use self::find::{FindOptions, FindReport, Match};
pub use self::history::{History, Version};
pub use self::patch::Patch;
pub use self::usage::{Usage, UsageReport};
