//! The files of an open repository: opening and creating one, small files and their spares, packs, retirements,
//! announcements, and this machine's cache.
//!
//! It knows which files there are, but not which chunks they hold. It uses `format` and the layers below that.

pub(crate) mod announcement;
pub(crate) mod cache;
pub(crate) mod files;
mod opening;
pub(crate) mod packs;
pub(crate) mod retirements;
pub(crate) mod small_files;
mod traces;
pub(crate) mod unfinished;

pub(crate) use files::RepoFiles;
pub use files::{InitOptions, OpenOptions};
pub(crate) use packs::PackFile;
