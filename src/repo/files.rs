//! An unlocked repository: its storage, settings and keys, and what this process may do with it.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::announcement::Announcement;
use super::cache::{Cache, markers};
use super::opening::{self, Opened};
use super::options::OpenOptions;
use super::pulse::Access;
use super::traces::{MAX_LEASE, MIN_LEASE, Role};
use crate::chunker::Chunker;
use crate::crypto::{Keys, PackId};
use crate::error::{Error, ErrorKind, Result};
use crate::format::config::Config;
use crate::format::extension::Extension;
use crate::observer::Observer;
use crate::remedy::Remedy;
use crate::storage::{Distance, Storage};

const MAX_THREADS: usize = 64;
/// How many reads are under way at once where each is a round trip.
const REMOTE_READERS: usize = 12;

pub(crate) struct RepoFiles {
    pub storage: Arc<dyn Storage>,
    /// As it was when the repository was opened.
    pub config: Config,
    /// The config as it was last seen. None while both copies are lost, and `config` is a guess.
    pub config_file: Mutex<Option<Vec<u8>>>,
    /// The extensions that both copies name, once they have been looked at.
    pub(super) allowed: RwLock<Option<Vec<Extension>>>,
    pub keys: Keys,
    /// The key file that the password opened.
    pub key_name: Option<String>,
    pub cache: Option<Cache>,
    pub observer: Arc<dyn Observer>,
    pub threads: usize,
    pub append_only: bool,
    /// It is open beside another that needs the memory more, so its caches are kept small.
    pub spares_memory: bool,
    /// A pack has found no room since the last writer began.
    pub was_full: AtomicBool,
    lease: Duration,
    /// A password was given for a plain repository.
    password_unused: bool,
}

impl RepoFiles {
    pub(super) fn new(storage: Arc<dyn Storage>, opened: Opened, options: &OpenOptions) -> Self {
        let cache = open_cache(&*storage, &opened, options);
        let Opened { config, file, key } = opened;
        let key_name = key.as_ref().map(|key| key.name.clone());
        Self {
            storage,
            config_file: Mutex::new(file),
            allowed: RwLock::default(),
            keys: key.map_or_else(Keys::plain, |key| key.keys),
            key_name,
            cache,
            observer: options.observer.clone(),
            threads: thread_count(options),
            append_only: options.append_only,
            spares_memory: false,
            was_full: AtomicBool::new(false),
            lease: options.lease.clamp(MIN_LEASE, MAX_LEASE),
            password_unused: options.password.is_some() && !config.encrypted,
            config,
        }
    }

    pub fn open(storage: Arc<dyn Storage>, options: &OpenOptions) -> Result<Self> {
        let opened = opening::open(&*storage, options)?;
        let repo = Self::new(storage, opened, options);
        if repo.password_unused {
            repo.observer.warn(&Error::invalid(
                "a password is set, but this repository is not encrypted",
            ));
        }
        Ok(repo)
    }

    /// Someone who expects encryption must not have their files written in the clear.
    pub fn check_writable(&self) -> Result<()> {
        if self.password_unused {
            return Err(Error::new(
                ErrorKind::Refused,
                "refusing to write to a plain repository while a password is set",
            )
            .with_hint(
                "unset the password if this repository is meant to be plain; if not, it has been \
                 replaced",
            ));
        }
        Ok(())
    }

    pub fn check_may_delete(&self) -> Result<()> {
        self.check_writable()?;
        if self.append_only {
            return Err(Error::new(
                ErrorKind::Refused,
                "this needs to delete files, which append-only access forbids",
            ));
        }
        Ok(())
    }

    pub fn check_has_config(&self) -> Result<()> {
        if self.config_file.lock().is_none() {
            return Err(
                Error::damaged("nothing can be changed while the config is lost")
                    .with_remedy(Remedy::Repair),
            );
        }
        Ok(())
    }

    pub fn announce(&self, role: Role, seen: &HashSet<PackId>) -> Result<Announcement> {
        self.check_writable()?;
        self.check_has_config()?;
        self.uphold_upgrade()?;
        let access = if self.append_only {
            Access::AppendOnly
        } else {
            Access::Full
        };
        Announcement::new(&self.storage, role, seen, self.lease, access)
    }

    pub fn is_remote(&self) -> bool {
        self.storage.distance() != Distance::Local
    }

    /// How many threads should work on files on disk: some more than there are cores, since they
    /// wait for the disk.
    pub fn workers(&self) -> usize {
        self.threads + (self.threads / 2).min(2)
    }

    /// How many threads should read at once.
    pub fn readers(&self) -> usize {
        if self.is_remote() {
            self.threads.max(REMOTE_READERS)
        } else {
            self.threads
        }
    }

    /// The cache, for copies of files that are slow to fetch.
    pub fn file_cache(&self) -> Option<&Cache> {
        self.cache.as_ref().filter(|_| self.is_remote())
    }

    /// A chunker as this repository uses it: with a secret seed, if it is encrypted.
    pub fn keyed(&self, chunker: &Chunker) -> Chunker {
        self.keys
            .secret("chunker")
            .map_or_else(|| chunker.clone(), |secret| chunker.keyed(&secret))
    }
}

fn open_cache(storage: &dyn Storage, opened: &Opened, options: &OpenOptions) -> Option<Cache> {
    let root = options.cache_dir.as_deref()?;
    // A config that stands in for a lost one has a new id each time, and would leave a cache
    // behind.
    opened.file.as_ref()?;
    let location = storage.location();
    if opened.config.encrypted {
        markers::remember_encryption(root, &location);
    }
    Cache::open(root, &opened.config.id, &location, options.cache_size)
}

fn thread_count(options: &OpenOptions) -> usize {
    let wanted = match options.threads {
        0 => std::thread::available_parallelism().map_or(1, usize::from),
        threads => threads,
    };
    wanted.min(MAX_THREADS)
}
