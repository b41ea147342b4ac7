//! The two copies of the config as the storage has them now, and what they ought to be.
//!
//! The config changes only in an upgrade, which may have happened since the repository was opened.
//! So nothing judges or writes it by what was read then, without looking here first.

use super::files::RepoFiles;
use super::small_files;
use crate::crypto::Keys;
use crate::error::{ErrorKind, Result};
use crate::format::config::Config;
use crate::format::extension::Extension;
use crate::format::paths::{CONFIG, UPGRADED};

/// A config, and its file.
#[derive(Clone)]
pub(super) struct ConfigFile {
    pub config: Config,
    pub bytes: Vec<u8>,
}

impl ConfigFile {
    pub fn of(config: Config, keys: &Keys) -> Self {
        Self {
            bytes: config.encode(keys),
            config,
        }
    }

    pub fn decode(bytes: Vec<u8>) -> Result<Self> {
        Ok(Self {
            config: Config::decode(&bytes)?,
            bytes,
        })
    }

    /// Only one that was written with these keys.
    fn authentic(bytes: &[u8], keys: &Keys) -> Option<Result<Self>> {
        Config::authenticate(bytes, keys).ok()?;
        Some(Self::decode(bytes.to_vec()))
    }
}

/// What is wrong with a copy of the config.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ConfigFault {
    Missing,
    Damaged,
    /// It is the one from before an upgrade. A repair by the first release puts that back.
    PutBack,
    /// It differs from its spare, and without a key nothing tells which of the two is right.
    HasRival,
}

/// One look at both copies.
pub(super) struct ConfigCopies {
    /// The original and the spare, or why they cannot be read.
    stored: [Result<Vec<u8>>; 2],
    /// Those that are this repository's config, from before or after an upgrade.
    own: [Option<Config>; 2],
    /// Whether an upgrade had left its mark before the copies were read.
    was_marked: bool,
    /// What both should be.
    pub rightful: ConfigFile,
}

/// The names of the copies, original first.
pub(super) fn names() -> [String; 2] {
    [CONFIG.to_owned(), small_files::spare_of(CONFIG)]
}

impl ConfigCopies {
    /// `known` is the repository's config as it once was.
    pub fn read(repo: &RepoFiles, known: ConfigFile) -> Result<Self> {
        let upgraded = known.config.upgraded();
        // The mark is written after the original, so it is read before it.
        let was_marked = upgraded.is_some() && small_files::exists(&*repo.storage, UPGRADED)?;
        let stored = small_files::read_both(&*repo.storage, CONFIG)?;
        let mut own = [None, None];
        let mut rightful = match &upgraded {
            Some(upgraded) if was_marked => ConfigFile::of(upgraded.clone(), &repo.keys),
            _ => known.clone(),
        };
        for (copy, own) in stored.iter().zip(&mut own) {
            let Ok(bytes) = copy else { continue };
            match ConfigFile::authentic(bytes, &repo.keys) {
                _ if *bytes == known.bytes => *own = Some(known.config.clone()),
                Some(Ok(file)) if upgraded.as_ref() == Some(&file.config) => {
                    *own = Some(file.config.clone());
                    rightful = file;
                }
                Some(Ok(file)) if file.config.upgraded().as_ref() == Some(&known.config) => {
                    *own = Some(file.config);
                }
                // A later release has upgraded it further, and this one must leave it alone.
                Some(Err(error)) if error.is(ErrorKind::Unsupported) => return Err(error),
                _ => {}
            }
        }
        // It was opened after the upgrade, so the upgrade had begun.
        let was_marked = was_marked || known.config.upgraded;
        Ok(Self {
            stored,
            own,
            was_marked,
            rightful,
        })
    }

    /// The extensions that both copies name.
    pub fn agreed(&self) -> Vec<Extension> {
        let is_agreed = |extension: &Extension| {
            let names_it = |own: &Option<Config>| own.as_ref().is_some_and(|c| c.names(*extension));
            self.own.iter().all(names_it)
        };
        Extension::ALL.into_iter().filter(is_agreed).collect()
    }

    /// For each copy, whether it is as it should be.
    pub fn are_right(&self) -> [bool; 2] {
        let is_right = |copy: &Result<_>| copy.as_ref().ok() == Some(&self.rightful.bytes);
        self.stored.each_ref().map(is_right)
    }

    /// For each copy, whether it is sound, but lacks an upgrade that has begun.
    pub fn are_outdated(&self) -> [bool; 2] {
        let is_outdated =
            |own: &Option<Config>| own.as_ref().is_some_and(|own| *own != self.rightful.config);
        self.own.each_ref().map(is_outdated)
    }

    pub fn has_own_copy(&self) -> bool {
        self.own.iter().any(Option::is_some)
    }

    /// Whether the copies differ, and either could be the right one. Only a key can tell.
    pub fn are_rivals(&self) -> bool {
        let [Ok(original), Ok(spare)] = &self.stored else {
            return false;
        };
        let plain = |file| Config::decode(file).ok().filter(|config| !config.encrypted);
        let (Some(first), Some(second)) = (plain(original), plain(spare)) else {
            return false;
        };
        let are_related = first.upgraded().as_ref() == Some(&second)
            || second.upgraded().as_ref() == Some(&first);
        original != spare && !are_related
    }

    /// The copies that are wrong, by name. An upgrade that is under way or was cut short is no
    /// fault.
    pub fn faults(&self) -> Vec<(String, ConfigFault)> {
        if self.are_rivals() {
            return vec![(CONFIG.to_owned(), ConfigFault::HasRival)];
        }
        let (are_right, are_outdated) = (self.are_right(), self.are_outdated());
        let fault = |(index, name): (usize, String)| {
            let fault = match &self.stored[index] {
                Ok(_) if are_right[index] => return None,
                Ok(_) if are_outdated[index] => {
                    (name == CONFIG && self.was_marked).then_some(ConfigFault::PutBack)?
                }
                Err(error) if error.is(ErrorKind::NotFound) => ConfigFault::Missing,
                _ => ConfigFault::Damaged,
            };
            Some((name, fault))
        };
        names().into_iter().enumerate().filter_map(fault).collect()
    }
}
