//! Hashes and secrets: the ids of chunks and packs, the keys, key files, and sealing records.
//!
//! It does no I/O, and uses only `error` and `parallel`.

pub(crate) mod id;
pub(crate) mod key_file;
pub(crate) mod keys;

pub(crate) use id::{ChunkId, PackId};
pub use key_file::Password;
pub(crate) use keys::Keys;
