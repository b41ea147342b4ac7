//! A pruner's steps 3 to 5: deleting the retired packs that nothing relies on. No other code deletes a pack.
//!
//! It trusts no plan. It starts from the listing of `retired/`, and finds out for itself what is needed.

use std::collections::HashSet;
use std::sync::Arc;

use super::marks::mark;
use super::repack::rescue;
use super::retry::{ATTEMPTS, too_busy};
use super::survey::{Survey, every_revision, refuse_hurt};
use crate::error::{ErrorKind, Result};
use crate::storage::Reach;
use crate::store::running::{self, Announcement, Role};
use crate::store::{PackId, Store, spared};
use crate::tree::records;

/// When to copy out what a snapshot needs and only retired packs hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rescue {
    Now,
    /// Those packs stay for now: there may be no room for the copies until the others have gone.
    Later,
}

/// What becomes of a retired pack whose trailer is lost. Nobody knows what good copies it holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unindexed {
    Keep,
    /// Only for a repair, which has salvaged it and has read everything else.
    Delete,
}

/// What has been done to packs so far.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub deleted_packs: u64,
    pub repacked_packs: u64,
    pub deleted_bytes: u64,
    pub written_bytes: u64,
    /// Bytes of the retired packs that the last sweep had to leave.
    pub waiting_bytes: u64,
}

impl Tally {
    pub fn freed_bytes(&self) -> u64 {
        self.deleted_bytes.saturating_sub(self.written_bytes)
    }
}

pub(crate) struct Sweeper<'a> {
    store: &'a Arc<Store>,
    announcement: &'a Announcement,
    unindexed: Unindexed,
    pub tally: Tally,
}

impl<'a> Sweeper<'a> {
    pub fn new(store: &'a Arc<Store>, announcement: &'a Announcement, unindexed: Unindexed) -> Self {
        Self { store, announcement, unindexed, tally: Tally::default() }
    }

    pub fn sweep(&mut self, rescue: Rescue) -> Result<()> {
        let retired = self.store.vault.list_retired()?;
        let mut doomed = self.seen_by_every_writer(retired.clone())?;
        if !doomed.is_empty() {
            let still_needed = self.make_dispensable(&doomed, rescue)?;
            doomed.retain(|id| !still_needed.contains(id));
            self.make_findings_durable()?;
        }
        if self.unindexed == Unindexed::Keep {
            self.spare_unindexed(&mut doomed);
        }
        self.delete(&doomed, &retired)
    }

    /// Step 3. A writer that has not seen a retirement may rely on the pack for a snapshot that is yet to come.
    /// One that announces itself after this listing of `running/` will see all of `retired`.
    fn seen_by_every_writer(&self, mut retired: HashSet<PackId>) -> Result<HashSet<PackId>> {
        for writer in self.announcement.peers()?.iter().filter(|peer| peer.role == Role::Writer) {
            let seen = self.announcement.seen_by(writer)?;
            retired.retain(|id| seen.contains(id));
        }
        Ok(retired)
    }

    /// Step 4. Sees to it that every snapshot is whole without the doomed packs, and gives those that have to stay.
    ///
    /// It counts on no retired pack, doomed or not, since another pruner may be deleting that.
    fn make_dispensable(&mut self, doomed: &HashSet<PackId>, when: Rescue) -> Result<HashSet<PackId>> {
        for _ in 0..ATTEMPTS {
            let survey = self.survey_without(doomed)?;
            let stamp = self.store.stamp();
            if !doubted_copies_are_readable(&survey)? {
                // The bad copies are known now, so the next survey chooses others.
                continue;
            }
            let still_needed = match when {
                Rescue::Later => survey.indispensable,
                Rescue::Now => {
                    let Some(written) = rescue(&survey)? else { continue };
                    self.tally.written_bytes += written.stored();
                    HashSet::new()
                }
            };
            if stamp == self.store.stamp() {
                return Ok(still_needed);
            }
        }
        Err(too_busy())
    }

    /// A writer that had finished by step 3 has its snapshot in this survey.
    fn survey_without(&self, doomed: &HashSet<PackId>) -> Result<Survey> {
        let prepare = |survey: &mut Survey| {
            survey.doomed.clone_from(doomed);
            Ok(())
        };
        let (_, survey) = Survey::of_repository(self.store, prepare, every_revision)?;
        refuse_hurt(survey.hurt.iter().map(|hurt| hurt.snapshot))?;
        Ok(survey)
    }

    /// What steps 3 and 4 saw must outlast a power cut, even if it is a killed run's work: the copies that stay,
    /// and the absence of snapshots and of writers.
    fn make_findings_durable(&self) -> Result<()> {
        let vault = &self.store.vault;
        vault.sync_packs()?;
        let folders = [records::FOLDER, "spare/snapshots", running::FOLDER];
        folders.iter().try_for_each(|folder| vault.storage.sync(folder, Reach::Folder))
    }

    fn spare_unindexed(&self, doomed: &mut HashSet<PackId>) {
        for pack in self.store.damaged_trailers().into_iter().filter(|pack| !pack.is_indexed) {
            doomed.remove(&pack.file.id);
            let warning = pack.error.with_hint("it is kept until `backup repair` has looked at it");
            self.store.vault.observer.warn(&warning);
        }
    }

    /// Step 5.
    fn delete(&mut self, doomed: &HashSet<PackId>, retired: &HashSet<PackId>) -> Result<()> {
        let vault = &self.store.vault;
        let files = vault.list_packs()?.into_iter().chain(vault.list_parity()?);
        let (going, waiting): (Vec<_>, Vec<_>) =
            files.filter(|file| retired.contains(&file.id)).partition(|file| doomed.contains(&file.id));
        vault.observer.stage("Deleting", 0, 0);
        vault.delete_packs(&Vec::from_iter(doomed.iter().copied()))?;
        self.tally.deleted_packs += going.iter().map(|file| file.id).collect::<HashSet<_>>().len() as u64;
        self.tally.deleted_bytes += going.iter().map(|file| file.size).sum::<u64>();
        self.tally.waiting_bytes = waiting.iter().map(|file| file.size).sum();
        Ok(())
    }

    /// Removes the parity of packs that a killed run never wrote.
    pub fn remove_orphaned_parity(&self) -> Result<()> {
        let vault = &self.store.vault;
        let mut orphans = vault.list_parity()?;
        // A live process may be between a parity file and its pack.
        if orphans.is_empty() || !self.announcement.peers()?.is_empty() {
            return Ok(());
        }
        let packs: HashSet<_> = vault.list_packs()?.iter().map(|file| file.id).collect();
        orphans.retain(|file| !packs.contains(&file.id));
        if !orphans.is_empty() {
            // A killed prune's removal of the packs must not be undone after this.
            vault.sync_packs()?;
        }
        for file in orphans {
            vault.storage.remove(&file.id.parity_file())?;
            // Its writer only slept.
            if spared::exists(&*vault.storage, &file.id.file())? {
                vault.write_parity(file.id, &vault.read_pack(file.id)?)?;
            }
        }
        Ok(())
    }
}

/// Reads the copies that are about to become the only ones.
fn doubted_copies_are_readable(survey: &Survey) -> Result<bool> {
    let store = &survey.store;
    let mut packs = survey.marks.packs_with(mark::DOUBTED);
    packs.retain(|pack| !pack.is_ours && !pack.is_retired());
    let stamp = store.stamp();
    crate::parallel::for_each(store.vault.threads, packs, |pack| {
        let tolerate = |outcome: Result<()>| match outcome {
            Err(error) if error.is(ErrorKind::NotFound) => store.refresh(),
            Err(error) if error.is(ErrorKind::Damaged) => {
                store.condemn(pack.id);
                Ok(())
            }
            other => other,
        };
        tolerate(store.contents(&pack).and_then(|places| {
            places.iter().filter(|place| survey.marks.has(place, mark::DOUBTED)).try_for_each(|place| {
                store.vault.observer.check_cancelled()?;
                tolerate(store.read_copy(place).map(drop))
            })
        }))
    })?;
    Ok(stamp == store.stamp())
}
