//! Storage in a folder of a mounted file system.
//!
//! It uses `sys` for the calls themselves, and what all kinds of storage share.

mod file_system;
mod listing;
mod syncing;
mod tie;
mod top;
mod writing;

use std::io;
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use self::tie::Tie;
use self::top::{Top, is_absent};
pub(super) use self::writing::UNFINISHED;
use super::landmark::gone;
use super::{Hold, Listed, Reach, Storage, Syncing, UNKNOWN_LAG};
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::sys::errno::Errno;
use crate::sys::{lock, names, uncached};
use crate::text::escape_path;

/// Another host's lock may not be visible here, so an unlocked file must also have lain this long.
pub(super) const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

/// A repository in a local folder. What it creates has the owner, group and mode of the
/// repository's config. A new repository is private, unless its folder was made for a group.
#[derive(Debug)]
pub struct LocalStorage {
    root: PathBuf,
    syncing: Syncing,
    /// Present in a [tied](Storage::tied) storage, and filled when its folder is first found.
    tie: Option<OnceLock<Tie>>,
}

impl LocalStorage {
    /// Storage at `root`. Nothing is created before the first write.
    pub fn new(root: impl AsRef<Path>) -> Self {
        Self::with_syncing(root.as_ref(), Syncing::On)
    }

    pub(super) fn with_syncing(root: &Path, syncing: Syncing) -> Self {
        Self {
            root: std::path::absolute(root).unwrap_or_else(|_| root.to_owned()),
            syncing,
            tie: None,
        }
    }

    /// The folder that it is tied to, or else the one that its path leads to now.
    fn top(&self) -> io::Result<Arc<Top>> {
        let Some(slot) = &self.tie else {
            return Top::open(&self.root).map(Arc::new);
        };
        if let Some(tie) = slot.get() {
            return Ok(tie.top.clone());
        }
        let tie = Tie::new(Top::open(&self.root)?)?;
        Ok(slot.get_or_init(|| tie).top.clone())
    }

    /// The top folder, or the one that it would be created in.
    fn nearest_folder(&self) -> Option<Arc<Top>> {
        let above = self
            .root
            .ancestors()
            .skip(1)
            .map(|folder| Top::open(folder).map(Arc::new));
        let mut candidates = std::iter::once(self.top()).chain(above);
        candidates
            .find(|folder| !folder.as_ref().is_err_and(is_absent))?
            .ok()
    }

    fn tie(&self) -> Option<&Tie> {
        self.tie.as_ref()?.get()
    }

    fn confirm(&self) -> Result<()> {
        let confirmed = self.tie().map_or(Ok(()), |tie| tie.confirm(&self.root));
        confirmed.map_err(|sign| gone(&self.location(), sign))
    }

    /// Does `work`, whose outcome counts only if the repository is still there afterwards.
    fn attempt<T>(
        &self,
        verb: &str,
        name: &str,
        work: impl FnOnce(&Top) -> io::Result<T>,
    ) -> Result<T> {
        let outcome = self.top().and_then(|top| work(&top));
        self.confirm()?;
        outcome.map_err(|cause| self.failed(verb, name, cause))
    }

    fn note_existing(&self, name: &str) {
        if let Some(tie) = self.tie() {
            tie.landmark.note(name);
        }
    }

    fn failed(&self, verb: &str, name: &str, cause: io::Error) -> Error {
        let is_io_error = Errno::InputOutput.is(&cause);
        let is_sync_refused = cause
            .get_ref()
            .is_some_and(|inner| inner.is::<syncing::Refusal>());
        let error = Error::io(
            format!("cannot {verb} {}", escape_path(&self.root.join(name))),
            cause,
        );
        match error.kind() {
            // EIO is how a disk reports a bad sector.
            _ if verb == "read" && is_io_error => {
                match self.tie().map(Tie::confirm_that_the_disk_answers) {
                    Some(Err(sign)) => gone(&self.location(), sign),
                    _ => Error::damaged(error.to_string()).with_source(error),
                }
            }
            _ if is_sync_refused => error.with_remedy(Remedy::DoWithoutSyncs),
            ErrorKind::NoSpace => error.with_remedy(Remedy::FreeSpace),
            _ => error,
        }
    }
}

/// Where there is no such file or folder, there is nothing to list, remove or sync.
fn or_nothing<T: Default>(outcome: Result<T>) -> Result<T> {
    match outcome {
        Err(error) if error.is(ErrorKind::NotFound) => Ok(T::default()),
        outcome => outcome,
    }
}

impl Storage for LocalStorage {
    fn location(&self) -> String {
        escape_path(&self.root)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        or_nothing(self.attempt("list", folder, |top| listing::list(top, folder)))
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let read = |top: &Top| {
            let file = top.file(name)?;
            let length = file
                .metadata()?
                .len()
                .saturating_sub(offset)
                .min(length as u64);
            uncached::read_range(&file, offset, length as usize)
        };
        let bytes = self.attempt("read", name, read)?;
        self.note_existing(name);
        Ok(bytes)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.write_held(name, bytes).map(drop)
    }

    fn remove(&self, name: &str) -> Result<()> {
        let remove = |top: &Top| match names::remove(top.as_fd(), name.as_bytes()) {
            Err(cause) if Errno::NotAFolder.is(&cause) => Ok(()),
            removed => removed,
        };
        or_nothing(self.attempt("remove", name, remove))
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        or_nothing(self.attempt("sync", folder, |top| {
            syncing::folders(top, folder, reach, self.syncing)
        }))
    }

    fn write_held(&self, name: &str, bytes: &[u8]) -> Result<Option<Hold>> {
        if self.top().is_err_and(|cause| is_absent(&cause)) {
            writing::create_top(&self.root, self.syncing)
                .map_err(|cause| self.failed("write", name, cause))?;
        }
        self.confirm()?;
        let written = self.attempt("write", name, |top| {
            writing::write(top, name, bytes, self.syncing)
        })?;
        self.note_existing(name);
        Ok(written.is_locked.then(|| Box::new(written.file) as Hold))
    }

    fn is_held(&self, name: &str) -> Option<bool> {
        lock::is_taken(&self.top().ok()?.file(name).ok()?)
    }

    fn remove_leftovers(&self) -> Result<()> {
        let ours = self
            .lock_scope()
            .map(|scope| format!("{UNFINISHED}/.{scope}-"));
        for file in self.list(UNFINISHED)? {
            // A file is locked before its first byte is written.
            let is_ours = ours
                .as_ref()
                .is_some_and(|ours| file.name.starts_with(ours));
            let lock_tells = is_ours && file.size > 0;
            let is_old = file
                .modified
                .elapsed()
                .is_ok_and(|age| age > ABANDONED_AFTER);
            let is_abandoned = match self.is_held(&file.name) {
                Some(true) => false,
                Some(false) => lock_tells || is_old,
                None => is_old,
            };
            if is_abandoned {
                self.remove(&file.name)?;
            }
        }
        Ok(())
    }

    fn lock_scope(&self) -> Option<String> {
        file_system::lock_scope(&*self.nearest_folder()?)
    }

    fn listing_lag(&self) -> Duration {
        let is_local = match self.top() {
            Ok(top) => file_system::is_all_local(&top),
            Err(_) => self
                .nearest_folder()
                .is_some_and(|folder| file_system::is_on_local_disk(&folder, "")),
        };
        if is_local {
            Duration::ZERO
        } else {
            UNKNOWN_LAG
        }
    }

    fn tied(&self) -> Option<Arc<dyn Storage>> {
        Some(Arc::new(Self {
            root: self.root.clone(),
            syncing: self.syncing,
            tie: Some(OnceLock::new()),
        }))
    }

    fn local_path(&self) -> Option<&Path> {
        Some(&self.root)
    }
}
