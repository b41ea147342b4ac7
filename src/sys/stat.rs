//! What plain `stat` says of a file, which is all that storage needs.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::{Duration, SystemTime};

use rustix::fs::AtFlags;

use super::kind::Kind;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Stat {
    /// As the system writes it, which is not as an [`Identity`](super::status::Identity) does.
    pub device: u64,
    pub inode: u64,
    pub kind: Kind,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub size: u64,
    pub modified: SystemTime,
}

impl Stat {
    fn new(raw: rustix::fs::Stat) -> Self {
        let seconds = u64::try_from(raw.st_mtime).unwrap_or(0);
        let since_1970 = Duration::new(seconds, raw.st_mtime_nsec as u32);
        let modified = SystemTime::UNIX_EPOCH.checked_add(since_1970);
        Self {
            device: raw.st_dev,
            inode: raw.st_ino,
            kind: Kind::of_mode(raw.st_mode),
            mode: raw.st_mode & 0o7777,
            uid: raw.st_uid,
            gid: raw.st_gid,
            size: raw.st_size as u64,
            modified: modified.unwrap_or(SystemTime::UNIX_EPOCH),
        }
    }

    /// Of a name in a folder; of the link itself, if it is one.
    pub fn at(folder: BorrowedFd, name: &[u8]) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::statat(
            folder,
            name,
            AtFlags::SYMLINK_NOFOLLOW,
        )?))
    }

    /// Of whatever a name in a folder leads to. The empty name is the folder itself.
    pub fn beyond(folder: BorrowedFd, name: &[u8]) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::statat(
            folder,
            name,
            AtFlags::EMPTY_PATH,
        )?))
    }

    pub fn of_path(path: &Path) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::stat(path)?))
    }

    pub fn of(file: BorrowedFd) -> io::Result<Self> {
        Ok(Self::new(rustix::fs::fstat(file)?))
    }

    pub fn is_folder(&self) -> bool {
        self.kind == Kind::Folder
    }

    pub fn is_same_file(&self, other: &Self) -> bool {
        self.device == other.device && self.inode == other.inode
    }
}

/// Whether a path leads to something that is open.
pub fn leads_to(path: &Path, open: BorrowedFd) -> io::Result<bool> {
    Ok(Stat::of_path(path)?.is_same_file(&Stat::of(open)?))
}
