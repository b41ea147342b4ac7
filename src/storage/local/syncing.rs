//! Making files and their names survive a power cut.

use std::fs::File;
use std::os::fd::AsFd;
use std::{fmt, io};

use super::top::Top;
use crate::storage::{Reach, Syncing};
use crate::sys::errno::{Errno, retry_interrupted};
use crate::sys::syncing::{close, is_refusal, sync_if_able};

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
        return close(file.try_clone()?.into());
    }
    match file.sync_all() {
        Err(cause) if is_refusal(&cause) => Err(io::Error::other(Refusal(cause))),
        synced => synced,
    }
}

pub(super) fn folders(top: &Top, name: &str, reach: Reach, syncing: Syncing) -> io::Result<()> {
    if syncing == Syncing::Off {
        return Ok(());
    }
    if reach == Reach::Subfolders {
        for (below, status) in top.entries(name)? {
            if status.is_folder() {
                folder(top, &below)?;
            }
        }
    }
    folder(top, name)
}

fn folder(top: &Top, name: &str) -> io::Result<()> {
    let opened = top.folder(name);
    let synced = opened.and_then(|folder| retry_interrupted(|| sync_if_able(folder.as_fd())));
    match synced {
        // Some network file systems cannot sync a folder.
        Err(cause) if Errno::is_any(&cause, &Errno::UNABLE) => Ok(()),
        // It has been removed, or is a drop box that cannot be opened.
        Err(cause) if Errno::is_any(&cause, &[Errno::NoSuchFile, Errno::AccessDenied]) => Ok(()),
        synced => synced,
    }
}
