//! What damage to a repository's files does, and what finds and mends it.

mod blocks;
mod checking;
pub mod disk;
pub mod hostile;
pub mod index;
pub mod matrix;
mod mending;
pub mod scene;
