//! Creates and replaces things in a folder, without ever following a symlink.
//!
//! Everything but a folder is made under a temporary name and renamed when complete, so that what
//! has the real name is the old or the new and never half.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use parking_lot::Mutex;

use super::apply::Strays;
use super::xattrs::{ACCESS_ACL, DEFAULT_ACL};
use crate::sys::errno::Errno;
use crate::sys::metadata::Subject;
use crate::sys::names::{self, Node};
use crate::sys::status::Status;
use crate::sys::{accounts, open};
use crate::tree::{EntryKind, SnapshotId};

/// The mode of anything but a folder, until it gets its own.
pub(crate) const PRIVATE: u32 = 0o600;
/// The mode of a folder until it gets its own. A private folder has no use for the sticky bit, so
/// by that a second run knows the folders that a killed one made.
const UNFINISHED: u32 = 0o1700;

/// Always the same for one name of one snapshot, so that a second run replaces what a killed one
/// left. A snapshot may hold such leftovers, but never its own.
pub(crate) fn temporary_name(snapshot: SnapshotId, name: &[u8]) -> Vec<u8> {
    let digits = blake3::keyed_hash(&snapshot.0, name).to_hex();
    [b".backup-restoring-", &digits.as_bytes()[..24]].concat()
}

/// Makes something under a temporary name, in place of any leftover.
pub(crate) fn make_anew<T>(
    folder: BorrowedFd,
    temporary: &[u8],
    make: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    match make() {
        Err(cause) if Errno::Exists.is(&cause) => {
            names::remove(folder, temporary)?;
            make()
        }
        made => made,
    }
}

pub(crate) fn create_file(folder: BorrowedFd, temporary: &[u8]) -> io::Result<OwnedFd> {
    make_anew(folder, temporary, || {
        open::new_file(folder, temporary, PRIVATE)
    })
}

/// Makes a symlink, FIFO or device.
pub(crate) fn create_special(
    folder: BorrowedFd,
    temporary: &[u8],
    kind: &EntryKind,
) -> io::Result<()> {
    let make_node = |node| names::make_node(folder, temporary, node, PRIVATE);
    make_anew(folder, temporary, || match *kind {
        EntryKind::Symlink(ref target) => names::make_symlink(folder, temporary, target),
        EntryKind::Fifo => make_node(Node::Fifo),
        EntryKind::CharacterDevice(major, minor) => make_node(Node::CharacterDevice(major, minor)),
        EntryKind::BlockDevice(major, minor) => make_node(Node::BlockDevice(major, minor)),
        EntryKind::File | EntryKind::Folder => Err(Errno::Invalid.into()),
    })
}

/// Gives something its real name, in place of whatever has that.
pub(crate) fn publish_over(folder: BorrowedFd, temporary: &[u8], name: &[u8]) -> io::Result<()> {
    names::rename(folder, temporary, name)
}

/// Gives something its real name, and fails with `AlreadyExists` if that is taken.
pub(crate) fn publish_if_free(folder: BorrowedFd, temporary: &[u8], name: &[u8]) -> io::Result<()> {
    if let Some(renamed) = names::try_rename_if_free(folder, temporary, name) {
        return renamed;
    }
    // This file system cannot refuse by itself, so the name is looked at first. Meanwhile no other
    // thread may take one that the file system holds to be the same.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    match Status::at(folder, name) {
        Ok(_) => Err(Errno::Exists.into()),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            names::rename(folder, temporary, name)
        }
        Err(cause) => Err(cause),
    }
}

/// What is created in a folder has stray attributes if it inherits an ACL.
pub(crate) fn strays_in(folder: BorrowedFd) -> Strays {
    match Subject::Named(folder, b".").attribute(DEFAULT_ACL) {
        Ok(acl) if !acl.is_empty() => Strays::Possible,
        _ => Strays::None,
    }
}

/// Makes a private folder that hands no ACL down. `strays` is what [`strays_in`] says of `parent`.
pub(crate) fn create_folder(parent: BorrowedFd, name: &[u8], strays: Strays) -> io::Result<()> {
    names::make_folder(parent, name, UNFINISHED)?;
    if strays == Strays::None {
        return Ok(());
    }
    // The inherited ACL may have narrowed the mode so far that the folder would not open.
    let _ = Subject::Named(parent, name).set_mode(UNFINISHED);
    let folder = open::folder_quietly(parent, name)?;
    for acl in [DEFAULT_ACL, ACCESS_ACL] {
        match Subject::Open(folder.as_fd()).remove_attribute(acl) {
            Err(cause) if Errno::NoSuchAttribute.is(&cause) => {}
            removed => removed?,
        }
    }
    Ok(())
}

/// Whether a restore made this folder and stopped before it gave it its metadata.
pub(crate) fn is_unfinished(status: &Status) -> bool {
    status.mode & 0o1777 == UNFINISHED && status.uid == accounts::own_user()
}
