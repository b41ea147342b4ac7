//! The operating system. No other folder calls it but through the standard library.
//!
//! Each function is named for what the project needs, and takes and gives types of the standard
//! library or of this folder. A port to another system rewrites these files and no others.
//! What is `pub` is for the `backup` program, and is no part of the library's interface.
//!
//! It uses no other folder.

pub(crate) mod access;
pub(crate) mod accounts;
pub(crate) mod clock;
pub(crate) mod content;
pub(crate) mod disks;
pub(crate) mod errno;
pub(crate) mod file_time;
pub(crate) mod host;
pub(crate) mod kind;
pub mod limits;
pub(crate) mod listing;
pub(crate) mod lock;
pub mod memory;
pub(crate) mod metadata;
pub(crate) mod mounts;
pub(crate) mod names;
pub mod open;
pub mod process;
pub mod signals;
pub mod stat;
pub(crate) mod status;
pub mod syncing;
pub mod terminal;
pub(crate) mod uncached;
