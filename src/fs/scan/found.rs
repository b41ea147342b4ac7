//! What a scan tells whoever uses it.

use std::sync::Arc;

use crate::error::Error;
use crate::fs::folder::{Cursor, Folder};
use crate::fs::spot::Spot;
use crate::fs::watch::Watch;
use crate::fs::xattrs::read_xattrs;
use crate::sys::metadata::Subject;
use crate::sys::status::Status;
use crate::tree::entry::Xattrs;

pub(crate) enum Found {
    /// A folder, whose entries follow. One on the way to a stream has no status, nor has a mount
    /// that is not touched.
    Enter {
        name: Vec<u8>,
        status: Option<Status>,
        xattrs: Xattrs,
        led_to: Option<Vec<u8>>,
        /// If it is the top of a source or mount, to be confirmed once all that it holds has been
        /// read.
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
    pub is_mount_point: bool,
}

impl Entire {
    /// Looks again, from within: an automounter mounts a folder only once that is opened.
    pub fn is_mounted_now(&self) -> bool {
        let status = Cursor::default().open(&self.folder).and_then(Status::of);
        status.is_ok_and(|status| status.is_mount_point)
    }
}

/// The attributes of something that the scan found. Failing to read them is no reason to go without
/// it.
pub(crate) fn xattrs_or_error(subject: Subject) -> (Xattrs, Option<Error>) {
    match read_xattrs(subject) {
        Ok(xattrs) => (xattrs, None),
        Err(cause) => (
            Vec::new(),
            Some(Error::io("stored without its extended attributes", cause)),
        ),
    }
}
