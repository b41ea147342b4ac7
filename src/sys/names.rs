//! Making, changing and removing the names in an open folder. The last part of a name is never
//! followed, if it is a symlink.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{self, AtFlags, FileType, Mode, RenameFlags};

use super::errno::Errno;

pub(crate) fn make_folder(parent: BorrowedFd, name: &[u8], mode: u32) -> io::Result<()> {
    Ok(fs::mkdirat(parent, name, Mode::from_raw_mode(mode))?)
}

/// Like [`make_folder`], but no umask narrows the mode, where the system allows that.
pub(crate) fn make_folder_unmasked(parent: BorrowedFd, name: &[u8], mode: u32) -> io::Result<()> {
    let make = || {
        // All threads share one umask, unless one takes a copy for itself.
        // SAFETY: it takes no pointer, and this thread ends after the next two calls.
        if unsafe { libc::unshare(libc::CLONE_FS) } == 0 {
            rustix::process::umask(Mode::empty());
        }
        make_folder(parent, name, mode)
    };
    std::thread::scope(
        |scope| match std::thread::Builder::new().spawn_scoped(scope, make) {
            Ok(thread) => thread.join().expect("making a folder does not panic"),
            Err(_) => make_folder(parent, name, mode),
        },
    )
}

pub(crate) fn make_symlink(folder: BorrowedFd, name: &[u8], target: &[u8]) -> io::Result<()> {
    Ok(fs::symlinkat(target, folder, name)?)
}

/// Where a symlink leads.
pub(crate) fn read_symlink(folder: BorrowedFd, name: &[u8]) -> io::Result<Vec<u8>> {
    Ok(fs::readlinkat(folder, name, Vec::new())?.into_bytes())
}

/// A FIFO, or a device with its major and minor number.
#[derive(Clone, Copy)]
pub(crate) enum Node {
    Fifo,
    CharacterDevice(u32, u32),
    BlockDevice(u32, u32),
}

pub(crate) fn make_node(folder: BorrowedFd, name: &[u8], node: Node, mode: u32) -> io::Result<()> {
    let (kind, device) = match node {
        Node::Fifo => (FileType::Fifo, 0),
        Node::CharacterDevice(major, minor) => {
            (FileType::CharacterDevice, fs::makedev(major, minor))
        }
        Node::BlockDevice(major, minor) => (FileType::BlockDevice, fs::makedev(major, minor)),
    };
    Ok(fs::mknodat(
        folder,
        name,
        kind,
        Mode::from_raw_mode(mode),
        device,
    )?)
}

/// Gives what has `name` in `folder` a further name.
pub(crate) fn make_hard_link(
    folder: BorrowedFd,
    name: &[u8],
    new_folder: BorrowedFd,
    new_name: &[u8],
) -> io::Result<()> {
    Ok(fs::linkat(
        folder,
        name,
        new_folder,
        new_name,
        AtFlags::empty(),
    )?)
}

/// Renames in one step, in place of whatever has the new name.
pub(crate) fn rename(folder: BorrowedFd, from: &[u8], to: &[u8]) -> io::Result<()> {
    Ok(fs::renameat(folder, from, folder, to)?)
}

/// Renames in one step, and fails if anything has the new name. Gives `None`, having done nothing,
/// on a file system that cannot do that.
pub(crate) fn try_rename_if_free(
    folder: BorrowedFd,
    from: &[u8],
    to: &[u8],
) -> Option<io::Result<()>> {
    let renamed = fs::renameat_with(folder, from, folder, to, RenameFlags::NOREPLACE);
    match renamed.map_err(io::Error::from) {
        Err(cause) if Errno::is_any(&cause, &Errno::UNABLE) => None,
        renamed => Some(renamed),
    }
}

/// Removes a name of anything but a folder.
pub(crate) fn remove(folder: BorrowedFd, name: &[u8]) -> io::Result<()> {
    Ok(fs::unlinkat(folder, name, AtFlags::empty())?)
}

pub(crate) fn remove_empty_folder(parent: BorrowedFd, name: &[u8]) -> io::Result<()> {
    Ok(fs::unlinkat(parent, name, AtFlags::REMOVEDIR)?)
}
