//! Telling a repository that has lost files from one that is no longer there.
//!
//! When a disk is unmounted, its mount point is an ordinary empty folder. Taken at its word, it
//! would say that every pack is missing, and it would take new files. But no operation removes a
//! repository's config, so a folder that had one and has none now is not the same folder.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, ErrorKind};

/// A repository has at least one of these files for as long as it exists.
pub(super) const LANDMARKS: [&str; 2] = ["config", "spare/config"];

/// Whether a landmark has been seen, and so must still be there.
#[derive(Debug, Default)]
pub(super) struct Sighting(AtomicBool);

impl Sighting {
    /// Notes that the file `name` has been read or written.
    pub fn note(&self, name: &str) {
        if LANDMARKS.contains(&name) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    pub fn has_happened(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

/// The error of a repository that went away while it was open. It is never taken for a missing
/// file.
pub(super) fn gone(location: &str, sign: impl std::fmt::Display) -> Error {
    Error::new(
        ErrorKind::NoRepository,
        format!("the repository at {location} has gone away: {sign}"),
    )
    .with_hint("check that its disk is connected and mounted, and run the command again")
}
