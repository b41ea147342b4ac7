//! The tar format: ustar, GNU and pax.
//!
//! The `tar` crate is not used, since it reads no pax sparse files, bounds no header's size, and takes an archive
//! that was cut between members for a whole one.

mod acl;
mod extended;
mod header;
mod pax;
pub(crate) mod read;
mod sparse;
pub(crate) mod write;

use std::io;

pub(crate) use self::header::BLOCK;

/// Whether these bytes start with a header.
pub(crate) fn is_archive(start: &[u8]) -> bool {
    start.first_chunk().is_some_and(|block| header::Header(*block).is_valid())
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is malformed"))
}

fn too_large(what: &str, limit: usize, unit: &str) -> io::Error {
    io::Error::new(io::ErrorKind::FileTooLarge, format!("{what} has more than {limit} {unit}"))
}
