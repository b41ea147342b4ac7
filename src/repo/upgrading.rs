//! Changing the config: an upgrade, finishing one that was cut short or undone, and mending.
//!
//! The order of writes is the original, the fence, the mark, and last the spare:
//!
//! - The original shuts out every process of the first release that has yet to read it. Before it
//!   nothing has changed, so that release either works as ever or is refused.
//! - The fence keeps those that have read it from deleting packs. They take it for the announcement
//!   of a writer that has seen no retirement. It lapses after a day, so every writer renews it.
//! - The mark shows that the old config is out of date, if a repair by that release puts it back.
//! - The spare lets extensions be written.

use super::config_copies::{self, ConfigCopies, ConfigFault, ConfigFile};
use super::files::RepoFiles;
use super::small_files;
use crate::error::{Error, ErrorKind, Result};
use crate::format::config::Config;
use crate::format::extension::Extension;
use crate::format::paths::{self, CONFIG, FENCE, UPGRADED};
use crate::remedy::Remedy;
use crate::storage::Reach;

/// What a repair did about the config, by the names of its copies.
#[derive(Default)]
pub(crate) struct MendedConfig {
    pub mended: Vec<String>,
    pub remaining: Vec<String>,
}

impl RepoFiles {
    /// Whether this may be written, which it may once both copies of the config name it. Whatever
    /// is there is read in any case.
    pub fn allows(&self, extension: Extension) -> bool {
        if self.allowed.read().is_none() && self.look_at_config().is_err() {
            // Going without is always safe. A writer looks again when it announces itself.
            self.allowed.write().get_or_insert_default();
        }
        let allowed = self.allowed.read();
        allowed.iter().flatten().any(|known| *known == extension)
    }

    /// Whether the config, as it was last seen, lets the first release in.
    pub fn is_compatible(&self) -> bool {
        let known = self.known_config();
        known.is_ok_and(|known| known.config.requires.is_empty())
    }

    /// The config as it was last seen, or the guess that stands in for a lost one.
    fn known_config(&self) -> Result<ConfigFile> {
        match self.config_file.lock().clone() {
            Some(bytes) => ConfigFile::decode(bytes),
            None => Ok(ConfigFile::of(self.config.clone(), &self.keys)),
        }
    }

    fn look_at_config(&self) -> Result<ConfigCopies> {
        let copies = ConfigCopies::read(self, self.known_config()?)?;
        if let Some(file) = &mut *self.config_file.lock() {
            file.clone_from(&copies.rightful.bytes);
        }
        *self.allowed.write() = Some(copies.agreed());
        Ok(copies)
    }

    /// The copies of the config that are wrong, by name.
    pub fn config_faults(&self) -> Result<Vec<(String, ConfigFault)>> {
        Ok(self.look_at_config()?.faults())
    }

    /// The extensions that an upgrade would allow. It fails where an upgrade would be refused.
    pub fn plan_upgrade(&self) -> Result<Vec<Extension>> {
        self.check_writable()?;
        self.check_has_config()?;
        let copies = self.look_at_config()?;
        if copies.are_rivals() || !copies.has_own_copy() {
            let message = "the config is damaged, or is another repository's";
            return Err(Error::damaged(message).with_remedy(Remedy::Check));
        }
        let agreed = copies.agreed();
        let mut lacking = Extension::ALL.to_vec();
        lacking.retain(|extension| !agreed.contains(extension));
        Ok(lacking)
    }

    /// Allows every extension, and gives those that were not allowed before.
    pub fn upgrade(&self) -> Result<Vec<Extension>> {
        let lacking = self.plan_upgrade()?;
        if lacking.is_empty() {
            // It may be a killed run's work, and not yet durable.
            self.storage.sync(paths::SPARE, Reach::Folder)?;
            return Ok(lacking);
        }
        if self.append_only {
            let message = "an upgrade replaces the config, which append-only access forbids";
            return Err(Error::new(ErrorKind::Refused, message));
        }
        self.observer.check_cancelled()?;
        let known = self.known_config()?;
        let upgraded = known.config.upgraded();
        let target = upgraded.map_or(known, |config| ConfigFile::of(config, &self.keys));
        self.write_config(&ConfigCopies::read(self, target)?)?;
        if self.look_at_config()?.agreed() != Extension::ALL {
            let message = "another process has changed the config meanwhile";
            let error = Error::new(ErrorKind::Unavailable, message);
            return Err(error.with_hint("run the command again"));
        }
        Ok(lacking)
    }

    /// Makes both copies what they should be, and gives the names of those that were not.
    fn write_config(&self, copies: &ConfigCopies) -> Result<Vec<String>> {
        let (storage, file) = (&*self.storage, &copies.rightful);
        let mut written = Vec::new();
        for (name, is_right) in config_copies::names().into_iter().zip(copies.are_right()) {
            if !is_right {
                storage.write(&name, &file.bytes)?;
                written.push(name.clone());
            }
            // Also if it was right, since a killed run may have written it.
            storage.sync(paths::folder_of(&name), Reach::Folder)?;
            if name == CONFIG && file.config.upgraded {
                small_files::write_copy(storage, FENCE, &[])?;
                small_files::write_copy(storage, UPGRADED, &[])?;
            }
        }
        *self.config_file.lock() = Some(file.bytes.clone());
        Ok(written)
    }

    /// What a process does before it changes anything: it learns what it may write, and keeps an
    /// upgrade in force.
    pub(super) fn uphold_upgrade(&self) -> Result<()> {
        let copies = self.look_at_config()?;
        if !copies.rightful.config.upgraded {
            return Ok(());
        }
        if copies
            .faults()
            .contains(&(CONFIG.to_owned(), ConfigFault::PutBack))
        {
            let warning = Error::damaged("the config from before the upgrade had been put back");
            let hint = "make sure that no machine still runs the program's first release";
            self.observer.warn(&warning.with_hint(hint));
        }
        // What allows the extensions must outlast whatever is written with them.
        self.storage.sync(paths::SPARE, Reach::Folder)?;
        if self.append_only {
            return Ok(());
        }
        let upheld = if copies.are_outdated().contains(&true) && !copies.are_rivals() {
            self.write_config(&copies)
                .and_then(|_| self.look_at_config().map(drop))
        } else {
            self.storage.write(FENCE, &[])
        };
        match upheld {
            // A prune must work on a full disk, and a snapshot where files can only be added.
            Err(error) if matches!(error.kind(), ErrorKind::NoSpace | ErrorKind::Denied) => Ok(()),
            other => other,
        }
    }

    /// Makes both copies sound. If both are lost, the config of `file_copy`, a copy of the
    /// repository's files, serves, or else the guess.
    pub fn mend_config(&self, file_copy: Option<&Self>) -> Result<MendedConfig> {
        let is_lost = self.config_file.lock().is_none();
        let borrowed = file_copy
            .filter(|_| is_lost)
            .and_then(|other| other.config_file.lock().clone())
            .filter(|file| Config::authenticate(file, &self.keys).is_ok());
        let known = borrowed.map_or_else(|| self.known_config(), ConfigFile::decode)?;
        let copies = ConfigCopies::read(self, known)?;
        let mut outcome = MendedConfig::default();
        if copies.are_rivals() {
            outcome.remaining.push(CONFIG.to_owned());
        } else if is_lost || copies.are_right().contains(&false) {
            // If this undoes an upgrade that has run since the look, announcing finishes it again.
            outcome.mended = self.write_config(&copies)?;
        }
        Ok(outcome)
    }
}
