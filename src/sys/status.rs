//! All that a snapshot or a restore needs to know of a file, in one call.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{
    AtFlags, CWD, Stat, Statx, StatxAttributes, StatxFlags, StatxTimestamp, major, minor,
};
use rustix::io::Errno;
use rustix::path::Arg;

use super::file_time::FileTime;
use super::kind::Kind;

/// Neither follows a symlink nor has an automounter mount anything.
const UNFOLLOWED: AtFlags = AtFlags::SYMLINK_NOFOLLOW.union(AtFlags::NO_AUTOMOUNT);

/// Tells one file from every other on the machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Identity {
    pub device: u64,
    pub inode: u64,
}

impl Identity {
    fn new(major: u32, minor: u32, inode: u64) -> Self {
        Self {
            device: u64::from(major) << 32 | u64::from(minor),
            inode,
        }
    }
}

/// Linux has `statx` since 4.11, and some sandboxes forbid it.
fn lacks_statx(cause: Errno) -> bool {
    matches!(cause, Errno::NOSYS | Errno::PERM)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Status {
    pub identity: Identity,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub names: u32,
    pub size: u64,
    /// Bytes that it takes on disk.
    pub allocated: u64,
    pub modified: FileTime,
    pub changed: FileTime,
    /// A device's major and minor number.
    pub numbers: (u32, u32),
    /// Something is mounted here, even if from the same file system. Linux says so since 5.8.
    pub is_mount_point: bool,
    /// The id of the mount that it is on, or zero before Linux 5.8.
    pub mount: u64,
}

impl Status {
    fn get(folder: BorrowedFd, name: impl Arg + Copy, flags: AtFlags) -> io::Result<Self> {
        match rustix::fs::statx(
            folder,
            name,
            flags,
            StatxFlags::BASIC_STATS | StatxFlags::MNT_ID,
        ) {
            Err(cause) if lacks_statx(cause) => {
                Ok(Self::from_stat(&rustix::fs::statat(folder, name, flags)?))
            }
            status => Ok(Self::from_statx(&status?)),
        }
    }

    /// It cannot tell what is mounted where.
    fn from_stat(status: &Stat) -> Self {
        let time = |seconds, nanoseconds: u32| FileTime {
            seconds,
            nanoseconds: nanoseconds.min(999_999_999),
        };
        Self {
            identity: Identity::new(major(status.st_dev), minor(status.st_dev), status.st_ino),
            kind: Kind::of_mode(status.st_mode),
            mode: status.st_mode & 0o7777,
            uid: status.st_uid,
            gid: status.st_gid,
            names: status.st_nlink as _,
            size: status.st_size as u64,
            allocated: (status.st_blocks as u64).saturating_mul(512),
            modified: time(status.st_mtime, status.st_mtime_nsec as u32),
            changed: time(status.st_ctime, status.st_ctime_nsec as u32),
            numbers: (major(status.st_rdev), minor(status.st_rdev)),
            is_mount_point: false,
            mount: 0,
        }
    }

    fn from_statx(status: &Statx) -> Self {
        let time = |time: StatxTimestamp| FileTime {
            seconds: time.tv_sec,
            nanoseconds: time.tv_nsec.min(999_999_999),
        };
        Self {
            identity: Identity::new(status.stx_dev_major, status.stx_dev_minor, status.stx_ino),
            kind: Kind::of_mode(status.stx_mode.into()),
            mode: u32::from(status.stx_mode) & 0o7777,
            uid: status.stx_uid,
            gid: status.stx_gid,
            names: status.stx_nlink,
            size: status.stx_size,
            allocated: status.stx_blocks.saturating_mul(512),
            modified: time(status.stx_mtime),
            changed: time(status.stx_ctime),
            numbers: (status.stx_rdev_major, status.stx_rdev_minor),
            is_mount_point: status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
            mount: status.stx_mnt_id,
        }
    }

    /// Of a name in a folder; of the link itself, if it is one.
    pub fn at(folder: BorrowedFd, name: &[u8]) -> io::Result<Self> {
        Self::get(folder, name, UNFOLLOWED)
    }

    /// Like [`at`](Self::at), but not from the kernel's memory. Gives `None` if nothing has the
    /// name, or nothing can have it on this file system.
    pub fn afresh(folder: BorrowedFd, name: &[u8]) -> io::Result<Option<Self>> {
        let flags = UNFOLLOWED | AtFlags::STATX_FORCE_SYNC;
        let found = match rustix::fs::statx(folder, name, flags, StatxFlags::BASIC_STATS) {
            // Then there is no way past the kernel's memory.
            Err(cause) if lacks_statx(cause) => {
                rustix::fs::statat(folder, name, UNFOLLOWED).map(drop)
            }
            found => found.map(drop),
        };
        match found {
            Ok(()) => Self::at(folder, name).map(Some),
            Err(Errno::NOENT | Errno::NAMETOOLONG | Errno::INVAL | Errno::ILSEQ) => Ok(None),
            Err(cause) => Err(cause.into()),
        }
    }

    /// Of whatever a name in a folder leads to.
    pub fn beyond(folder: BorrowedFd, name: &[u8]) -> io::Result<Self> {
        Self::get(folder, name, AtFlags::empty())
    }

    pub fn of_path(path: &Path) -> io::Result<Self> {
        Self::get(CWD, path, AtFlags::empty())
    }

    pub fn of(file: BorrowedFd) -> io::Result<Self> {
        Self::get(file, c"", AtFlags::EMPTY_PATH)
    }

    pub fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }

    pub fn is_file(&self) -> bool {
        self.kind == Kind::File
    }

    pub fn is_on_same_mount(&self, other: &Self) -> bool {
        (self.identity.device, self.mount) == (other.identity.device, other.mount)
    }

    /// What changes whenever the file does.
    pub fn version(&self) -> (u64, u64, FileTime, FileTime) {
        (self.identity.inode, self.size, self.modified, self.changed)
    }
}

/// When what has a name was created, if its file system keeps that.
pub(crate) fn birth_time(folder: BorrowedFd, name: &[u8]) -> Option<FileTime> {
    let status = rustix::fs::statx(folder, name, UNFOLLOWED, StatxFlags::BTIME).ok()?;
    let is_kept = status.stx_mask & StatxFlags::BTIME.bits() != 0;
    is_kept.then_some(FileTime {
        seconds: status.stx_btime.tv_sec,
        nanoseconds: status.stx_btime.tv_nsec,
    })
}
