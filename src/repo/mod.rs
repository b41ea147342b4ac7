//! The files of an open repository: creating, opening and upgrading one, small files and their
//! spares, packs, retirements, announcements, notes of unfinished runs, and this machine's cache.
//!
//! It knows which files there are, but not which chunks they hold. It uses `format` and the layers
//! below that.

pub(crate) mod age;
pub(crate) mod announcement;
pub(crate) mod cache;
mod census;
mod config_copies;
mod creating;
mod files;
pub(crate) mod key_files;
mod opening;
mod options;
mod packs;
mod pulse;
pub(crate) mod retirements;
pub(crate) mod small_files;
mod traces;
pub(crate) mod unfinished;
mod upgrading;

pub use crate::format::config::InitOptions;
pub(crate) use config_copies::ConfigFault;
pub(crate) use files::RepoFiles;
pub use options::OpenOptions;
pub(crate) use packs::PackFile;
