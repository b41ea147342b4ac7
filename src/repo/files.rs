//! An unlocked repository: its storage, settings and keys. Creating one and opening one.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::announcement::{Announcement, MAX_LEASE, Role};
use super::cache::Cache;
use super::opening::{Found, Opened};
use super::{cache, opening, small_files};
use crate::chunker::Chunker;
use crate::crypto::key_file::KeyFile;
use crate::crypto::keys::{Secret, random};
use crate::crypto::{Keys, PackId, Password};
use crate::error::{Error, ErrorKind, Result};
use crate::format::config;
use crate::format::config::Config;
use crate::observer::{Observer, Silent};
use crate::remedy::Remedy;
use crate::storage::{Distance, Storage};

const MAX_THREADS: usize = 64;
/// How many reads are under way at once where each is a round trip.
const REMOTE_READERS: usize = 12;

/// How to use a repository in this process.
#[derive(Clone)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Opens an encrypted repository, or encrypts a new one. With one set, a plain repository is read-only.
    pub password: Option<Password>,
    /// Where the index is kept between runs. Without it, each run reads every pack's trailer.
    pub cache_dir: Option<PathBuf>,
    /// The most bytes of a remote repository's packs to keep in the cache.
    pub cache_size: u64,
    /// How many threads do the work, or 0 for one a core. At most 64 are used.
    pub threads: usize,
    /// Never delete or overwrite anything, for credentials that cannot.
    pub append_only: bool,
    /// How long after its last sign of life other machines take this process for dead: 1 second to 1 day.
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

/// The lasting settings of a new repository.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InitOptions {
    /// The chunker for snapshots that name none.
    pub chunker: Chunker,
    /// The zstd level, from -7 to 22; 0 stores everything raw.
    pub compression: i32,
    /// Parity as a percentage of each pack; 0 for none.
    pub parity: u8,
    /// About how long a pack is: 4 KiB to 64 MiB.
    pub pack_size: usize,
}

impl Default for InitOptions {
    fn default() -> Self {
        Self { chunker: Chunker::default(), compression: 3, parity: 0, pack_size: 16 << 20 }
    }
}

pub(crate) struct RepoFiles {
    pub storage: Arc<dyn Storage>,
    pub config: Config,
    /// The copy of the config that was accepted. None while both are lost, and `config` is a guess.
    pub config_file: Mutex<Option<Vec<u8>>>,
    pub keys: Keys,
    /// The key file that the password opened.
    pub key_name: Option<String>,
    pub cache: Option<Cache>,
    pub observer: Arc<dyn Observer>,
    pub threads: usize,
    pub append_only: bool,
    /// A pack has found no room since the last writer began.
    pub was_full: AtomicBool,
    lease: Duration,
    /// A password was given for a plain repository.
    password_unused: bool,
}

impl RepoFiles {
    fn new(storage: Arc<dyn Storage>, Opened { config, file, key }: Opened, options: &OpenOptions) -> Self {
        let (key_name, keys) = key.map_or((None, Keys::plain()), |(name, keys)| (Some(name), keys));
        let location = storage.location();
        // A config that stands in for a lost one has a new id each time, and would leave a cache behind.
        let root = options.cache_dir.as_deref().filter(|_| file.is_some());
        if let Some(root) = root.filter(|_| config.encrypted) {
            cache::remember_encryption(root, &location);
        }
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        Self {
            cache: root.and_then(|root| Cache::open(root, &config.id, &location, options.cache_size)),
            observer: options.observer.clone(),
            threads: if options.threads == 0 { cores() } else { options.threads }.min(MAX_THREADS),
            append_only: options.append_only,
            was_full: AtomicBool::new(false),
            lease: options.lease.clamp(Duration::from_secs(1), MAX_LEASE),
            password_unused: options.password.is_some() && !config.encrypted,
            config_file: Mutex::new(file),
            storage,
            config,
            keys,
            key_name,
        }
    }

    /// An encrypted repository whose config and key are never written, so that it ends with this process.
    pub fn ephemeral(
        storage: Arc<dyn Storage>,
        settings: &InitOptions,
        keys: Keys,
        options: &OpenOptions,
    ) -> Result<Self> {
        let config = Config::new(settings, true)?;
        let file = Some(config.encode(&keys));
        Ok(Self::new(storage, Opened { config, file, key: Some((String::new(), keys)) }, options))
    }

    pub fn create(storage: Arc<dyn Storage>, settings: &InitOptions, options: &OpenOptions) -> Result<Self> {
        let config = Config::new(settings, options.password.is_some())?;
        refuse_occupied(&*storage)?;
        let master = Secret::new(random()?);
        let key = options.password.as_ref().map(|password| KeyFile::create(&master, password)).transpose()?;
        let keys = if config.encrypted { Keys::new(master) } else { Keys::plain() };

        // Two creations at once would leave one's data under the other's key.
        let lease = options.lease.clamp(Duration::from_secs(1), Duration::from_secs(60));
        let announcement =
            Announcement::new(&storage, Role::Keeper, &HashSet::new(), lease, options.append_only)?;
        if !announcement.peers()?.is_empty() {
            let message = format!("another process is creating a repository at {}", storage.location());
            return Err(Error::new(ErrorKind::Refused, message).with_hint("try again in a minute"));
        }
        refuse_occupied(&*storage)?;
        small_files::remove(&*storage, &Vec::from_iter(small_files::list(&*storage, "keys")?))?;
        if storage.local_path().is_some() {
            // A full disk has no room for a new folder, and pruning needs this one.
            storage.write("retired/.keep", &[])?;
            storage.remove("retired/.keep")?;
        }
        if let Some((name, file)) = &key {
            small_files::write(&*storage, name, file)?;
        }
        let file = config.encode(&keys);
        small_files::write_copy(&*storage, &small_files::spare_of(config::FILE), &file)?;
        small_files::write_copy(&*storage, config::FILE, &file)?;
        if let Some(root) = &options.cache_dir {
            let _ = std::fs::remove_file(cache::encryption_marker(root, &storage.location()));
        }
        let key = key.map(|(name, _)| (name, keys));
        Ok(Self::new(storage, Opened { config, file: Some(file), key }, options))
    }

    pub fn open(storage: Arc<dyn Storage>, options: &OpenOptions) -> Result<Self> {
        let opened = opening::open(&*storage, options)?;
        let repo = Self::new(storage, opened, options);
        if repo.password_unused {
            repo.observer.warn(&Error::invalid("a password is set, but this repository is not encrypted"));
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
                "unset the password if this repository is meant to be plain; if not, it has been replaced",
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
                Error::damaged("nothing can be changed while the config is lost").with_remedy(Remedy::Repair)
            );
        }
        Ok(())
    }

    pub fn announce(&self, role: Role, seen: &HashSet<PackId>) -> Result<Announcement> {
        self.check_writable()?;
        self.check_has_config()?;
        Announcement::new(&self.storage, role, seen, self.lease, self.append_only)
    }

    pub fn is_remote(&self) -> bool {
        self.storage.distance() != Distance::Local
    }

    /// How many threads should work on live files: some more than there are cores, since they wait for the disk.
    pub fn workers(&self) -> usize {
        self.threads + (self.threads / 2).min(2)
    }

    /// How many threads should read at once.
    pub fn readers(&self) -> usize {
        if self.is_remote() { self.threads.max(REMOTE_READERS) } else { self.threads }
    }

    /// The cache, for copies of files that are slow to fetch.
    pub fn file_cache(&self) -> Option<&Cache> {
        self.cache.as_ref().filter(|_| self.is_remote())
    }

    /// A chunker as this repository uses it: with a secret seed, if it is encrypted.
    pub fn keyed(&self, chunker: &Chunker) -> Chunker {
        self.keys.secret("chunker").map_or_else(|| chunker.clone(), |secret| chunker.keyed(&secret))
    }
}

fn refuse_occupied(storage: &dyn Storage) -> Result<()> {
    let location = storage.location();
    if !matches!(opening::find(storage)?, Found::Nothing) {
        return Err(Error::new(ErrorKind::Refused, format!("there already is a repository at {location}")));
    }
    // Only the top level is looked at, since a mistyped path may hold a great deal.
    let expected = ["keys", "spare", "running", "retired", "tmp", "lost+found", "Thumbs.db", "desktop.ini"];
    let entries =
        storage.local_path().and_then(|path| std::fs::read_dir(path).ok()).into_iter().flatten().flatten();
    let mut names = entries.map(|entry| entry.file_name().to_string_lossy().into_owned());
    if names.any(|name| !name.starts_with('.') && !expected.contains(&&name[..]))
        || small_files::exists(storage, config::FILE)?
    {
        return Err(Error::new(ErrorKind::Refused, format!("{location} is not empty"))
            .with_hint("give the repository a folder of its own"));
    }
    Ok(())
}
