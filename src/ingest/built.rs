//! What building a tree gives.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::error::Error;
use crate::observer::{Event, Observer};
use crate::tree::stream::Stream;
use crate::tree::{Contents, Missing};

/// A snapshot names this many of the paths that it lacks.
pub(crate) const MAX_MISSING: usize = 100;

/// A tree that has been built.
#[derive(Default)]
pub(crate) struct Built {
    pub listing: Stream,
    pub contents: Contents,
    pub missing: Vec<Missing>,
    pub missing_count: u64,
    /// How many entries other than folders there are of each kind of `Change`.
    pub changes: [u64; 3],
}

impl Built {
    pub fn note_missing(&mut self, observer: &dyn Observer, path: &[u8], error: &Error) {
        observer.event(Event::Skipped { path, error });
        self.missing_count += 1;
        if self.missing.len() < MAX_MISSING {
            self.missing.push(Missing {
                path: OsStr::from_bytes(path).into(),
                reason: error.to_string(),
            });
        }
    }
}
