//! Making a file appear complete, in folders that are made as they are needed, with the
//! repository's rights.

use std::fs::{DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::top::{Top, is_absent, owner};
use super::{file_system, syncing};
use crate::storage::rights::{
    Owner, PRIVATE_FILE, PRIVATE_FOLDER, Rights, SET_GROUP, as_owner_of, without_group,
};
use crate::storage::{Reach, Syncing};
use crate::sys::errno::Errno;
use crate::sys::metadata::Subject;
use crate::sys::stat::Stat;
use crate::sys::{accounts, lock, names, open, uncached};

/// Files are written here, then renamed into place.
pub(in crate::storage) const UNFINISHED: &str = "tmp";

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
    let publish = |rights| {
        Writing {
            top,
            rights,
            syncing,
        }
        .publish(name, bytes)
    };
    let rights = top.rights()?;
    rights.owner.act(
        || publish(rights),
        || publish(Rights::private(rights.owner)),
    )
}

impl Writing<'_> {
    fn publish(&self, name: &str, bytes: &[u8]) -> io::Result<Written> {
        self.create_folder(folder_of(name))?;
        // An empty file is complete at once and needs no free block, which lets a prune work on a
        // full disk.
        let beside = if bytes.is_empty() {
            folder_of(name)
        } else {
            UNFINISHED
        };
        self.create_folder(beside)?;
        let draft = self.draft_name(beside, name);
        let draft = draft.as_os_str().as_bytes();

        let top = self.top.as_fd();
        let file = File::from(open::new_readable_file(top, draft, PRIVATE_FILE)?);
        // Before the first byte, so that a draft with content and no lock is known to be abandoned.
        let is_locked = lock::take(&file);
        let filled = self.fill(&file, bytes);
        if let Err(cause) = filled.and_then(|()| names::rename(top, draft, name.as_bytes())) {
            // If this fails too, a later prune removes the file.
            let _ = names::remove(top, draft);
            return Err(cause);
        }
        Ok(Written { file, is_locked })
    }

    /// A random name, whose start tells who can see the file's lock.
    fn draft_name(&self, folder: &str, name: &str) -> PathBuf {
        let scope = file_system::lock_scope(self.top).unwrap_or_else(|| "unknown".to_owned());
        let random = RandomState::new().hash_one(name);
        Path::new(folder).join(format!(".{scope}-{random:016x}"))
    }

    fn fill(&self, file: &File, bytes: &[u8]) -> io::Result<()> {
        if self.rights.file_mode != PRIVATE_FILE {
            self.share(file.as_fd(), self.rights.file_mode)?;
            self.refuse_lockout(file.as_fd())?;
        }
        if !bytes.is_empty() {
            uncached::write_new(file, bytes)?;
            syncing::file(file, self.syncing)?;
            // Only after the sync, since pages that are yet to be written would stay.
            uncached::forget(file, bytes.len());
        }
        Ok(())
    }

    /// Creates a folder and its parents, up to the top, so that they survive a power cut.
    fn create_folder(&self, name: &str) -> io::Result<()> {
        if name.is_empty() || self.top.status(name).is_ok_and(|found| found.is_folder()) {
            return Ok(());
        }
        self.create_folder(folder_of(name))?;
        match self.make_folder(name) {
            Ok(()) if self.rights.folder_mode == PRIVATE_FOLDER => {}
            Ok(()) => {
                let folder = open::folder_unfollowed(self.top.as_fd(), name.as_bytes())?;
                self.share(folder.as_fd(), self.rights.folder_mode)?;
                if let Err(refusal) = self.refuse_lockout(folder.as_fd()) {
                    let _ = names::remove_empty_folder(self.top.as_fd(), name.as_bytes());
                    return Err(refusal);
                }
            }
            // Another process has just made it, and may not have synced it yet.
            Err(cause) if Errno::Exists.is(&cause) => {}
            Err(cause) => return Err(cause),
        }
        syncing::folders(self.top, folder_of(name), Reach::Folder, self.syncing)
    }

    /// A user outside the repository's group can give that group to nothing, and depends on folders
    /// that hand it down. Any change of mode by that user ends this, so the mode must be right at
    /// once.
    fn make_folder(&self, name: &str) -> io::Result<()> {
        let group = self.rights.owner.group;
        let hands_group_down = |folder: Stat| folder.gid == group && folder.mode & SET_GROUP != 0;
        let must_inherit = self.rights.folder_mode & SET_GROUP != 0
            && !accounts::is_root()
            && !accounts::own_groups().contains(&group)
            && self.top.status(folder_of(name)).is_ok_and(hands_group_down);
        if must_inherit {
            names::make_folder_unmasked(self.top.as_fd(), name.as_bytes(), self.rights.folder_mode)
        } else {
            names::make_folder(self.top.as_fd(), name.as_bytes(), PRIVATE_FOLDER)
        }
    }

    /// One file that the repository's owner cannot read would make all their later commands fail.
    fn refuse_lockout(&self, new: BorrowedFd) -> io::Result<()> {
        let new = Stat::of(new)?;
        if !self.rights.owner.is_locked_out_by(owner(&new), new.mode) {
            return Ok(());
        }
        let Owner { user, group } = self.rights.owner;
        let message = format!(
            "the repository's owner (user {user}) could not read it; they and this user must \
             both be in its group ({group})"
        );
        Err(io::Error::new(io::ErrorKind::PermissionDenied, message))
    }

    /// Gives something new the repository's group, and a mode that no umask narrows.
    fn share(&self, new: BorrowedFd, mode: u32) -> io::Result<()> {
        let group = self.rights.owner.group;
        let subject = Subject::Open(new);
        let stat = Stat::of(new)?;
        if stat.gid == group && stat.mode == mode {
            return Ok(());
        }
        let has_group = stat.gid == group || subject.set_owner(None, Some(group)).is_ok();
        let mode = if has_group { mode } else { without_group(mode) };
        match subject.set_mode(mode) {
            // On FAT and many shares, the options of the mount decide.
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            Err(cause) if Errno::is_any(&cause, &Errno::UNABLE) => Ok(()),
            set => set,
        }
    }
}

fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// Creates a repository's top folder. It is its creator's, but missing folders above it belong to
/// the owner of the folder that they are made in.
pub(super) fn create_top(path: &Path, syncing: Syncing) -> io::Result<()> {
    if let Some(parent) = path.parent() {
        as_owner_of(parent, || create_path(parent, syncing))?;
    }
    create_path(path, syncing)
}

fn create_path(path: &Path, syncing: Syncing) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    create_path(parent, syncing)?;
    match DirBuilder::new().mode(PRIVATE_FOLDER).create(path) {
        Err(cause) if cause.kind() == io::ErrorKind::AlreadyExists => {}
        created => created?,
    }
    // What had the name already may be anything.
    if path.metadata().is_err_and(|cause| is_absent(&cause)) {
        return Err(io::Error::other(
            "a link leads to a folder that is not there; check that its disk is mounted",
        ));
    }
    if !path.is_dir() {
        return Err(Errno::NotAFolder.into());
    }
    syncing::folders(&Top::open(parent)?, "", Reach::Folder, syncing)
}
