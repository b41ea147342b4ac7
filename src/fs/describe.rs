//! Makes entries of files on disk.

use std::io;
use std::os::fd::BorrowedFd;

use super::accounts::Accounts;
use crate::sys::kind::Kind;
use crate::sys::status::Status;
use crate::sys::{accounts, names};
use crate::tree::entry::HardLink;
use crate::tree::{Entry, EntryKind, FileTime};

/// What `name` in `folder` is. Sockets, which mean nothing without their process, are nothing.
pub(crate) fn kind(
    folder: BorrowedFd,
    name: &[u8],
    status: &Status,
) -> io::Result<Option<EntryKind>> {
    let (major, minor) = status.numbers;
    Ok(Some(match status.kind {
        Kind::File => EntryKind::File,
        Kind::Folder => EntryKind::Folder,
        Kind::Symlink => EntryKind::Symlink(names::read_symlink(folder, name)?),
        Kind::Fifo => EntryKind::Fifo,
        Kind::CharacterDevice => EntryKind::CharacterDevice(major, minor),
        Kind::BlockDevice => EntryKind::BlockDevice(major, minor),
        Kind::Socket | Kind::Unknown => return Ok(None),
    }))
}

/// An entry that still lacks its content and extended attributes.
pub(crate) fn entry(name: Vec<u8>, kind: EntryKind, status: &Status, accounts: &Accounts) -> Entry {
    let is_linked = status.names > 1 && !status.is_folder();
    Entry {
        mode: status.mode,
        modified: status.modified,
        uid: status.uid,
        gid: status.gid,
        user: accounts.user(status.uid),
        group: accounts.group(status.gid),
        changed: if status.is_file() {
            status.changed
        } else {
            FileTime::default()
        },
        inode: if status.is_file() || is_linked {
            status.identity.inode
        } else {
            0
        },
        link: is_linked.then_some(HardLink {
            device: status.identity.device,
            names: status.names,
        }),
        ..Entry::new(name, kind)
    }
}

/// An entry for something that is on no disk, such as standard input. It belongs to this process's
/// user.
pub(crate) fn invented(
    name: Vec<u8>,
    kind: EntryKind,
    modified: FileTime,
    accounts: &Accounts,
) -> Entry {
    let (uid, gid) = (accounts::own_user(), accounts::own_group());
    Entry {
        modified,
        uid,
        gid,
        user: accounts.user(uid),
        group: accounts.group(gid),
        ..Entry::new(name, kind)
    }
}

/// Whether a file surely is as `old` has it. `old` is from a snapshot that began to read at
/// `started`.
pub(crate) fn is_unchanged(status: &Status, old: &Entry, started: FileTime, now: FileTime) -> bool {
    Evidence::ALL.shows_unchanged(status, old, started, now)
}

/// What tells that a file is unchanged, beside its size and its time of modification.
#[derive(Clone, Copy)]
pub(crate) struct Evidence {
    pub inode: bool,
    pub change_time: bool,
}

impl Evidence {
    pub const ALL: Self = Self {
        inode: true,
        change_time: true,
    };

    pub fn shows_unchanged(
        self,
        status: &Status,
        old: &Entry,
        started: FileTime,
        now: FileTime,
    ) -> bool {
        // An entry without a change time was imported, or was read while the file changed.
        let has_same_change_time = status.changed == old.changed
            || (!self.change_time && old.changed != FileTime::default());
        old.is_file()
            && (status.size, status.modified) == (old.size(), old.modified)
            && (status.identity.inode == old.inode
                || (!self.inode && old.changed != FileTime::default()))
            && has_same_change_time
            && self.had_settled(status, started, now)
    }

    /// Whether any edit after `then` would have changed the file's status.
    pub fn had_settled(self, status: &Status, then: FileTime, now: FileTime) -> bool {
        // An edit just after the file was read, in the same tick of the file system's clock, leaves
        // no trace. Where times have no fraction, a tick may last two seconds.
        let clock = if self.change_time {
            status.changed
        } else {
            status.modified
        };
        let margin = if clock.nanoseconds == 0 { 3 } else { 1 };
        let settled = FileTime {
            seconds: then.seconds - margin,
            ..then
        };
        // An edit would have brought a time in the future back to the present.
        let far_ahead = status.modified.seconds > now.seconds + margin;
        (status.changed < settled || !self.change_time) && (status.modified < settled || far_ahead)
    }
}
