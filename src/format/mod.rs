//! The names and bytes of a repository's files, as the format page specifies them: config, blocks,
//! deltas, packs and parity.
//!
//! It does no I/O. It uses `crypto` and the layers below that, and of `sys` only a buffer.

pub(crate) mod block;
pub(crate) mod chain;
pub(crate) mod config;
pub(crate) mod delta;
pub(crate) mod extension;
pub(crate) mod features;
pub(crate) mod item;
pub(crate) mod pack;
pub(crate) mod parity;
pub(crate) mod paths;
pub(crate) mod recipe;
pub(crate) mod wire;

/// The longest chunk that a repository holds.
pub(crate) const MAX_CHUNK: usize = 16 << 20;
