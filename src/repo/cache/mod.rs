//! The user's cache folder. Nothing in it is trusted, and any failure to use it is only a miss.
//!
//! It uses `format` and the layers below that, and never reads the repository.

mod ageing;
mod folder;
pub(super) mod markers;
mod names;
mod packs;
mod private;
mod shelf;

pub(crate) use folder::Cache;
