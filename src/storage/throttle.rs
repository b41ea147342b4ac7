//! Rate limits around any storage.
//!
//! From outside, only whole calls can be spaced out. That suits a disk, but a pack would still fill a slow link
//! for seconds on end, so the network back ends apply the same [`Pace`] to each piece of a transfer instead.

use std::path::Path;
use std::time::Duration;

use super::pace::{Cancel, Pace};
use super::{Distance, Hold, Listed, Reach, Storage, StorageOptions};
use crate::error::Result;

pub(super) struct Throttled<S> {
    inner: S,
    upload: Pace,
    download: Pace,
    cancel: Cancel,
}

impl<S> Throttled<S> {
    pub fn new(inner: S, options: &StorageOptions) -> Self {
        Self {
            inner,
            upload: Pace::new(options.upload_limit),
            download: Pace::new(options.download_limit),
            cancel: Cancel::new(options),
        }
    }
}

impl<S: Storage> Storage for Throttled<S> {
    fn location(&self) -> String {
        self.inner.location()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.inner.list(folder)
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let bytes = self.inner.read(name, offset, length)?;
        self.download.wait(bytes.len(), &self.cancel)?;
        Ok(bytes)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.upload.wait(bytes.len(), &self.cancel)?;
        self.inner.write(name, bytes)
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.inner.remove(name)
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        self.inner.sync(folder, reach)
    }

    fn write_held(&self, name: &str, bytes: &[u8]) -> Result<Option<Hold>> {
        self.upload.wait(bytes.len(), &self.cancel)?;
        self.inner.write_held(name, bytes)
    }

    fn is_held(&self, name: &str) -> Option<bool> {
        self.inner.is_held(name)
    }

    fn remove_leftovers(&self) -> Result<()> {
        self.inner.remove_leftovers()
    }

    fn lock_scope(&self) -> Option<String> {
        self.inner.lock_scope()
    }

    fn listing_lag(&self) -> Duration {
        self.inner.listing_lag()
    }

    fn distance(&self) -> Distance {
        self.inner.distance()
    }

    fn local_path(&self) -> Option<&Path> {
        self.inner.local_path()
    }
}
