//! Notices when the disk that a command is to write to is unmounted while the command is under way.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use backup::text::escape_path;
use backup::{Error, ErrorKind, Result};
use rustix::fs::{Mode, OFlags};

/// A folder that is kept open, so that its disk is busy, and the path that led to it.
pub struct Held {
    pub handle: OwnedFd,
    path: PathBuf,
}

impl Held {
    pub fn open(folder: &Path) -> std::io::Result<Self> {
        let handle =
            rustix::fs::open(folder, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        let real = folder.canonicalize().ok().filter(|real| real.exists());
        Ok(Self { handle, path: real.unwrap_or_else(|| folder.to_owned()) })
    }

    /// The folder at `path`, or else the nearest above it that can be opened.
    pub fn nearest(path: &Path) -> Option<Self> {
        Path::new(".").join(path).ancestors().find_map(|folder| Self::open(folder).ok())
    }

    /// Fails unless the path still leads to it.
    pub fn confirm(&self) -> Result<()> {
        let what = format!("{} was unmounted or moved meanwhile", escape_path(&self.path));
        let error = match (rustix::fs::stat(&self.path), rustix::fs::fstat(&self.handle)) {
            (Ok(now), Ok(held)) if (now.st_dev, now.st_ino) == (held.st_dev, held.st_ino) => return Ok(()),
            (Err(cause), _) | (_, Err(cause)) => Error::io(what, cause),
            _ => Error::new(ErrorKind::Unavailable, what),
        };
        Err(error.with_hint("bring it back and run the command again"))
    }
}
