//! What every kind of storage provides.

use std::any::Any;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::error::Result;

/// How stale a listing is taken to be where nothing is known of the caches that it passes through.
/// The longest usual one is that of rclone, at five minutes.
pub(super) const UNKNOWN_LAG: Duration = Duration::from_secs(450);

/// Whether writes are made to survive a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Syncing {
    On,
    Off,
}

/// A flat set of files with `/`-separated names such as `packs/3f/3fa9…`.
///
/// A file that does not exist is [`ErrorKind::NotFound`](crate::ErrorKind), and nothing else is: a
/// missing bucket or a lost connection must never look like a missing file.
pub trait Storage: Send + Sync {
    /// Where this is, for messages and for naming its cache. Holds no credentials.
    fn location(&self) -> String;

    /// Every file below `folder` at any depth, in any order; `""` lists everything. A folder that
    /// does not exist is empty. A file that exists throughout the call is listed, or else the call
    /// fails.
    fn list(&self, folder: &str) -> Result<Vec<Listed>>;

    /// Up to `length` bytes from `offset`: fewer, or none, if the file ends first. `length` may be
    /// far beyond the size of the file, so memory is taken only for what is there.
    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>>;

    /// Makes a file appear complete or not at all, replacing any of that name. Its name is sure to
    /// survive a power cut only after [`sync`](Self::sync).
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()>;

    /// Removes a file, if it exists.
    fn remove(&self, name: &str) -> Result<()>;

    /// Makes every write and removal that is visible in `folder`, as far as `reach`, durable,
    /// whoever made it.
    fn sync(&self, folder: &str, reach: Reach) -> Result<()>;

    /// Like [`write`](Self::write), but where a kernel lock is to be had, the file is locked from
    /// before it appears until the result is dropped or the process dies.
    fn write_held(&self, name: &str, bytes: &[u8]) -> Result<Option<Hold>> {
        self.write(name, bytes).map(|()| None)
    }

    /// Whether a file from [`write_held`](Self::write_held) is still locked, if the storage can
    /// tell.
    fn is_held(&self, _name: &str) -> Option<bool> {
        None
    }

    /// 16 hex digits such that processes which get the same ones surely see each other's locks on
    /// these files.
    #[doc(hidden)]
    fn lock_scope(&self) -> Option<String> {
        kernel_id().map(str::to_owned)
    }

    /// How stale a listing may be: it shows every write and removal that ended at least this long
    /// before it began. A prune waits twice this long between retiring a pack and deleting it.
    fn listing_lag(&self) -> Duration {
        Duration::ZERO
    }

    /// The same storage for one open repository, where a disk can be unmounted under it. The result
    /// keeps to the folder that it first finds. Once that has gone, calls fail as
    /// [`NoRepository`](crate::ErrorKind::NoRepository), and create nothing in its place.
    #[doc(hidden)]
    fn tied(&self) -> Option<Arc<dyn Storage>> {
        None
    }

    /// Removes what writes that were cut short left behind.
    fn remove_leftovers(&self) -> Result<()> {
        Ok(())
    }

    /// What a request costs.
    fn distance(&self) -> Distance {
        Distance::Local
    }

    /// The folder that holds the files, if they are on this machine.
    fn local_path(&self) -> Option<&Path> {
        None
    }
}

/// Keeps a file locked until it is dropped.
pub type Hold = Box<dyn Any + Send + Sync>;

/// One file in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listed {
    /// The full name, with its folders.
    pub name: String,
    /// Its length in bytes.
    pub size: u64,
    /// When it was written, by the storage's clock.
    pub modified: SystemTime,
}

impl Listed {
    /// A file with its full name, its length and the time it was written.
    pub fn new(name: impl Into<String>, size: u64, modified: SystemTime) -> Self {
        Self {
            name: name.into(),
            size,
            modified,
        }
    }
}

/// What a request to the storage costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Distance {
    /// A system call.
    Local,
    /// A round trip, so many should be under way at once.
    Remote,
    /// A round trip, and reading may be charged for.
    Metered,
}

/// Which files a [`Storage::sync`] must cover. Covering more does no harm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Those directly in the folder, which takes no listing.
    Folder,
    /// Also those directly in its subfolders.
    Subfolders,
}

/// Names the running kernel. A file lock is evidence only to processes under the kernel that holds
/// it.
pub(crate) fn kernel_id() -> Option<&'static str> {
    static ID: std::sync::OnceLock<Option<String>> = std::sync::OnceLock::new();
    let read = crate::sys::host::boot_id;
    ID.get_or_init(|| read().map(|boot| blake3::hash(&boot).to_hex()[..16].to_owned()))
        .as_deref()
}
