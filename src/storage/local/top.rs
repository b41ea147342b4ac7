//! The repository's top folder, held open. Names are looked up from it, wherever its path leads by
//! now.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::storage::landmark::LANDMARKS;
use crate::storage::rights::{Owner, Rights};
use crate::sys::errno::{Errno, retry_interrupted};
use crate::sys::stat::Stat;
use crate::sys::{accounts, listing, open};

#[derive(Debug)]
pub(super) struct Top(OwnedFd);

impl Top {
    pub fn open(path: &Path) -> io::Result<Self> {
        opening(|| open::folder_handle_at(path)).map(Self)
    }

    /// Opens a file for reading.
    pub fn file(&self, name: &str) -> io::Result<File> {
        opening(|| open::for_reading(self.as_fd(), name.as_bytes())).map(File::from)
    }

    /// Opens a folder for listing or syncing. The empty name is the top folder itself.
    pub fn folder(&self, name: &str) -> io::Result<OwnedFd> {
        let path = Path::new(".").join(name);
        opening(|| open::folder(self.as_fd(), path.as_os_str().as_bytes()))
    }

    /// Follows links, so that a folder of packs can live on another disk.
    pub fn status(&self, name: &str) -> io::Result<Stat> {
        Stat::beyond(self.as_fd(), name.as_bytes())
    }

    /// The names directly in a folder, with what each leads to. A folder that does not exist is
    /// empty.
    pub fn entries(&self, folder: &str) -> io::Result<Vec<(String, Stat)>> {
        let opened = match self.folder(folder) {
            Err(cause) if is_absent(&cause) => return Ok(Vec::new()),
            opened => opened?,
        };
        let mut entries = Vec::new();
        listing::each_name_until_removed(opened, |opened, name| {
            let Ok(name) = str::from_utf8(name) else {
                return Ok(());
            };
            // The root of a file system has this, and only root may read it.
            if name == "lost+found" {
                return Ok(());
            }
            match Stat::beyond(opened, name.as_bytes()) {
                Ok(status) if folder.is_empty() => entries.push((name.to_owned(), status)),
                Ok(status) => entries.push((format!("{folder}/{name}"), status)),
                // It was removed since it was listed, or is a link that leads nowhere.
                Err(cause) if is_absent(&cause) => {}
                Err(cause) => return Err(cause),
            }
            Ok(())
        })?;
        Ok(entries)
    }

    /// What new files and folders should get.
    pub fn rights(&self) -> io::Result<Rights> {
        let top = self.status("")?;
        Ok(
            match LANDMARKS.iter().find_map(|name| self.status(name).ok()) {
                Some(config) => Rights::like_config(owner(&config), config.mode, top.mode),
                None => Rights::like_folder(owner(&top), top.mode, accounts::own_group()),
            },
        )
    }
}

impl AsFd for Top {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

pub(super) fn owner(status: &Stat) -> Owner {
    Owner {
        user: status.uid,
        group: status.gid,
    }
}

pub(super) fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
    )
}

/// What lies below a file is reported as missing, like anything else that is not there.
fn opening(open: impl FnMut() -> io::Result<OwnedFd>) -> io::Result<OwnedFd> {
    match retry_interrupted(open) {
        Err(cause) if Errno::NotAFolder.is(&cause) => Err(Errno::NoSuchFile.into()),
        opened => opened,
    }
}
