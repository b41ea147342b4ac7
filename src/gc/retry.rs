//! Without locks, work starts again when another process has changed the repository under it.

use crate::error::{Error, ErrorKind};

/// How often it does before it gives up.
pub(crate) const ATTEMPTS: usize = 8;

pub(crate) fn too_busy() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "other processes keep changing the repository",
    )
    .with_hint("try again later")
}
