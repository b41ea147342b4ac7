//! Rate limits around any storage.
//!
//! From outside, only whole calls can be spaced out. That suits a disk, but a pack would still fill
//! a slow link for seconds on end, so the network back ends apply the same [`Pace`] to each piece
//! of a transfer instead.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::pace::{Cancel, Pace};
use super::{Distance, Hold, Listed, Reach, Storage, StorageOptions};
use crate::error::Result;

#[derive(Clone)]
pub(super) struct Throttled {
    inner: Arc<dyn Storage>,
    upload: Arc<Pace>,
    download: Arc<Pace>,
    cancel: Cancel,
}

impl Throttled {
    pub fn new(inner: Arc<dyn Storage>, options: &StorageOptions) -> Self {
        Self {
            inner,
            upload: Arc::new(Pace::new(options.upload_limit)),
            download: Arc::new(Pace::new(options.download_limit)),
            cancel: Cancel::new(options),
        }
    }
}

impl Storage for Throttled {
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

    fn tied(&self) -> Option<Arc<dyn Storage>> {
        Some(Arc::new(Self {
            inner: self.inner.tied()?,
            ..self.clone()
        }))
    }

    fn distance(&self) -> Distance {
        self.inner.distance()
    }

    fn local_path(&self) -> Option<&Path> {
        self.inner.local_path()
    }
}
