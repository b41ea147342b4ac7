//! The repository's top folder, held open. Names are looked up from it, wherever its path leads by now.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;
use rustix::process::getegid;

use super::is_absent;
use crate::storage::landmark::LANDMARKS;
use crate::storage::rights::{Owner, Rights};

#[derive(Debug)]
pub(super) struct Top(OwnedFd);

impl Top {
    pub fn open(path: &Path) -> io::Result<Self> {
        open_at(CWD, path, OFlags::PATH | OFlags::DIRECTORY).map(Self)
    }

    /// Opens a file for reading.
    pub fn file(&self, name: &str) -> io::Result<File> {
        open_at(self.as_fd(), Path::new(name), OFlags::RDONLY).map(File::from)
    }

    /// Opens a folder for listing or syncing. The empty name is the top folder itself.
    pub fn folder(&self, name: &str) -> io::Result<OwnedFd> {
        open_at(self.as_fd(), &Path::new(".").join(name), OFlags::RDONLY | OFlags::DIRECTORY)
    }

    /// Follows links, so that a folder of packs can live on another disk.
    pub fn status(&self, name: &str) -> io::Result<Stat> {
        Ok(rustix::fs::statat(self, name, AtFlags::EMPTY_PATH)?)
    }

    /// The names directly in a folder, with what each leads to. A folder that does not exist is empty.
    pub fn entries(&self, folder: &str) -> io::Result<Vec<(String, Stat)>> {
        let mut listing = match self.folder(folder) {
            Err(cause) if is_absent(&cause) => return Ok(Vec::new()),
            opened => Dir::new(opened?)?,
        };
        let mut entries = Vec::new();
        while let Some(entry) = listing.read() {
            let entry = entry?;
            // The root of a file system has `lost+found`, which only root may read.
            let is_wanted = |name: &&str| !matches!(*name, "." | ".." | "lost+found");
            let Some(name) = entry.file_name().to_str().ok().filter(is_wanted) else { continue };
            match rustix::fs::statat(listing.fd()?, name, AtFlags::empty()) {
                Ok(status) if folder.is_empty() => entries.push((name.to_owned(), status)),
                Ok(status) => entries.push((format!("{folder}/{name}"), status)),
                Err(Errno::NOENT | Errno::NOTDIR) => {}
                Err(cause) => return Err(cause.into()),
            }
        }
        Ok(entries)
    }

    /// What new files and folders should get.
    pub fn rights(&self) -> io::Result<Rights> {
        let top = self.status("")?;
        Ok(match LANDMARKS.iter().find_map(|name| self.status(name).ok()) {
            Some(config) => Rights::like_config(owner(&config), config.st_mode, top.st_mode),
            None => Rights::like_folder(owner(&top), top.st_mode, getegid().as_raw()),
        })
    }
}

impl AsFd for Top {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(super) fn owner(status: &Stat) -> Owner {
    Owner { user: status.st_uid, group: status.st_gid }
}

pub(super) fn kind(status: &Stat) -> FileType {
    FileType::from_raw_mode(status.st_mode)
}

/// What lies below a file is reported as missing, like anything else that is not there.
fn open_at(folder: BorrowedFd, path: &Path, flags: OFlags) -> io::Result<OwnedFd> {
    let open = || rustix::fs::openat(folder, path, flags | OFlags::CLOEXEC, Mode::empty());
    match rustix::io::retry_on_intr(open) {
        Err(Errno::NOTDIR) => Err(Errno::NOENT.into()),
        opened => Ok(opened?),
    }
}
