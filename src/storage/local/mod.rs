//! Storage in a folder of a mounted file system.

mod file_system;

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::io::Errno;
use walkdir::WalkDir;

use super::{Hold, Listed, Reach, Storage, UNKNOWN_LAG};
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::text::escape_path;
use crate::uncached;

/// Files are written here, then renamed into place.
pub(super) const UNFINISHED: &str = "tmp";
/// Another host's lock may not be visible here, so an unlocked file must also have lain this long.
pub(super) const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// A repository in a local folder. What it creates is private to its owner.
#[derive(Debug)]
pub struct LocalStorage {
    root: PathBuf,
}

impl LocalStorage {
    /// Storage at `root`. Nothing is created before the first write.
    pub fn new(root: impl AsRef<Path>) -> Self {
        let root = root.as_ref();
        Self { root: std::path::absolute(root).unwrap_or_else(|_| root.to_owned()) }
    }

    fn failed(&self, verb: &str, name: &str, cause: io::Error) -> Error {
        let what = format!("cannot {verb} {}", escape_path(&self.root.join(name)));
        // EIO is how a disk reports a bad sector.
        if verb == "read" && Errno::from_io_error(&cause) == Some(Errno::IO) {
            return Error::damaged(Error::io(what, cause).to_string());
        }
        let error = Error::io(what, cause);
        match error.kind() {
            ErrorKind::NoSpace => error.with_hint(
                "the repository's disk is full; earlier snapshots are safe. Free some space, for example \
                 with `backup prune --keep-last N`, and run the command again",
            ),
            _ => error,
        }
    }

    fn publish(&self, name: &str, bytes: &[u8]) -> io::Result<(File, bool)> {
        let unfinished = self.root.join(UNFINISHED);
        let path = self.root.join(name);
        create_folder(path.parent().unwrap_or(&self.root))?;
        // An empty file is whole at once and needs no free block, which lets a prune work on a full disk.
        let beside = if bytes.is_empty() { path.parent().unwrap_or(&self.root) } else { &unfinished };
        create_folder(beside)?;
        let prefix = format!(".{}-", self.lock_scope().as_deref().unwrap_or("unknown"));
        let file = tempfile::Builder::new().prefix(&prefix).rand_bytes(12).tempfile_in(beside)?;
        let locked = file.as_file().try_lock().is_ok();
        if !bytes.is_empty() {
            uncached::write_durably(file.as_file(), bytes)?;
        }
        Ok((file.persist(path)?, locked))
    }
}

/// Creates a folder and its parents so that they survive a power cut.
fn create_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() {
        return Ok(());
    }
    let parent = path.parent().unwrap_or(path);
    create_folder(parent)?;
    match DirBuilder::new().mode(0o700).create(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => sync_folder(parent),
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    match File::open(path).and_then(|folder| folder.sync_all()) {
        // Some network file systems cannot sync a folder, and a drop-box parent cannot be opened.
        Err(error)
            if matches!(
                Errno::from_io_error(&error),
                Some(Errno::INVAL | Errno::NOTSUP | Errno::NOENT | Errno::ACCESS)
            ) =>
        {
            Ok(())
        }
        other => other,
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

fn is_locked(path: &Path) -> Option<bool> {
    match File::open(path).ok()?.try_lock_shared() {
        Ok(()) => Some(false),
        Err(TryLockError::WouldBlock) => Some(true),
        Err(TryLockError::Error(_)) => None,
    }
}

impl Storage for LocalStorage {
    fn location(&self) -> String {
        escape_path(&self.root)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let mut files = Vec::new();
        // Links are followed so that a folder of packs can live on another disk.
        for entry in WalkDir::new(self.root.join(folder)).follow_links(true).min_depth(1) {
            let found = entry.and_then(|entry| Ok((entry.metadata()?, entry)));
            let (metadata, entry) = match found {
                Ok(found) => found,
                Err(error) if error.io_error().is_some_and(is_absent) => continue,
                // The root of a file system has this folder, which only root may read.
                Err(error) if error.path().is_some_and(|path| path.ends_with("lost+found")) => continue,
                Err(error) => return Err(self.failed("list", folder, error.into())),
            };
            let name = entry.path().strip_prefix(&self.root).ok().and_then(Path::to_str);
            if let Some(name) = name.filter(|_| metadata.is_file()) {
                let modified = metadata.modified().map_err(|cause| self.failed("list", name, cause))?;
                files.push(Listed { name: name.to_owned(), size: metadata.len(), modified });
            }
        }
        Ok(files)
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let read = || {
            let file = File::open(self.root.join(name))
                .map_err(|error| if is_absent(&error) { io::Error::from(Errno::NOENT) } else { error })?;
            let length = file.metadata()?.len().saturating_sub(offset).min(length as u64);
            uncached::read_range(&file, offset, length as usize)
        };
        read().map_err(|cause| self.failed("read", name, cause))
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.write_held(name, bytes).map(drop)
    }

    fn remove(&self, name: &str) -> Result<()> {
        match fs::remove_file(self.root.join(name)) {
            Err(cause) if !is_absent(&cause) => Err(self.failed("remove", name, cause)),
            _ => Ok(()),
        }
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        let top = self.root.join(folder);
        let sync = || {
            if reach == Reach::Subfolders && top.is_dir() {
                for entry in fs::read_dir(&top)? {
                    let entry = entry?;
                    if !entry.file_type()?.is_file() && entry.path().is_dir() {
                        sync_folder(&entry.path())?;
                    }
                }
            }
            sync_folder(&top)
        };
        sync().map_err(|cause| self.failed("sync", folder, cause))
    }

    fn write_held(&self, name: &str, bytes: &[u8]) -> Result<Option<Hold>> {
        let (file, locked) = self.publish(name, bytes).map_err(|cause| self.failed("write", name, cause))?;
        Ok(locked.then(|| Box::new(file) as Hold))
    }

    fn is_held(&self, name: &str) -> Option<bool> {
        is_locked(&self.root.join(name))
    }

    fn remove_leftovers(&self) -> Result<()> {
        let ours = self.lock_scope().map(|id| format!("{UNFINISHED}/.{id}-"));
        for file in self.list(UNFINISHED)? {
            let path = self.root.join(&file.name);
            // A file is locked before its first byte is written.
            let lock_tells = file.size > 0 && ours.as_ref().is_some_and(|ours| file.name.starts_with(ours));
            let old = file.modified.elapsed().is_ok_and(|age| age > ABANDONED_AFTER);
            let abandoned = is_locked(&path).map_or(old, |locked| !locked && (lock_tells || old));
            if abandoned {
                fs::remove_file(&path)
                    .or_else(|cause| if is_absent(&cause) { Ok(()) } else { Err(cause) })
                    .doing(|| format!("cannot remove {}", escape_path(&path)))?;
            }
        }
        Ok(())
    }

    fn lock_scope(&self) -> Option<String> {
        file_system::lock_scope(&self.root)
    }

    fn listing_lag(&self) -> Duration {
        if file_system::is_all_local(&self.root) { Duration::ZERO } else { UNKNOWN_LAG }
    }

    fn local_path(&self) -> Option<&Path> {
        Some(&self.root)
    }
}
