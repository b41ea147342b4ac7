//! Storing new chunks.
//!
//! Each thread has an `encoder`. It asks `similarity` for a delta, against the `bases` that
//! `levels` allows, and fills its `open_blocks`. All threads hand their sealed blocks to one `packer`, whose full packs go to the `uploader`.
//!
//! It uses the chunk store, to find what is there already and to read bases.

pub(super) mod bases;
pub(super) mod downloads;
pub(super) mod encoder;
mod levels;
pub(super) mod modes;
mod open_blocks;
pub(super) mod packer;
pub(super) mod recipes;
pub(super) mod savings;
pub(super) mod similarity;
mod uploader;
