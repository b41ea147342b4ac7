//! The tar format: ustar, GNU and pax.
//!
//! The `tar` crate is not used, since it reads no pax sparse files, bounds no header's size, and takes an archive
//! that was cut between members for a whole one.

mod acl;
mod header;
mod pax;
pub(super) mod write;

use header::BLOCK;
