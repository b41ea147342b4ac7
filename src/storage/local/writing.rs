//! Making a file appear whole, in folders that are made as they are needed, with the repository's rights.

use std::fs::{DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags};
use rustix::io::Errno;

use super::top::{Top, kind};
use super::{UNFINISHED, file_system, is_absent, lock, syncing};
use crate::storage::rights::{PRIVATE_FILE, PRIVATE_FOLDER, Rights, as_owner_of, without_group};
use crate::storage::{Reach, Syncing};
use crate::sys::uncached;

/// A file that is in place, and still open.
pub(super) struct Written {
    pub file: File,
    pub is_locked: bool,
}

struct Writing<'a> {
    top: &'a Top,
    rights: Rights,
    syncing: Syncing,
}

pub(super) fn write(top: &Top, name: &str, bytes: &[u8], syncing: Syncing) -> io::Result<Written> {
    let publish = |rights| Writing { top, rights, syncing }.publish(name, bytes);
    let rights = top.rights()?;
    rights.owner.act(|| publish(rights), || publish(Rights::private(rights.owner)))
}

impl Writing<'_> {
    fn publish(&self, name: &str, bytes: &[u8]) -> io::Result<Written> {
        self.create_folder(folder_of(name))?;
        // An empty file is whole at once and needs no free block, which lets a prune work on a full disk.
        let beside = if bytes.is_empty() { folder_of(name) } else { UNFINISHED };
        self.create_folder(beside)?;
        let scope = file_system::lock_scope(self.top).unwrap_or_else(|| "unknown".to_owned());
        let draft = Path::new(beside).join(format!(".{scope}-{:016x}", RandomState::new().hash_one(name)));

        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(rustix::fs::openat(self.top, &draft, flags, Mode::from(PRIVATE_FILE))?);
        let is_locked = lock::take(&file);
        let outcome = self
            .fill(&file, bytes)
            .and_then(|()| Ok(rustix::fs::renameat(self.top, &draft, self.top, name)?));
        if outcome.is_err() {
            // If this fails too, a later prune removes the file.
            let _ = rustix::fs::unlinkat(self.top, &draft, AtFlags::empty());
        }
        outcome.map(|()| Written { file, is_locked })
    }

    fn fill(&self, file: &File, bytes: &[u8]) -> io::Result<()> {
        if self.rights.file_mode != PRIVATE_FILE {
            self.share(file.as_fd(), self.rights.file_mode)?;
        }
        if !bytes.is_empty() {
            uncached::write_new(file, bytes)?;
            syncing::file(file, self.syncing)?;
            uncached::forget(file, bytes.len());
        }
        Ok(())
    }

    /// Creates a folder and its parents, up to the top, so that they survive a power cut.
    fn create_folder(&self, name: &str) -> io::Result<()> {
        if name.is_empty() || self.top.status(name).is_ok_and(|found| kind(&found) == FileType::Directory) {
            return Ok(());
        }
        self.create_folder(folder_of(name))?;
        match rustix::fs::mkdirat(self.top, name, Mode::from(PRIVATE_FOLDER)) {
            Ok(()) if self.rights.folder_mode != PRIVATE_FOLDER => {
                let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
                let folder = rustix::fs::openat(self.top, name, flags, Mode::empty())?;
                self.share(folder.as_fd(), self.rights.folder_mode)?;
            }
            Ok(()) | Err(Errno::EXIST) => {}
            Err(cause) => return Err(cause.into()),
        }
        syncing::folders(self.top, folder_of(name), Reach::Folder, self.syncing)
    }

    /// Gives something new the repository's group, and a mode that no umask narrows.
    fn share(&self, new: BorrowedFd, mode: u32) -> io::Result<()> {
        let group = self.rights.owner.group;
        let has_group = rustix::fs::fstat(new)?.st_gid == group
            || rustix::fs::fchown(new, None, Some(Gid::from_raw(group))).is_ok();
        match rustix::fs::fchmod(new, Mode::from(if has_group { mode } else { without_group(mode) })) {
            // On FAT and many shares, the options of the mount decide.
            Ok(()) | Err(Errno::PERM | Errno::ACCESS | Errno::NOTSUP | Errno::NOSYS | Errno::INVAL) => Ok(()),
            Err(cause) => Err(cause.into()),
        }
    }
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// Creates a repository's top folder. It is its creator's, but missing folders above it belong to the owner of
/// the folder that they are made in.
pub(super) fn create_top(path: &Path, syncing: Syncing) -> io::Result<()> {
    if let Some(parent) = path.parent() {
        as_owner_of(parent, || create_path(parent, syncing))?;
    }
    create_path(path, syncing)
}

fn create_path(path: &Path, syncing: Syncing) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    create_path(parent, syncing)?;
    match DirBuilder::new().mode(PRIVATE_FOLDER).create(path) {
        Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => Err(cause),
        _ if path.metadata().is_err_and(|cause| is_absent(&cause)) => Err(io::Error::other(
            "a link leads to a folder that is not there; check that its disk is mounted",
        )),
        _ if !path.is_dir() => Err(Errno::NOTDIR.into()),
        _ => syncing::folders(&Top::open(parent)?, "", Reach::Folder, syncing),
    }
}
