//! Builds a stored tree on all cores. Snapshot, import and copy each feed it from their own source.
//!
//! It uses `fs`, `tree` and the layers below those.

pub(crate) mod assembler;
pub(crate) mod pipeline;
