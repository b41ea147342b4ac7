//! Which packs exist and what they hold: the index, kept true to the repository's own listing.
//!
//! It uses `index` and `repo`, and nothing of `read` or `write`.

pub(super) mod packs;
mod recovery;
pub(super) mod trailers;
pub(super) mod trust;
