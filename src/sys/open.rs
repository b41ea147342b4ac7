//! The ways to open a file or folder. No descriptor passes to a program that is started.
//!
//! A name is looked up from an open folder, unless it is an absolute path. A *handle* is a
//! descriptor that only names something: it takes no right to read, and gives none.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::errno::Errno;

/// Stands for the current folder, wherever an open one is asked for.
pub(crate) const CURRENT_FOLDER: BorrowedFd<'static> = rustix::fs::CWD;

fn open(folder: BorrowedFd, name: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
    Ok(rustix::fs::openat(
        folder,
        name,
        flags | OFlags::CLOEXEC,
        Mode::empty(),
    )?)
}

/// A handle for the folder that a path leads to.
pub fn folder_handle_at(path: &Path) -> io::Result<OwnedFd> {
    folder_handle(CURRENT_FOLDER, path.as_os_str().as_bytes())
}

/// A handle for the folder that a name leads to.
pub(crate) fn folder_handle(parent: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(parent, name, OFlags::PATH | OFlags::DIRECTORY)
}

/// A handle for a folder whose name is no symlink.
pub(crate) fn folder_handle_unfollowed(parent: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(
        parent,
        name,
        OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW,
    )
}

/// A handle for whatever has a name; for the link itself, if it is one.
pub(super) fn handle_unfollowed(folder: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(folder, name, OFlags::PATH | OFlags::NOFOLLOW)
}

/// Opens what a name leads to, for reading or syncing.
pub fn for_reading(folder: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(folder, name, OFlags::RDONLY)
}

/// Opens the folder that a name leads to, for listing or syncing.
pub(crate) fn folder(parent: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(parent, name, OFlags::RDONLY | OFlags::DIRECTORY)
}

/// Like [`folder`], for a name that is no symlink.
pub(crate) fn folder_unfollowed(parent: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(
        parent,
        name,
        OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW,
    )
}

/// Opens a name that is no symlink for reading, and keeps its access time where that is allowed.
pub(crate) fn file_quietly(folder: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    quietly(folder, name, OFlags::empty())
}

/// Like [`file_quietly`], for a folder.
pub(crate) fn folder_quietly(parent: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    quietly(parent, name, OFlags::DIRECTORY)
}

/// Whatever a name has become since it was looked at, it is not followed or waited for.
const WARY: OFlags = OFlags::NOFOLLOW
    .union(OFlags::NONBLOCK)
    .union(OFlags::NOCTTY);

fn quietly(folder: BorrowedFd, name: &[u8], flags: OFlags) -> io::Result<OwnedFd> {
    let flags = flags | OFlags::RDONLY | WARY;
    match open(folder, name, flags | OFlags::NOATIME) {
        // Only its owner and root may keep a file's access time.
        Err(cause) if Errno::NotPermitted.is(&cause) => open(folder, name, flags),
        opened => opened,
    }
}

/// Opens a file that exists for writing, by a name that is no symlink.
pub(crate) fn for_writing(folder: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    open(folder, name, OFlags::WRONLY | WARY)
}

/// Creates a file for writing. It fails if anything has the name.
pub(crate) fn new_file(folder: BorrowedFd, name: &[u8], mode: u32) -> io::Result<OwnedFd> {
    create(folder, name, OFlags::WRONLY, mode)
}

/// Like [`new_file`], for reading too.
pub(crate) fn new_readable_file(folder: BorrowedFd, name: &[u8], mode: u32) -> io::Result<OwnedFd> {
    create(folder, name, OFlags::RDWR, mode)
}

fn create(folder: BorrowedFd, name: &[u8], access: OFlags, mode: u32) -> io::Result<OwnedFd> {
    let flags = access | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(
        folder,
        name,
        flags,
        Mode::from_raw_mode(mode),
    )?)
}

/// Opens a disk for reading. A drive without a medium fails, and does not seem empty.
pub(crate) fn disk(path: &[u8]) -> io::Result<File> {
    open(CURRENT_FOLDER, path, OFlags::RDONLY | OFlags::NOCTTY).map(File::from)
}

/// Opens a pipe or another device for reading. Neither this nor a read waits for the other end.
pub(crate) fn pipe(path: &[u8]) -> io::Result<File> {
    open(
        CURRENT_FOLDER,
        path,
        OFlags::RDONLY | OFlags::NOCTTY | OFlags::NONBLOCK,
    )
    .map(File::from)
}

/// A path that leads to what is open, whatever has become of its own. Without `/proc` it leads
/// nowhere.
pub fn path_by_descriptor(open: BorrowedFd) -> PathBuf {
    format!("/proc/self/fd/{}", open.as_raw_fd()).into()
}

/// Whether a path is a symlink only in form, and stands for something that a process has open.
pub(crate) fn names_descriptor(path: &Path) -> bool {
    let is_table = |folder: &Path| {
        folder == "/dev/fd" || (folder.starts_with("/proc") && folder.ends_with("fd"))
    };
    path == "/dev/stdin" || path.parent().is_some_and(is_table)
}
