//! The rolling hashes.
//!
//! Each gives only its value and how it rolls. They use nothing of the chunker but its `tables`.

// Some tables and constants serve only the vector code.
#![cfg_attr(not(target_arch = "x86_64"), allow(dead_code))]

mod gear;
mod rabin;
mod rabin_karp;
mod rolling;
mod rotating;
mod sums;

pub(super) use gear::{Gear, ShortGear};
pub(super) use rabin::Rabin;
pub(super) use rabin_karp::RabinKarp;
#[cfg(target_arch = "x86_64")]
pub(super) use rolling::Planes;
pub(super) use rolling::{Pattern, Rolling};
pub(super) use rotating::{Buzhash, H3};
pub(super) use sums::{MovingSum, Rrs};
