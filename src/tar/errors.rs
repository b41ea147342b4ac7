//! The errors of an archive that cannot be understood.

use std::io;

pub(super) fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("{what} is malformed"))
}

pub(super) fn too_large(what: &str, limit: usize, unit: &str) -> io::Error {
    io::Error::new(
        io::ErrorKind::FileTooLarge,
        format!("{what} has more than {limit} {unit}"),
    )
}
