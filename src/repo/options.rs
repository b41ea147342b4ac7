//! How this process uses a repository.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::cache::markers;
use crate::crypto::Password;
use crate::observer::{Observer, Silent};
use crate::storage::Storage;

/// How to use a repository in this process.
#[derive(Clone)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Opens an encrypted repository, or encrypts a new one. With one set, a plain repository is
    /// read-only.
    pub password: Option<Password>,
    /// Where the index is kept between runs. Without it, each run reads every pack's trailer.
    pub cache_dir: Option<PathBuf>,
    /// The most bytes of a remote repository's packs to keep in the cache.
    pub cache_size: u64,
    /// How many threads do the work, or 0 for one a core. At most 64 are used.
    pub threads: usize,
    /// Never delete or overwrite anything, for credentials that cannot.
    pub append_only: bool,
    /// How long after its last sign of life other machines take this process for dead: 1 second to
    /// 1 day.
    pub lease: Duration,
    /// Hears of progress and problems, and can stop the work.
    pub observer: Arc<dyn Observer>,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            password: None,
            cache_dir: None,
            cache_size: 1 << 30,
            threads: 0,
            append_only: false,
            lease: Duration::from_secs(600),
            observer: Arc::new(Silent),
        }
    }
}

impl OpenOptions {
    /// Whether the cache has been used for any repository on this storage.
    #[doc(hidden)]
    pub fn has_seen(&self, storage: &dyn Storage) -> bool {
        let Some(root) = &self.cache_dir else {
            return false;
        };
        markers::has_seen(root, &storage.location())
    }
}
