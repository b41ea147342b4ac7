//! A writer's side of pruning without locks: announcing itself, and committing only what is safely stored.

use std::sync::Arc;

use super::repack::rescue;
use super::reserve;
use super::retry::{ATTEMPTS, too_busy};
use super::survey::Survey;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::Reach;
use crate::store::running::{Announcement, Role};
use crate::store::{Store, Vault, spared};
use crate::tree::{Snapshot, records};

/// Whether everything that a snapshot needs is in packs that no pruner may delete.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Footing {
    /// It was written or looked up under the announcement that still stands.
    Firm,
    /// A pack may have been lost, so it has to be looked up again.
    Doubtful,
}

/// What to do with a snapshot that turns out to be hurt.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfHurt {
    TakeBack,
    /// It was hurt all along, and the new record may be its only one by now.
    Keep,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    Sound,
    Hurt,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Commit {
    Made,
    TakenBack,
}

/// A snapshot's record on its way into the repository.
struct Draft<'a> {
    snapshot: &'a Snapshot,
    file: String,
    bytes: Vec<u8>,
}

impl<'a> Draft<'a> {
    fn new(vault: &Vault, snapshot: &'a Snapshot) -> Result<Self> {
        let (file, bytes) = records::encode(vault, snapshot)?;
        Ok(Self { snapshot, file, bytes })
    }
}

pub(crate) struct Session {
    announcement: Announcement,
    pub store: Arc<Store>,
    /// How much damage was known when the current tree was begun.
    damage_known: usize,
}

/// Step 1. A pruner that sees this announcement deletes no pack whose retirement is not in it.
fn announce(vault: &Vault) -> Result<Announcement> {
    vault.announce(Role::Writer, &vault.list_retired()?)
}

impl Session {
    pub fn begin(vault: &Arc<Vault>) -> Result<Self> {
        let announcement = announce(vault)?;
        // A record that a killed run left may be why this one finds nothing to do.
        vault.storage.sync(records::FOLDER, Reach::Folder)?;
        // Step 2. This lists `retired/` again, and so shows what a pruner that missed the announcement will delete.
        let store = Store::open(vault)?;
        Ok(Self { announcement, store, damage_known: 0 })
    }

    /// Commits a snapshot whose chunks have all been written or looked up in this session, and gives the size
    /// of its record. `None` means that some have been lost since, and that nothing was committed.
    pub fn commit(&mut self, snapshot: &Snapshot) -> Result<Option<u64>> {
        // A pack that has been found damaged may have been relied on before that.
        let found_damage = self.store.damage_found() > self.damage_known;
        let footing = if found_damage { Footing::Doubtful } else { Footing::Firm };
        let draft = Draft::new(&self.store.vault, snapshot)?;
        let commit = self.publish(&draft, footing, IfHurt::TakeBack);
        self.damage_known = self.store.damage_found();
        if commit? == Commit::TakenBack {
            return Ok(None);
        }
        reserve::keep(&self.store);
        Ok(Some(2 * draft.bytes.len() as u64))
    }

    /// Commits a new revision of a snapshot whose files so far are `old_files`, and gives the new one's name.
    pub fn revise(&mut self, snapshot: &Snapshot, old_files: &[String]) -> Result<String> {
        // The old revision protects its chunks only while it lasts.
        let condition = self.secure(snapshot)?;
        let draft = Draft::new(&self.store.vault, snapshot)?;
        let (footing, if_hurt) = match (self.still_exists(old_files.last())?, condition) {
            (true, Condition::Sound) => (Footing::Firm, IfHurt::TakeBack),
            // A snapshot that is hurt can still be revised.
            (true, Condition::Hurt) => (Footing::Firm, IfHurt::Keep),
            // It has been pruned, and comes back only if all its data is still there.
            (false, _) => (Footing::Doubtful, IfHurt::TakeBack),
        };
        if self.publish(&draft, footing, if_hurt)? == Commit::TakenBack {
            let message = format!("snapshot {} has been pruned meanwhile", snapshot.id.short());
            return Err(Error::new(ErrorKind::NotFound, message));
        }
        Ok(draft.file)
    }

    fn still_exists(&self, file: Option<&String>) -> Result<bool> {
        let Some(file) = file else { return Ok(false) };
        let storage = &*self.store.vault.storage;
        Ok(spared::exists(storage, file)? || spared::exists(storage, &spared::spare_of(file))?)
    }

    /// Removes snapshot files that a commit has superseded.
    pub fn remove(&self, files: &[String]) -> Result<()> {
        self.announcement.covering(|| spared::remove(&*self.store.vault.storage, files))
    }

    /// Step 3. Writes the record, and ends only when an announcement has stood from the last look at the chunks
    /// until after that write.
    fn publish(&mut self, draft: &Draft, mut footing: Footing, if_hurt: IfHurt) -> Result<Commit> {
        let vault = self.store.vault.clone();
        let mut is_written = false;
        for _ in 0..ATTEMPTS {
            if footing == Footing::Doubtful {
                let condition = self.secure(draft.snapshot)?;
                if condition == Condition::Hurt && if_hurt == IfHurt::TakeBack {
                    if is_written {
                        self.remove(std::slice::from_ref(&draft.file))?;
                    }
                    return Ok(Commit::TakenBack);
                }
            }
            if !is_written {
                vault.observer.check_cancelled()?;
                if self.announcement.renew()? {
                    // Packs are durable by now, so the snapshot may refer to them.
                    self.announcement
                        .covering(|| spared::write(&*vault.storage, &draft.file, &draft.bytes))?;
                    is_written = true;
                }
            }
            // A pruner that takes this writer for dead from here on will see the snapshot.
            if is_written && self.announcement.stands()? {
                return Ok(Commit::Made);
            }
            // It has been taken for dead, so any pack may be gone: steps 1 and 2 again.
            self.announcement = announce(&vault)?;
            self.store.refresh()?;
            footing = Footing::Doubtful;
        }
        Err(Error::new(ErrorKind::Unavailable, "a prune elsewhere keeps taking this process for dead")
            .with_hint("check that the storage's clock is steady, and run the command again"))
    }

    /// Looks up all that a snapshot needs, and copies out what only retired packs hold.
    fn secure(&self, snapshot: &Snapshot) -> Result<Condition> {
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
                let has_all = rescued.is_some() && survey.hurt.is_empty();
                return Ok(if has_all { Condition::Sound } else { Condition::Hurt });
            }
        }
        Err(too_busy())
    }
}
