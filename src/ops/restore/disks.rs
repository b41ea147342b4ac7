//! The file systems that a restore writes to. One that is unmounted meanwhile leaves a bare folder
//! under the same path, so the path alone is never trusted: the restore works from what it opened,
//! and confirms it before it ends.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::error::{Doing, Error, ErrorKind, Result};
use crate::fs::folder::{Cursor, Folder};
use crate::remedy::Remedy;
use crate::sys::errno::Errno;
use crate::sys::mounts::{Mount, Mounts};
use crate::sys::status::Status;
use crate::sys::{names, open, syncing};
use crate::text::{escape, escape_path};

pub(super) struct Disks {
    /// The target as the user wrote it.
    shown: Vec<u8>,
    /// The target or, if that did not exist, the nearest folder above it that did.
    base: Arc<OwnedFd>,
    base_path: PathBuf,
    /// The way from there to the target.
    rest: PathBuf,
    top: Arc<Folder>,
    /// What was mounted within the target at the start, by its path from there.
    mounts: HashMap<Vec<u8>, Mount>,
    /// The mount points that the restore has entered and is not done with.
    entered: Mutex<Vec<Arc<Folder>>>,
}

/// Opens the longest start of `path` that exists, and gives it with the rest.
fn open_nearest(path: &Path) -> io::Result<(OwnedFd, PathBuf, PathBuf)> {
    for start in path.ancestors() {
        let base = if start.as_os_str().is_empty() {
            Path::new(".")
        } else {
            start
        };
        match open::folder_handle_at(base) {
            Err(cause) if Errno::NoSuchFile.is(&cause) => {}
            opened => {
                let rest = Path::new(".").join(path.strip_prefix(start).unwrap_or(path));
                return Ok((opened?, base.to_owned(), rest));
            }
        }
    }
    Err(Errno::NoSuchFile.into())
}

fn gone(path: &[u8], cause: Option<io::Error>) -> Error {
    let what = format!("{} was unmounted or moved during the restore", escape(path));
    let error = match cause {
        Some(cause) => {
            let cause = Error::io(what, cause);
            Error::new(ErrorKind::Unavailable, cause.to_string()).with_source(cause)
        }
        None => Error::new(ErrorKind::Unavailable, what),
    };
    error.with_hint("bring it back and run the command again, which goes on where it stopped")
}

impl Disks {
    pub fn open(target: &Path) -> Result<Self> {
        let (base, given, rest) =
            open_nearest(target).doing(|| format!("cannot reach {}", escape_path(target)))?;
        // A relative path would lead into the disk even after that was detached, if the current
        // folder is on it.
        let base_path = given
            .canonicalize()
            .ok()
            .filter(|real| real.exists())
            .unwrap_or(given);
        let real: PathBuf = base_path.join(&rest).components().collect();
        let table = Mounts::read();
        let mounts = table.below(real.as_os_str().as_bytes());
        let base = Arc::new(base);
        Ok(Self {
            shown: target.as_os_str().as_bytes().to_vec(),
            top: Folder::from_open(base.clone(), rest.as_os_str().as_bytes()),
            mounts: mounts
                .map(|(path, mount)| (path.to_vec(), mount.clone()))
                .collect(),
            entered: Mutex::default(),
            base,
            base_path,
            rest,
        })
    }

    /// The target, which need not exist yet.
    pub fn top(&self) -> Arc<Folder> {
        self.top.clone()
    }

    pub fn create_top(&self) -> Result<()> {
        self.confirm()?;
        let mut way = PathBuf::new();
        for name in &self.rest {
            way.push(name);
            // The umask decides its mode, as for any folder that the user makes.
            match names::make_folder(self.base.as_fd(), way.as_os_str().as_bytes(), 0o777) {
                Ok(()) => {}
                Err(cause) if Errno::Exists.is(&cause) => {}
                Err(cause) => {
                    return Err(Error::io(
                        format!("cannot create {}", escape(&self.shown)),
                        cause,
                    ));
                }
            }
        }
        Cursor::default()
            .open(&self.top)
            .map(drop)
            .doing(|| format!("cannot create {}", escape(&self.shown)))
    }

    /// Fails if something was mounted on this folder at the start, and no longer is.
    pub fn require_mounted(&self, folder: &Arc<Folder>) -> Result<()> {
        if self.mounts.is_empty() {
            return Ok(());
        }
        // The table also has mounts that others hide, so only the table can say that one has gone.
        match self.mounts.get(&folder.path_from(b"", b"")) {
            Some(mount) if !Mounts::read().still_has(mount) => {
                Err(gone(&folder.path_from(&self.shown, b""), None))
            }
            _ => Ok(()),
        }
    }

    /// What was mounted at the start at this path from the target. Asking touches nothing.
    pub fn mount_at(&self, path: &[u8]) -> Option<&Mount> {
        self.mounts.get(path)
    }

    /// Whether something was mounted on this folder at the start. Before Linux 5.8, no status
    /// tells.
    pub fn has_mount_on(&self, folder: &Arc<Folder>) -> bool {
        !self.mounts.is_empty() && self.mounts.contains_key(&folder.path_from(b"", b""))
    }

    /// Watches a mount point until [`leave`](Self::leave). `folder` must open only while it is the
    /// same.
    pub fn enter(&self, folder: &Arc<Folder>) {
        self.entered.lock().push(folder.clone());
    }

    /// Stops watching a mount point, after a last look.
    pub fn leave(&self, folder: &Arc<Folder>) -> Result<()> {
        self.entered
            .lock()
            .retain(|entered| !Arc::ptr_eq(entered, folder));
        self.confirm_mount(folder)
    }

    /// Fails unless the paths still lead to the file systems that are being written to.
    pub fn confirm(&self) -> Result<()> {
        // Both are asked anew, since some file systems do not keep their numbers.
        let is_same = || {
            Ok(Status::of_path(&self.base_path)?.identity
                == Status::of(self.base.as_fd())?.identity)
        };
        match is_same() {
            Ok(true) => self
                .entered
                .lock()
                .iter()
                .try_for_each(|folder| self.confirm_mount(folder)),
            outcome => Err(gone(self.base_path.as_os_str().as_bytes(), outcome.err())),
        }
    }

    fn confirm_mount(&self, folder: &Arc<Folder>) -> Result<()> {
        let opened = Cursor::default().open(folder).map(drop);
        opened.map_err(|cause| gone(&folder.path_from(&self.shown, b""), Some(cause)))
    }

    /// Waits until the file system of a folder has stored all that it was given. A disk that fails,
    /// or has less room than it claims, says so only now.
    pub fn sync(&self, folder: &Arc<Folder>) -> Result<()> {
        let mut cursor = Cursor::default();
        let opened = cursor
            .open(folder)
            .and_then(|folder| open::folder_quietly(folder, b"."));
        let synced = match opened {
            // A folder that its user may write to but not list offers no way to ask.
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => Ok(()),
            opened => opened.and_then(|opened| syncing::sync_file_system_if_able(opened.as_fd())),
        };
        synced.map_err(|cause| {
            Error::io(
                format!(
                    "cannot write out {}",
                    escape(&folder.path_from(&self.shown, b""))
                ),
                cause,
            )
            .with_remedy(Remedy::RestoreOver)
        })
    }
}
