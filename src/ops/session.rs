//! A writer's side of pruning without locks: announcing itself, and committing only what is safely stored.

use std::collections::HashSet;
use std::sync::Arc;

use super::repack::rescue;
use super::reserve;
use super::survey::{ATTEMPTS, Survey, too_busy};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Reach;
use crate::store::running::{Announcement, Role};
use crate::store::{Store, Vault, spared};
use crate::tree::{Snapshot, records};

pub(crate) struct Session {
    announcement: Announcement,
    pub store: Arc<Store>,
    /// How much damage was known when the current tree was begun.
    damage_known: usize,
}

fn announce(vault: &Vault) -> Result<Announcement> {
    let seen: HashSet<_> = vault.list_retired()?;
    vault.announce(Role::Writer, &seen)
}

impl Session {
    /// Announces first and then lists the packs, so that any later retirement waits for this writer.
    pub fn begin(vault: &Arc<Vault>) -> Result<Self> {
        let announcement = announce(vault)?;
        // A record that a killed run left may be why this one finds nothing to do.
        vault.storage.sync(records::FOLDER, Reach::Folder)?;
        Ok(Self { announcement, store: Store::open(vault)?, damage_known: 0 })
    }

    /// Commits a snapshot whose chunks have all been written or looked up in this session, and gives the size
    /// of its record. `None` means that some have been lost since, and that nothing was committed.
    pub fn commit(&mut self, snapshot: &Snapshot) -> Result<Option<u64>> {
        let found_damage = self.store.damage_found() > self.damage_known;
        let (file, bytes) = records::encode(&self.store.vault, snapshot)?;
        let committed = self.commit_checking(snapshot, &file, &bytes, found_damage, false);
        self.damage_known = self.store.damage_found();
        if !committed? {
            return Ok(None);
        }
        reserve::keep(&self.store);
        Ok(Some(2 * bytes.len() as u64))
    }

    /// Commits a new revision of a snapshot whose files so far are `old_files`, and gives the new one's name.
    pub fn revise(&mut self, snapshot: &Snapshot, old_files: &[String]) -> Result<String> {
        let vault = self.store.vault.clone();
        // The old revision protects its chunks only while it lasts. But one that is hurt can still be revised.
        let is_whole = self.secure(snapshot)?;
        let (file, bytes) = records::encode(&vault, snapshot)?;
        let mut old_stands = false;
        for old in old_files.last().into_iter().flat_map(|old| [old.clone(), spared::spare_of(old)]) {
            old_stands = old_stands || spared::exists(&*vault.storage, &old)?;
        }
        if !self.commit_checking(snapshot, &file, &bytes, !old_stands, !is_whole && old_stands)? {
            let message = format!("snapshot {} has been pruned meanwhile", snapshot.id.short());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(file)
    }

    /// Removes snapshot files that a commit has superseded.
    pub fn remove(&self, files: &[String]) -> Result<()> {
        self.announcement.covering(|| spared::remove(&*self.store.vault.storage, files))
    }

    /// Says whether the snapshot is committed. If it turns out hurt, its file is taken back, unless it was hurt
    /// all along: that file may be its only one by now.
    fn commit_checking(
        &mut self,
        snapshot: &Snapshot,
        file: &str,
        bytes: &[u8],
        mut in_doubt: bool,
        was_hurt: bool,
    ) -> Result<bool> {
        let vault = self.store.vault.clone();
        let mut written = false;
        for _ in 0..ATTEMPTS {
            if in_doubt && !self.secure(snapshot)? && !was_hurt {
                if written {
                    self.remove(&[file.to_owned()])?;
                }
                return Ok(false);
            }
            if !written {
                vault.observer.check_cancelled()?;
            }
            if !written && self.announcement.renew()? {
                // Packs are durable by now, so the snapshot may refer to them.
                self.announcement.covering(|| spared::write(&*vault.storage, file, bytes))?;
                written = true;
            }
            // A pruner that takes this writer for dead from here on will see the snapshot.
            if written && self.announcement.stands()? {
                return Ok(true);
            }
            self.announcement = announce(&vault)?;
            self.store.refresh()?;
            in_doubt = true;
        }
        Err(Error::new(ErrorKind::Unavailable, "a prune elsewhere keeps taking this process for dead")
            .with_hint("check that the storage's clock is steady, and run the command again"))
    }

    /// Copies what the snapshot needs out of retired packs. Says whether all of it could be had.
    fn secure(&self, snapshot: &Snapshot) -> Result<bool> {
        for _ in 0..ATTEMPTS {
            let stamp = self.store.stamp();
            let mut survey = Survey::new(&self.store);
            survey.visit(snapshot)?;
            let rescued = rescue(&survey)?;
            if !survey.hurt.is_empty() {
                // A listing made while a prune moved a chunk may have missed both copies.
                self.store.refresh()?;
            }
            if stamp == self.store.stamp() {
                return Ok(rescued.is_some() && survey.hurt.is_empty());
            }
        }
        Err(too_busy())
    }
}
