//! The passwords of an encrypted repository. Each has a key file of its own, which wraps the one
//! master key.

use std::collections::HashSet;

use jiff::Timestamp;

use crate::crypto::Password;
use crate::crypto::key_file::KeyFile;
use crate::crypto::keys::Secret;
use crate::error::{Error, ErrorKind, Result, unless_lost};
use crate::format::paths;
use crate::remedy::Remedy;
use crate::repo::announcement::Role;
use crate::repo::key_files::{self, MAX_KEYS};
use crate::repo::small_files;
use crate::repository::Repository;
use crate::storage::Reach;
use crate::text::quoted;

/// Well short of what opening accepts, so that keys which are added at the same time lock nobody
/// out.
const ENOUGH_KEYS: usize = MAX_KEYS / 2;

/// One password's key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyInfo {
    /// Its id.
    pub id: String,
    /// When it was added, unless its file is damaged.
    pub created: Option<Timestamp>,
    /// Whether it is the one that opened the repository.
    pub is_current: bool,
}

fn id_of(name: &str) -> String {
    paths::within(paths::KEYS, name).unwrap_or(name).to_owned()
}

impl Repository {
    fn master(&self) -> Result<&Secret> {
        self.repo.keys.master().ok_or_else(|| {
            Error::invalid("the repository is not encrypted, so it has no keys")
                .with_remedy(Remedy::InitEncrypted)
        })
    }

    /// Lists the keys, oldest first.
    pub fn keys(&self) -> Result<Vec<KeyInfo>> {
        self.master()?;
        let mut keys = Vec::new();
        for name in small_files::list(&*self.repo.storage, paths::KEYS)? {
            let key = small_files::read(&*self.repo.storage, &name)
                .and_then(|file| KeyFile::decode(&file.bytes));
            let created = unless_lost(key)?.map(|key| key.created);
            keys.push(KeyInfo {
                id: id_of(&name),
                created,
                is_current: self.repo.key_name.as_ref() == Some(&name),
            });
        }
        keys.sort_by_key(|key| key.created);
        Ok(keys)
    }

    /// Lets another password open the repository, and gives its key's id.
    pub fn add_key(&self, password: &Password) -> Result<String> {
        let (master, storage) = (self.master()?, &*self.repo.storage);
        if small_files::list(storage, paths::KEYS)?.len() >= ENOUGH_KEYS {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("a repository has at most {ENOUGH_KEYS} keys"),
            )
            .with_hint("remove one first"));
        }
        let (name, file) = key_files::make(master, password)?;
        self.repo
            .announce(Role::Keeper, &HashSet::new())?
            .covering(|| small_files::write(storage, &name, &file))?;
        Ok(id_of(&name))
    }

    /// Removes the key whose id starts with `prefix`, and gives its id. The one in use cannot be
    /// removed.
    pub fn remove_key(&self, prefix: &str) -> Result<String> {
        let mut matching = self.keys()?;
        matching.retain(|key| key.id.starts_with(prefix) && !prefix.is_empty());
        let unclear = |kind, what: &str| {
            Err(
                Error::new(kind, format!("{what} starts with {}", quoted(prefix)))
                    .with_remedy(Remedy::ListKeys),
            )
        };
        match &matching[..] {
            [] => unclear(ErrorKind::NotFound, "no key"),
            [key] if key.is_current => {
                Err(Error::new(ErrorKind::Refused, "that key is the one in use")
                    .with_hint("open the repository with another password to remove it"))
            }
            [key] => self
                .replace_key(
                    &paths::key_file(&key.id),
                    self.repo.key_name.as_deref().unwrap_or_default(),
                )
                .map(|()| key.id.clone()),
            _ => unclear(ErrorKind::Invalid, "more than one key"),
        }
    }

    /// Replaces the password in use, and gives the new key's id. The master key stays the same.
    pub fn change_password(&self, password: &Password) -> Result<String> {
        self.repo.check_may_delete()?;
        let id = self.add_key(password)?;
        self.replace_key(
            self.repo.key_name.as_deref().unwrap_or_default(),
            &paths::key_file(&id),
        )?;
        Ok(id)
    }

    /// Removes one key, provided that another stays and can be read.
    fn replace_key(&self, going: &str, staying: &str) -> Result<()> {
        self.repo.check_may_delete()?;
        let storage = &*self.repo.storage;
        let announcement = self.repo.announce(Role::KeyRemover, &HashSet::new())?;
        // Two who removed each other's keys at once would leave none.
        if announcement
            .peers()?
            .iter()
            .any(|peer| peer.role == Role::KeyRemover)
        {
            return Err(
                Error::new(ErrorKind::Refused, "another process is removing a key")
                    .with_hint("try again later"),
            );
        }
        small_files::read(storage, staying)
            .map_err(|error| error.context("the key that would remain cannot be read"))?;
        // It may be a killed run's, and not yet durable.
        storage.sync(paths::KEYS, Reach::Folder)?;
        let removed = unless_lost(small_files::read(storage, going))?.map(|file| file.bytes);
        let taken_for_dead = || {
            Error::new(
                ErrorKind::Unavailable,
                "this process was taken for dead, so the key was not removed",
            )
            .with_hint("run the command again")
        };
        if !announcement.renew()? {
            return Err(taken_for_dead());
        }
        announcement.covering(|| {
            small_files::remove(storage, &[going.to_owned()])?;
            // If this process slept just now, another may be removing the key that was to stay.
            let stands = announcement.stands();
            let Some(file) = removed.filter(|_| !matches!(stands, Ok(true))) else {
                return Ok(());
            };
            // In doubt too, the key is put back.
            small_files::write(storage, going, &file)?;
            stands?;
            Err(taken_for_dead())
        })
    }
}
