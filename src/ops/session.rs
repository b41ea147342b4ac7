//! A writer's side of pruning without locks: announcing itself, and committing only what is safely stored.

use std::collections::HashSet;
use std::sync::Arc;

use super::repack::rescue;
use super::survey::{ATTEMPTS, Survey};
use crate::error::{Error, ErrorKind, Result};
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
        Ok(Self { announcement: announce(vault)?, store: Store::open(vault)?, damage_known: 0 })
    }

    /// Commits a snapshot whose chunks have all been written or looked up in this session, and gives the size
    /// of its record. `None` means that some have been lost since, and that nothing was committed.
    pub fn commit(&mut self, snapshot: &Snapshot) -> Result<Option<u64>> {
        let found_damage = self.store.damage_found() > self.damage_known;
        let committed = self.commit_checking(snapshot, found_damage);
        self.damage_known = self.store.damage_found();
        committed
    }

    /// Commits a new revision of a snapshot, and removes the files of the old ones.
    pub fn revise(&mut self, snapshot: &Snapshot, old_files: &[String]) -> Result<()> {
        let vault = self.store.vault.clone();
        // The old revision protects its chunks only while it lasts. But one that is hurt can still be revised.
        if self.store.packs().iter().any(|pack| pack.is_retired()) {
            self.secure(snapshot)?;
        }
        let old_stands = old_files.last().map_or(Ok(false), |file| spared::exists(&*vault.storage, file))?;
        if self.commit_checking(snapshot, !old_stands)?.is_none() {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("snapshot {} has been pruned meanwhile", snapshot.id.short()),
            ));
        }
        self.remove(old_files)
    }

    /// Removes snapshot files that a commit has superseded.
    pub fn remove(&self, files: &[String]) -> Result<()> {
        self.announcement.covering(|| spared::remove(&*self.store.vault.storage, files))
    }

    fn commit_checking(&mut self, snapshot: &Snapshot, mut in_doubt: bool) -> Result<Option<u64>> {
        let vault = self.store.vault.clone();
        let (file, bytes) = records::encode(&vault, snapshot)?;
        let mut written = false;
        for _ in 0..ATTEMPTS {
            if in_doubt && !self.secure(snapshot)? {
                if written {
                    self.remove(&[file])?;
                }
                return Ok(None);
            }
            if !written {
                vault.observer.check_cancelled()?;
            }
            if !written && self.announcement.renew()? {
                // Packs are durable by now, so the snapshot may refer to them.
                self.announcement.covering(|| spared::write(&*vault.storage, &file, &bytes))?;
                written = true;
            }
            // A pruner that takes this writer for dead from here on will see the snapshot.
            if written && self.announcement.stands()? {
                return Ok(Some(2 * bytes.len() as u64));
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
            if stamp == self.store.stamp() {
                return Ok(rescued.is_some() && survey.hurt.is_empty());
            }
        }
        Ok(false)
    }
}
