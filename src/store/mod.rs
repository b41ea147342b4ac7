//! The chunk store: ids, blocks, deltas, packs, encryption and the index. It knows nothing of files or folders.

pub(crate) mod base_order;
pub(crate) mod block;
mod block_cache;
mod cache;
mod catalog;
pub(crate) mod config;
pub(crate) mod delta;
mod features;
mod id;
mod index;
pub(crate) mod key_file;
pub(crate) mod keys;
mod lane;
mod opening;
pub(crate) mod pack;
mod pack_files;
pub(crate) mod parity;
mod reader;
pub(crate) mod retirements;
pub(crate) mod running;
pub(crate) mod spared;
mod traces;
pub(crate) mod unfinished;
mod vault;
pub(crate) mod wire;
mod writer;

pub(crate) use catalog::{Pack, Place};
pub(crate) use id::{ChunkId, PackId};
pub(crate) use index::scratch_database;
pub use key_file::Password;
pub(crate) use keys::Keys;
pub(crate) use lane::{Base, Hint, Lane, Outcome};
pub(crate) use pack_files::PackFile;
pub(crate) use reader::{Route, Store};
pub(crate) use vault::Vault;
pub use vault::{InitOptions, OpenOptions};
pub(crate) use writer::Writer;
pub use writer::{DeltaMode, Savings};

/// The longest chunk that a repository holds.
pub(crate) const MAX_CHUNK: usize = 16 << 20;
