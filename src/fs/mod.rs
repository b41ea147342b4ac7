//! Real files, as opposed to those in a snapshot: walking them, reading them, writing and removing
//! them, always through descriptors of folders.
//!
//! It uses `sys` for the calls themselves, `tree` for entries and patterns, and `repo` to know the
//! repository's own folders. It knows nothing of the operations.

pub(crate) mod accounts;
mod ahead;
pub(crate) mod apply;
pub(crate) mod describe;
pub(crate) mod exclude;
pub(crate) mod existing;
mod first_look;
pub(crate) mod folder;
mod listing;
pub(crate) mod mistakes;
pub(crate) mod name_list;
mod nearby;
pub(crate) mod own;
pub(crate) mod removal;
pub(crate) mod scan;
pub(crate) mod source_file;
pub(crate) mod sources;
pub(crate) mod special;
pub(crate) mod spot;
pub(crate) mod target;
pub(crate) mod watch;
pub(crate) mod xattrs;

pub use self::exclude::Exclusions;
