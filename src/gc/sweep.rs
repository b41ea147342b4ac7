//! A pruner's steps 3 to 5: deleting the retired packs that nothing relies on. No other code
//! deletes a pack.
//!
//! It trusts no plan. It starts from the listing of `retired/`, and finds out for itself what is
//! needed.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::reading::Reading;
use super::refusal::{refuse_hurt, refuse_unsettled};
use super::repack::rescue;
use super::retry::{ATTEMPTS, too_busy};
use super::survey::{Survey, every_revision};
use super::verify;
use crate::chunks::{ChunkStore, Pack};
use crate::crypto::PackId;
use crate::error::Result;
use crate::format::paths;
use crate::remedy::Remedy;
use crate::repo::age::has_age;
use crate::repo::announcement::{Announcement, Census, Role};
use crate::repo::retirements::Retirements;
use crate::repo::small_files;
use crate::storage::Reach;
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

/// The packs that have to wait, and since when.
type Settling = HashMap<PackId, SystemTime>;

/// What has been done to packs so far.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub deleted_packs: u64,
    pub repacked_packs: u64,
    pub deleted_bytes: u64,
    pub written_bytes: u64,
    /// Bytes of the packs that the last sweep left because their retirements are too young.
    pub settling_bytes: u64,
    /// When all of those will be old enough, by the storage's clock.
    pub settled_at: Option<SystemTime>,
    /// Bytes of the other retired packs that it had to leave.
    pub waiting_bytes: u64,
}

impl Tally {
    pub fn freed_bytes(&self) -> u64 {
        self.deleted_bytes.saturating_sub(self.written_bytes)
    }
}

pub(crate) struct Sweeper<'a> {
    store: &'a Arc<ChunkStore>,
    announcement: &'a Announcement,
    /// How long after a write every process's listings have shown it, and have been acted on. Zero
    /// where they are current.
    settle: Duration,
    unindexed: Unindexed,
    pub tally: Tally,
}

impl<'a> Sweeper<'a> {
    pub fn new(
        store: &'a Arc<ChunkStore>,
        announcement: &'a Announcement,
        settle: Duration,
        unindexed: Unindexed,
    ) -> Self {
        Self {
            store,
            announcement,
            settle,
            unindexed,
            tally: Tally::default(),
        }
    }

    pub fn census(&self) -> Result<Census> {
        self.announcement.census(self.settle)
    }

    pub fn sweep(&mut self, rescue: Rescue) -> Result<()> {
        let mut retirements = Retirements::list(&self.store.repo)?;
        let census = self.census()?;
        let (settled, mut settling) = self.part_by_age(&retirements, census.now);
        let mut doomed = self.seen_by_every_writer(settled, &census)?;
        if !doomed.is_empty() {
            let still_needed = self.make_dispensable(&doomed, rescue, census.now)?;
            let left: Vec<_> = doomed.extract_if(|id| still_needed.contains(id)).collect();
            if !self.settle.is_zero() {
                settling.extend(left.into_iter().map(|id| (id, census.now)));
            }
            self.make_findings_durable()?;
        }
        if self.unindexed == Unindexed::Keep {
            for id in self.warn_of_unindexed() {
                doomed.remove(&id);
                // It waits for a repair, and not for a writer or for time.
                retirements.retired.remove(&id);
                settling.remove(&id);
            }
        }
        self.delete(&doomed, &settling, &retirements)?;
        self.forget(&doomed, &retirements, census.now)
    }

    /// Step 3, for time. Once a retirement has settled, whoever did not see it is listed under
    /// `running/` or `snapshots/`. Gives those, and the rest.
    fn part_by_age(
        &self,
        retirements: &Retirements,
        now: SystemTime,
    ) -> (HashSet<PackId>, Settling) {
        let undeleted = retirements
            .retired
            .clone()
            .into_iter()
            .filter(|(id, _)| !retirements.gone.contains_key(id));
        let (settled, settling): (Settling, _) =
            undeleted.partition(|(_, retired)| has_age(*retired, self.settle, now));
        (settled.into_keys().collect(), settling)
    }

    /// Step 3, for writers. One that has not seen a retirement may rely on the pack for a snapshot
    /// that is yet to come. One that announces itself after the census will see all of `retired`.
    fn seen_by_every_writer(
        &self,
        mut retired: HashSet<PackId>,
        census: &Census,
    ) -> Result<HashSet<PackId>> {
        for writer in census.peers.iter().filter(|peer| peer.role == Role::Writer) {
            let seen = self.announcement.seen_by(writer)?;
            retired.retain(|id| seen.contains(id));
        }
        Ok(retired)
    }

    /// Step 4. Sees to it that every snapshot is whole without the doomed packs, and gives those
    /// that have to stay.
    ///
    /// It counts on no retired pack, doomed or not, since another pruner may be deleting that.
    fn make_dispensable(
        &mut self,
        doomed: &HashSet<PackId>,
        when: Rescue,
        now: SystemTime,
    ) -> Result<HashSet<PackId>> {
        for _ in 0..ATTEMPTS {
            let survey = self.survey_without(doomed, now)?;
            let stamp = self.store.stamp();
            if verify::doubted_copies(&survey)? == Reading::Incomplete {
                // The bad copies are known now, so the next survey chooses others.
                continue;
            }
            if when == Rescue::Now {
                let Some(written) = rescue(&survey)? else {
                    continue;
                };
                self.tally.written_bytes += written.stored();
            }
            if stamp == self.store.stamp() {
                // Where listings lag, a reader must not miss the new copies and find the old ones
                // gone.
                let are_replaced = when == Rescue::Now && self.settle.is_zero();
                return Ok(if are_replaced {
                    HashSet::new()
                } else {
                    survey.risks.indispensable
                });
            }
        }
        Err(too_busy())
    }

    /// A writer that had finished by step 3 has its snapshot in this survey.
    fn survey_without(&self, doomed: &HashSet<PackId>, now: SystemTime) -> Result<Survey> {
        let prepare = |survey: &mut Survey| {
            survey.risks.doomed.clone_from(doomed);
            let is_settled = |pack: &Pack| {
                self.settle.is_zero() || (!pack.is_ours && has_age(pack.modified, self.settle, now))
            };
            survey.risks.unsettled = self
                .store
                .packs()
                .iter()
                .filter(|pack| !is_settled(pack))
                .map(|pack| pack.id)
                .collect();
            Ok(())
        };
        self.survey_all(prepare, now)
    }

    /// Surveys every snapshot, and fails unless all are sound.
    pub fn survey_all(
        &self,
        prepare: impl Fn(&mut Survey) -> Result<()>,
        now: SystemTime,
    ) -> Result<Survey> {
        let (records, survey) = Survey::of_repository(self.store, prepare, every_revision)?;
        refuse_unsettled(&records, &survey.hurt, self.settle, now)?;
        refuse_hurt(&survey.hurt)?;
        Ok(survey)
    }

    /// What steps 3 and 4 saw must outlast a power cut, even if it is a killed run's work: the
    /// copies that stay, and the absence of snapshots and of writers.
    fn make_findings_durable(&self) -> Result<()> {
        let repo = &self.store.repo;
        repo.sync_packs()?;
        let folders = [
            records::FOLDER,
            &small_files::spare_of(paths::SNAPSHOTS),
            paths::RUNNING,
        ];
        folders
            .iter()
            .try_for_each(|folder| repo.storage.sync(folder, Reach::Folder))
    }

    /// Gives the packs whose trailers are lost.
    fn warn_of_unindexed(&self) -> Vec<PackId> {
        let mut ids = Vec::new();
        for pack in self
            .store
            .damaged_trailers()
            .into_iter()
            .filter(|pack| !pack.is_indexed)
        {
            ids.push(pack.file.id);
            self.store
                .repo
                .observer
                .warn(&pack.error.with_remedy(Remedy::RepairBeforeDeleting));
        }
        ids
    }

    /// Step 5.
    fn delete(
        &mut self,
        doomed: &HashSet<PackId>,
        settling: &Settling,
        all: &Retirements,
    ) -> Result<()> {
        let repo = &self.store.repo;
        let mut files = repo.list_packs()?;
        let deleted_packs = files
            .iter()
            .filter(|file| doomed.contains(&file.id))
            .count() as u64;
        files.extend(repo.list_parity()?);
        files.retain(|file| all.retired.contains_key(&file.id) && !all.gone.contains_key(&file.id));
        let bytes_of = |packs: &HashSet<PackId>| -> u64 {
            files
                .iter()
                .filter(|file| packs.contains(&file.id))
                .map(|file| file.size)
                .sum()
        };

        repo.observer.stage("Deleting", 0, 0);
        repo.delete_packs(&Vec::from_iter(doomed.iter().copied()))?;

        self.tally.deleted_packs += deleted_packs;
        self.tally.deleted_bytes += bytes_of(doomed);
        self.tally.settling_bytes = bytes_of(&settling.keys().copied().collect());
        self.tally.waiting_bytes =
            bytes_of(&all.packs()) - bytes_of(doomed) - self.tally.settling_bytes;
        self.tally.settled_at = settling
            .values()
            .max()
            .and_then(|since| since.checked_add(self.settle));
        Ok(())
    }

    /// The end of step 5. A retirement stays for as long as any listing may show its pack, or a
    /// writer would take the pack for a sound one.
    fn forget(&self, deleted: &HashSet<PackId>, all: &Retirements, now: SystemTime) -> Result<()> {
        let repo = &self.store.repo;
        let deleted = Vec::from_iter(deleted.iter().copied());
        if self.settle.is_zero() {
            repo.forget_retirements(&deleted)?;
        } else {
            repo.note_gone(&deleted)?;
        }
        let long_gone = all
            .gone
            .iter()
            .filter(|(_, gone)| has_age(**gone, self.settle, now));
        let long_gone: Vec<_> = long_gone.map(|(id, _)| *id).collect();
        repo.forget_retirements(&long_gone)?;
        repo.forget_gone(&long_gone)?;
        all.drop_old_notices(repo, now)
    }

    /// Removes the parity of packs that a killed run never wrote.
    pub fn remove_orphaned_parity(&self) -> Result<()> {
        let repo = &self.store.repo;
        let mut orphans = repo.list_parity()?;
        if orphans.is_empty() {
            return Ok(());
        }
        let census = self.census()?;
        // A live process may be between a parity file and its pack.
        if !census.peers.is_empty() {
            return Ok(());
        }
        let packs: HashSet<_> = repo.list_packs()?.iter().map(|file| file.id).collect();
        orphans.retain(|file| {
            !packs.contains(&file.id) && has_age(file.modified, self.settle, census.now)
        });
        if !orphans.is_empty() {
            // A killed prune's removal of the packs must not be undone after this.
            repo.sync_packs()?;
        }
        for file in orphans {
            repo.storage.remove(&file.id.parity_file())?;
            // Its writer only slept.
            if small_files::exists(&*repo.storage, &file.id.file())? {
                repo.write_parity(file.id, &repo.read_pack(file.id)?)?;
            }
        }
        Ok(())
    }
}
