//! Notices when the disk that a command is to write to is unmounted while the command is under way.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use backup::sys::{open, stat};
use backup::text::escape_path;
use backup::{Error, ErrorKind, Result};

/// A folder that is kept open, so that its disk is busy, and the path that led to it.
pub struct Held {
    pub handle: OwnedFd,
    path: PathBuf,
}

impl Held {
    pub fn open(folder: &Path) -> std::io::Result<Self> {
        let handle = open::folder_handle_at(folder)?;
        let real = folder.canonicalize().ok().filter(|real| real.exists());
        Ok(Self {
            handle,
            path: real.unwrap_or_else(|| folder.to_owned()),
        })
    }

    /// The folder at `path`, or else the nearest above it that can be opened.
    pub fn nearest(path: &Path) -> Option<Self> {
        Path::new(".")
            .join(path)
            .ancestors()
            .find_map(|folder| Self::open(folder).ok())
    }

    /// Fails unless the path still leads to it.
    pub fn confirm(&self) -> Result<()> {
        let what = format!(
            "{} was unmounted or moved meanwhile",
            escape_path(&self.path)
        );
        let error = match stat::leads_to(&self.path, self.handle.as_fd()) {
            Ok(true) => return Ok(()),
            Err(cause) => Error::io(what, cause),
            Ok(false) => Error::new(ErrorKind::Unavailable, what),
        };
        Err(error.with_hint("bring it back and run the command again"))
    }
}
