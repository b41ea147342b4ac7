//! The live file system: walking it, reading it and writing to it, always through descriptors of folders.

pub(crate) mod accounts;
mod ahead;
pub(crate) mod apply;
pub(crate) mod describe;
pub(crate) mod exclude;
mod first_look;
pub(crate) mod folder;
mod listing;
pub(crate) mod mistakes;
pub(crate) mod mounts;
pub(crate) mod own;
pub(crate) mod removal;
pub(crate) mod scan;
pub(crate) mod source_file;
pub(crate) mod sources;
pub(crate) mod special;
pub(crate) mod spot;
pub(crate) mod status;
pub(crate) mod target;
pub(crate) mod watch;
pub(crate) mod xattrs;

pub use self::exclude::Exclusions;
