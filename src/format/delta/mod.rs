//! A chunk as copy and insert steps against other chunks, its bases.
//!
//! The `encoder` has a `search` find the `stretch`es of the chunk that the bases hold. It writes
//! them as `steps`, which `corrections` may follow. `payload` reads the result.

mod compare;
mod corrections;
mod encoder;
mod payload;
mod search;
mod steps;
mod stretch;
#[cfg(test)]
mod tests;
mod windows;

pub(crate) use encoder::{Copies, Delta, DeltaEncoder, Offer};
pub(crate) use payload::{apply, base_prefixes, has_corrections, trace};
