//! Finding, reading and writing chunks: the index, the cache of blocks, and under `write` the way into new packs.
//!
//! It knows nothing of files, folders or snapshots. It uses `repo` and the layers below that.

pub(crate) mod base_order;
mod block_cache;
mod catalog;
mod index;
pub(crate) mod salvage;
mod store;
mod write;

pub(crate) use catalog::{Pack, Place};
pub(crate) use index::scratch_database;
pub(crate) use store::{ChunkStore, Route};
pub(crate) use write::encoder::{Base, ChunkEncoder, Hint, Outcome};
pub(crate) use write::packer::Packer;
pub use write::packer::{DeltaMode, Savings};
