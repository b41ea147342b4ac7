//! The SQLite tables that say where each chunk is. They are never the authority, and may be thrown
//! away.
//!
//! It uses `format` and the layers below that, and never reads the repository.

mod failure;
mod filter;
mod row;
pub(super) mod scratch;
pub(super) mod tables;
#[cfg(test)]
mod tests;
mod tier;
