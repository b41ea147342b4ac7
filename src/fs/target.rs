//! Creates and replaces things in a folder, without ever following a symlink.
//!
//! Everything but a folder is made under a temporary name and renamed when complete, so that what has the real
//! name is the old or the new and never half.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use parking_lot::Mutex;
use rustix::fs::{self, Access, AtFlags, FileType, Mode, OFlags, RenameFlags};
use rustix::io::Errno;

use super::apply::{chmod_pinned, chmod_unfollowed, timestamps};
use super::folder::open_quietly;
use super::status::Status;
use super::xattrs::{ACCESS_ACL, DEFAULT_ACL, Subject};
use crate::tree::{EntryKind, FileTime, SnapshotId};

/// The mode of a folder until it gets its own. A private folder has no use for the sticky bit, so by that a second
/// run knows the folders that a killed one made.
const UNFINISHED: u32 = 0o1700;

/// Always the same for one name of one snapshot, so that a second run replaces what a killed one left. A snapshot
/// may hold such leftovers, but never its own.
pub(crate) fn temporary_name(snapshot: SnapshotId, name: &[u8]) -> Vec<u8> {
    [b".backup-restoring-", &blake3::keyed_hash(&snapshot.0, name).to_hex().as_bytes()[..24]].concat()
}

/// Makes something under a temporary name, in place of any leftover.
pub(crate) fn make_anew<T>(
    folder: BorrowedFd,
    temporary: &[u8],
    make: impl Fn() -> rustix::io::Result<T>,
) -> io::Result<T> {
    match make() {
        Err(Errno::EXIST) => Ok(fs::unlinkat(folder, temporary, AtFlags::empty()).and_then(|()| make())?),
        made => Ok(made?),
    }
}

pub(crate) fn create_file(folder: BorrowedFd, temporary: &[u8]) -> io::Result<OwnedFd> {
    let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    make_anew(folder, temporary, || fs::openat(folder, temporary, flags, Mode::RUSR | Mode::WUSR))
}

/// Makes a symlink, FIFO or device.
pub(crate) fn create_special(folder: BorrowedFd, temporary: &[u8], kind: &EntryKind) -> io::Result<()> {
    let node = |kind, major, minor| {
        fs::mknodat(folder, temporary, kind, Mode::RUSR | Mode::WUSR, fs::makedev(major, minor))
    };
    make_anew(folder, temporary, || match *kind {
        EntryKind::Symlink(ref target) => fs::symlinkat(target, folder, temporary),
        EntryKind::Fifo => node(FileType::Fifo, 0, 0),
        EntryKind::CharacterDevice(major, minor) => node(FileType::CharacterDevice, major, minor),
        EntryKind::BlockDevice(major, minor) => node(FileType::BlockDevice, major, minor),
        EntryKind::File | EntryKind::Folder => Err(Errno::INVAL),
    })
}

/// Gives something its real name.
pub(crate) fn publish(
    folder: BorrowedFd,
    temporary: &[u8],
    name: &[u8],
    may_replace: bool,
) -> io::Result<()> {
    if may_replace {
        return Ok(fs::renameat(folder, temporary, folder, name)?);
    }
    match fs::renameat_with(folder, temporary, folder, name, RenameFlags::NOREPLACE) {
        // Not every file system can refuse by itself.
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
        renamed => return Ok(renamed?),
    }
    // Another thread may be about to take a name that the file system holds to be the same.
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    match Status::at(folder, name) {
        Ok(_) => Err(Errno::EXIST.into()),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            Ok(fs::renameat(folder, temporary, folder, name)?)
        }
        Err(cause) => Err(cause),
    }
}

/// Passes over the answer of a file system that cannot sync at all, which is no sign of a failed write.
pub(crate) fn unless_unable(synced: rustix::io::Result<()>) -> io::Result<()> {
    match synced {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => Ok(()),
        synced => Ok(synced?),
    }
}

pub(crate) fn sync(file: BorrowedFd) -> io::Result<()> {
    unless_unable(rustix::io::retry_on_intr(|| fs::fsync(file)))
}

/// Closes a file that was written to. A network file system may report a failed write only now, and only once.
pub(crate) fn close(file: OwnedFd) -> io::Result<()> {
    Ok(nix::unistd::close(file)?)
}

/// Sets the time of a folder back if it has changed, as far as this user may.
pub(crate) fn set_time_back(folder: BorrowedFd, time: FileTime) {
    if Status::of(folder).is_ok_and(|status| status.modified != time) {
        let _ = fs::utimensat(folder, ".", &timestamps(time), AtFlags::empty());
    }
}

/// Whether what is created in a folder inherits an ACL.
pub(crate) fn has_default_acl(folder: BorrowedFd) -> bool {
    Subject::Named(folder, b".").get(DEFAULT_ACL).is_ok_and(|acl| !acl.is_empty())
}

/// Makes a private folder that hands no ACL down.
pub(crate) fn create_folder(parent: BorrowedFd, name: &[u8], inherits_acl: bool) -> io::Result<()> {
    fs::mkdirat(parent, name, Mode::from_raw_mode(UNFINISHED))?;
    if inherits_acl {
        let _ = chmod_unfollowed(parent, name, UNFINISHED);
        let folder = open_quietly(parent, name, OFlags::DIRECTORY)?;
        for acl in [DEFAULT_ACL, ACCESS_ACL] {
            Subject::Open(folder.as_fd())
                .remove(acl)
                .or_else(|cause| if cause == Errno::NODATA { Ok(()) } else { Err(cause) })?;
        }
    }
    Ok(())
}

/// Whether a restore made this folder and stopped before it gave it its metadata.
pub(crate) fn is_unfinished(status: &Status) -> bool {
    status.mode & 0o1777 == UNFINISHED && status.uid == rustix::process::geteuid().as_raw()
}

/// Lets this user work in a folder of theirs that is closed or read-only. Says whether it changed the mode.
pub(crate) fn open_up(folder: BorrowedFd, status: &Status) -> bool {
    status.mode & 0o700 != 0o700
        && fs::accessat(folder, ".", Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK, AtFlags::EACCESS)
            .is_err()
        && chmod_pinned(folder, status.mode | 0o700).is_ok()
}

/// Opens a file for reading, even if it is this user's and its mode forbids that.
pub(crate) fn open_own(folder: BorrowedFd, name: &[u8], status: &Status, dry_run: bool) -> io::Result<File> {
    let opened = match open_quietly(folder, name, OFlags::empty()) {
        Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied && status.names == 1 && !dry_run => {
            chmod_unfollowed(folder, name, status.mode | 0o400)?;
            let opened = open_quietly(folder, name, OFlags::empty());
            chmod_unfollowed(folder, name, status.mode)?;
            opened
        }
        opened => opened,
    };
    opened.map(File::from)
}

/// Whether a stretch of a file holds only zeros. Its holes are not read.
pub(crate) fn is_zero(file: &File, mut range: std::ops::Range<u64>, buffer: &mut Vec<u8>) -> bool {
    loop {
        range.start = match fs::seek(file, fs::SeekFrom::Data(range.start)) {
            Err(Errno::NXIO) => return true,
            data => data.unwrap_or(range.start),
        };
        if range.is_empty() {
            return true;
        }
        buffer.resize((range.end - range.start).min(256 << 10) as usize, 0);
        if std::os::unix::fs::FileExt::read_exact_at(file, buffer, range.start).is_err()
            || buffer.iter().any(|&byte| byte != 0)
        {
            return false;
        }
        range.start += buffer.len() as u64;
    }
}
