//! Searches with AVX2 and AVX-512. All of the chunkers' `unsafe` code is in this folder.
//!
//! It may use `hash` and the rest of `scan`.

pub(super) mod buzhash;
mod drive;
pub(super) mod gear;
mod load;
mod lookup;
pub(super) mod lowest;
pub(super) mod rabin;
pub(super) mod sums;
