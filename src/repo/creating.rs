//! Creating a repository.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::announcement::Announcement;
use super::cache::markers;
use super::files::RepoFiles;
use super::key_files::{self, Unlocked};
use super::opening::{self, Found, Opened};
use super::options::OpenOptions;
use super::pulse::Access;
use super::small_files;
use super::traces::{MIN_LEASE, Role};
use crate::crypto::keys::{Secret, random};
use crate::crypto::{Keys, Password};
use crate::error::{Error, ErrorKind, Result};
use crate::format::config::{Config, Encryption, InitOptions};
use crate::format::paths;
use crate::storage::Storage;

/// A creation that was killed holds up the next one for no longer than this.
const LONGEST_LEASE: Duration = Duration::from_secs(60);
/// What a creation that was killed may have left.
const OUR_LEFTOVERS: [&str; 5] = [
    paths::KEYS,
    paths::SPARE,
    paths::RUNNING,
    paths::RETIRED,
    "tmp",
];
/// What systems put in a folder that their user takes for empty, beside hidden files.
const CLUTTER: [&str; 3] = ["lost+found", "Thumbs.db", "desktop.ini"];

/// A fresh master key, and its first key file.
struct FirstKey {
    key: Unlocked,
    file: Vec<u8>,
}

impl FirstKey {
    fn new(password: &Password) -> Result<Self> {
        let master = Secret::new(random()?);
        let (name, file) = key_files::make(&master, password)?;
        Ok(Self {
            key: Unlocked {
                name,
                keys: Keys::new(master),
            },
            file,
        })
    }
}

impl RepoFiles {
    pub fn create(
        storage: Arc<dyn Storage>,
        settings: &InitOptions,
        options: &OpenOptions,
    ) -> Result<Self> {
        let encryption = match options.password {
            Some(_) => Encryption::Encrypted,
            None => Encryption::Plain,
        };
        let config = Config::new(settings, encryption)?;
        // Before anything is written, even an announcement.
        refuse_occupied(&*storage)?;
        let first_key = options.password.as_ref().map(FirstKey::new).transpose()?;

        let _announcement = announce_alone(&storage, options)?;
        // Another creation may have finished since the first look.
        refuse_occupied(&*storage)?;
        remove_leftover_keys(&*storage)?;
        if settings.compatible {
            remove_leftover_mark(&*storage)?;
        }
        make_folder_for_retirements(&*storage)?;
        let file = match &first_key {
            Some(FirstKey { key, file }) => {
                small_files::write(&*storage, &key.name, file)?;
                config.encode(&key.keys)
            }
            None => config.encode(&Keys::plain()),
        };
        write_config(&*storage, &file)?;

        // What was here before says nothing of the new repository.
        if let Some(root) = &options.cache_dir {
            markers::forget_encryption(root, &storage.location());
        }
        let key = first_key.map(|first| first.key);
        Ok(Self::new(
            storage,
            Opened {
                config,
                file: Some(file),
                key,
            },
            options,
        ))
    }

    /// An encrypted repository whose key is never written, so that it ends with this process.
    pub fn ephemeral(
        storage: Arc<dyn Storage>,
        settings: &InitOptions,
        keys: Keys,
        options: &OpenOptions,
    ) -> Result<Self> {
        let config = Config::new(settings, Encryption::Encrypted)?;
        let file = config.encode(&keys);
        write_config(&*storage, &file)?;
        let file = Some(file);
        let key = Some(Unlocked {
            name: String::new(),
            keys,
        });
        Ok(Self::new(storage, Opened { config, file, key }, options))
    }
}

/// Two creations at once would leave one's data under the other's key.
fn announce_alone(storage: &Arc<dyn Storage>, options: &OpenOptions) -> Result<Announcement> {
    let lease = options.lease.clamp(MIN_LEASE, LONGEST_LEASE);
    let access = if options.append_only {
        Access::AppendOnly
    } else {
        Access::Full
    };
    let announcement = Announcement::new(storage, Role::Keeper, &HashSet::new(), lease, access)?;
    if !announcement.peers()?.is_empty() {
        let message = format!(
            "another process is creating a repository at {}",
            storage.location()
        );
        return Err(Error::new(ErrorKind::Refused, message).with_hint("try again in a minute"));
    }
    Ok(announcement)
}

/// Those of a creation that was killed are for another master key.
fn remove_leftover_keys(storage: &dyn Storage) -> Result<()> {
    let names = Vec::from_iter(small_files::list(storage, paths::KEYS)?);
    small_files::remove(storage, &names)
}

/// That of an earlier repository in this place would have the new one upgraded.
fn remove_leftover_mark(storage: &dyn Storage) -> Result<()> {
    if small_files::exists(storage, paths::UPGRADED)? {
        storage.remove(paths::UPGRADED)?;
    }
    Ok(())
}

/// A full disk has no room for a new folder, and pruning needs this one.
fn make_folder_for_retirements(storage: &dyn Storage) -> Result<()> {
    if storage.local_path().is_none() {
        return Ok(());
    }
    let placeholder = format!("{}/.keep", paths::RETIRED);
    storage.write(&placeholder, &[])?;
    storage.remove(&placeholder)
}

/// The repository exists from the moment that its config does, so here the spare goes first.
fn write_config(storage: &dyn Storage, file: &[u8]) -> Result<()> {
    small_files::write_copy(storage, &small_files::spare_of(paths::CONFIG), file)?;
    small_files::write_copy(storage, paths::CONFIG, file)
}

fn refuse_occupied(storage: &dyn Storage) -> Result<()> {
    let location = storage.location();
    if !matches!(opening::find(storage)?, Found::Nothing) {
        let message = format!("there already is a repository at {location}");
        return Err(Error::new(ErrorKind::Refused, message));
    }
    if holds_other_things(storage) || small_files::exists(storage, paths::CONFIG)? {
        let error = Error::new(ErrorKind::Refused, format!("{location} is not empty"));
        return Err(error.with_hint("give the repository a folder of its own"));
    }
    Ok(())
}

/// Only the top level is looked at, since a mistyped path may hold a great deal.
fn holds_other_things(storage: &dyn Storage) -> bool {
    let Some(path) = storage.local_path() else {
        return false;
    };
    let Ok(entries) = std::fs::read_dir(path) else {
        return false;
    };
    let is_expected = |name: &str| {
        name.starts_with('.') || OUR_LEFTOVERS.contains(&name) || CLUTTER.contains(&name)
    };
    entries
        .flatten()
        .any(|entry| !is_expected(&entry.file_name().to_string_lossy()))
}
