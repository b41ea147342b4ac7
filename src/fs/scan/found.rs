//! What a scan tells whoever uses it.

use std::sync::Arc;

use crate::error::Error;
use crate::fs::folder::Folder;
use crate::fs::spot::Spot;
use crate::fs::watch::{Watch, holds_no_file};
use crate::fs::xattrs::read_xattrs;
use crate::sys::metadata::Subject;
use crate::sys::status::Status;
use crate::tree::entry::Xattrs;

pub(crate) enum Found {
    /// A folder, whose entries follow. One on the way to a stream has no status, nor has a mount that is not touched.
    Enter {
        name: Vec<u8>,
        status: Option<Status>,
        xattrs: Xattrs,
        led_to: Option<Vec<u8>>,
        /// If it is the top of a source or mount, to be confirmed once all that it holds has been read.
        watch: Option<Arc<Watch>>,
        /// Present if it is taken with all that it holds.
        entire: Option<Entire>,
    },
    Leave {
        is_partial: bool,
    },
    /// Anything but a folder.
    Other {
        name: Vec<u8>,
        spot: Spot,
        status: Status,
    },
    Stream {
        name: Vec<u8>,
        number: usize,
    },
    /// An entry cannot be read; with an empty name, the folder just entered.
    Failed {
        name: Vec<u8>,
        error: Error,
    },
}

/// A folder on disk that is taken with all that it holds.
pub(crate) struct Entire {
    pub(super) folder: Arc<Folder>,
    pub(super) mounts_below: Vec<Vec<u8>>,
    pub is_mount_point: bool,
}

impl Entire {
    /// Whether it looks like a mount point with nothing mounted on it.
    pub fn is_bare(&self) -> bool {
        !self.is_mount_point && holds_no_file(&self.folder, &self.mounts_below).unwrap_or(false)
    }
}

/// The attributes of something that the scan found. Failing to read them is no reason to go without it.
pub(crate) fn xattrs_or_error(subject: Subject) -> (Xattrs, Option<Error>) {
    match read_xattrs(subject) {
        Ok(xattrs) => (xattrs, None),
        Err(cause) => (Vec::new(), Some(Error::io("stored without its extended attributes", cause))),
    }
}
