//! Where a file is on disk, and what it means when it is not there.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::folder::{Cursor, Folder};
use super::listing::listed_kind;
use super::watch::Watch;
use crate::sys::status::Status;

/// How often a file system must say both that a name is there and that it is not, before that
/// counts as a fault. A file that is deleted and made again looks the same, for a moment.
pub(super) const CONTRADICTIONS: usize = 3;

/// A name in a folder, or the full path of a source.
pub(crate) struct Spot {
    pub(super) folder: Option<Arc<Folder>>,
    pub name: Vec<u8>,
    /// The source or mount that it lies in.
    pub(super) watch: Option<Arc<Watch>>,
    /// It is a device or pipe whose content is wanted.
    pub is_special_source: bool,
}

/// What a failure to reach something means for a snapshot.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Loss {
    /// It was deleted since it was listed, so the snapshot is right without it.
    Deleted,
    /// Its source or mount has gone, which is reported once for all that it held.
    WithItsSource,
    Unreadable,
}

pub(crate) fn is_absence(cause: &io::Error) -> bool {
    cause.kind() == io::ErrorKind::NotFound
}

pub(crate) fn contradiction() -> io::Error {
    io::Error::other("its folder lists it, but the file system says: No such file or directory")
}

impl Spot {
    pub fn open_folder<'a>(&self, cursor: &'a mut Cursor) -> io::Result<BorrowedFd<'a>> {
        cursor.open_or_current(self.folder.as_ref())
    }

    pub fn loss(&self, cause: &io::Error) -> Loss {
        match &self.watch {
            // What was asked for by name is missed, whatever became of it.
            _ if self.folder.is_none() || !is_absence(cause) => Loss::Unreadable,
            Some(watch) if watch.explains_absence() => Loss::WithItsSource,
            _ => Loss::Deleted,
        }
    }

    /// Makes an attempt on it, and believes "no such file" only if the name has really gone.
    pub fn insist<T>(
        &self,
        cursor: &mut Cursor,
        mut attempt: impl FnMut(&mut Cursor) -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..CONTRADICTIONS {
            match attempt(cursor) {
                Err(cause) if is_absence(&cause) && self.is_still_listed(cursor) => {}
                outcome => return outcome,
            }
        }
        Err(contradiction())
    }

    /// A status may come from a cache, so the list has the last word. It is asked last, since it
    /// may be long.
    pub fn is_still_listed(&self, cursor: &mut Cursor) -> bool {
        let Some(Ok(folder)) = self.folder.as_ref().map(|folder| cursor.open(folder)) else {
            return false;
        };
        Status::at(folder, &self.name).is_ok()
            && !matches!(listed_kind(folder, &self.name), Ok(None))
    }
}
