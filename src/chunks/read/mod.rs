//! Reading chunks. The `reader` asks the `finder` for a route, along which the `follower` makes the
//! chunk of the `loader`'s bytes. They all share the memory of what is damaged.
//!
//! It uses the catalog, and nothing of `write`.

mod block_cache;
pub(super) mod damage;
pub(super) mod finder;
pub(super) mod follower;
pub(super) mod loader;
pub(super) mod reader;
mod texts;
