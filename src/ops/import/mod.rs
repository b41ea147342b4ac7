//! Makes a snapshot of a tar archive's members, without unpacking anything.
//!
//! `take` has the steps in order. Members come in any order, so there are two passes: `content`
//! stores their bytes as they come, and `listing` then builds the tree from what `members` kept.
//!
//! It may use `repository` and every layer below that, and shares its record and report with
//! `snapshot`.

mod content;
mod errors;
mod listing;
mod members;
mod options;
mod parent;
mod source;
mod take;

pub(super) use self::errors::scratch_failed;
pub use self::options::ImportOptions;
