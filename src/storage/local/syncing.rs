//! Making files and their names survive a power cut.

use std::fs::File;
use std::os::fd::AsFd;
use std::{fmt, io};

use rustix::fs::FileType;
use rustix::io::{Errno, retry_on_intr};

use super::top::{Top, kind};
use crate::storage::{Reach, Syncing};

/// A file system's answer that it does not sync files at all, as opposed to a sync that failed.
#[derive(Debug)]
pub(super) struct Refusal(io::Error);

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "its file system refuses to sync: {}", self.0)
    }
}

impl std::error::Error for Refusal {}

pub(super) fn file(file: &File, syncing: Syncing) -> io::Result<()> {
    if syncing == Syncing::Off {
        // A network file system reports a failed write at a sync, or else at any close.
        return Ok(nix::unistd::close(file.try_clone()?)?);
    }
    file.sync_all().map_err(|cause| match Errno::from_io_error(&cause) {
        Some(Errno::NOTSUP | Errno::NOSYS | Errno::INVAL | Errno::NOTTY | Errno::PERM) => {
            io::Error::other(Refusal(cause))
        }
        _ => cause,
    })
}

pub(super) fn folders(top: &Top, name: &str, reach: Reach, syncing: Syncing) -> io::Result<()> {
    if syncing == Syncing::Off {
        return Ok(());
    }
    if reach == Reach::Subfolders {
        for (below, status) in top.entries(name)? {
            if kind(&status) == FileType::Directory {
                folder(top, &below)?;
            }
        }
    }
    folder(top, name)
}

fn folder(top: &Top, name: &str) -> io::Result<()> {
    let synced = top.folder(name).and_then(|folder| Ok(retry_on_intr(|| rustix::fs::fsync(folder.as_fd()))?));
    match synced.as_ref().err().and_then(Errno::from_io_error) {
        // Some network file systems cannot sync a folder, and a drop-box parent cannot be opened.
        Some(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS | Errno::NOENT | Errno::ACCESS) => Ok(()),
        _ => synced,
    }
}
