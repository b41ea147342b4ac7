//! Reading chunks. The `reader` asks the `finder` for copies and the `loader` for their bytes, and
//! all three share the memory of what is damaged.
//!
//! It uses the catalog, and nothing of `write`.

mod block_cache;
pub(super) mod damage;
pub(super) mod finder;
pub(super) mod loader;
pub(super) mod reader;
