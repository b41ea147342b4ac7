//! Waiting until a disk has stored what it was given, and hearing of writes that failed.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use super::errno::Errno;

/// Syncs a file or folder. Pipes, tapes and some file systems cannot, which is no failure.
pub fn sync_if_able(file: BorrowedFd) -> io::Result<()> {
    unless_unable(rustix::fs::fsync(file).map_err(io::Error::from))
}

/// Like [`sync_if_able`], for all of the file system that a file is on.
pub(crate) fn sync_file_system_if_able(file: BorrowedFd) -> io::Result<()> {
    unless_unable(rustix::fs::syncfs(file).map_err(io::Error::from))
}

fn unless_unable(synced: io::Result<()>) -> io::Result<()> {
    match synced {
        Err(cause) if Errno::is_any(&cause, &Errno::UNABLE) => Ok(()),
        synced => synced,
    }
}

/// Whether a file's failed sync says that its file system does not sync files at all.
pub(crate) fn is_refusal(cause: &io::Error) -> bool {
    Errno::is_any(cause, &Errno::UNABLE)
        || Errno::is_any(cause, &[Errno::NoSuchControl, Errno::NotPermitted])
}

/// Closes a file that was written to. A network file system may report a failed write only now, and
/// only once.
pub fn close(file: OwnedFd) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}
