//! A pruner's side of pruning without locks: replace, retire, wait for writers, rescue, delete.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use super::dependants::Notes;
use super::layout::{Layout, Tolerance};
use super::{Dependants, PruneReport};
use crate::error::{Error, ErrorKind, Result};
use crate::ops::repack::{repack, rescue};
use crate::ops::reserve;
use crate::ops::survey::{ATTEMPTS, Survey, mark, too_busy};
use crate::storage::Reach;
use crate::store::running::{self, Announcement, Role};
use crate::store::{PackId, Savings, Store, spared};
use crate::tree::records::{self, Records};
use crate::tree::{Snapshot, SnapshotId};

/// The error that keeps every pack when it is not known, or not possible, to keep all that snapshots need.
pub(crate) fn refuse_hurt(ids: impl IntoIterator<Item = SnapshotId>) -> Result<()> {
    let mut ids: Vec<_> = ids.into_iter().map(|id| id.short()).collect();
    ids.dedup();
    if ids.is_empty() {
        return Ok(());
    }
    let ids = ids.join(" ");
    Err(Error::damaged(format!("no pack was deleted, because these snapshots are damaged: {ids}")).with_hint(format!(
        "`backup check --read-data` names what is hurt. A new snapshot of the same files or `backup repair` may heal \
         them; `backup prune {ids}` gives them up"
    )))
}

fn every_snapshot(records: &Records) -> Result<Vec<&Snapshot>> {
    refuse_hurt(records.unreadable.iter().map(|record| record.id))?;
    Ok(records.readable.iter().map(|record| &record.snapshot).collect())
}

pub(super) fn with_dependants(notes: Notes) -> impl Fn(&mut Survey) -> Result<()> {
    move |survey| Dependants::new(notes).map(|dependants| survey.dependants = Some(dependants))
}

/// What to do about retired packs that a snapshot still needs.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Needed {
    Rescue,
    /// There may be no room to rescue them until the others have gone.
    Leave,
}

pub(crate) struct Reclaimer<'a> {
    pub store: &'a Arc<Store>,
    pub announcement: &'a Announcement,
    pub report: PruneReport,
    /// Whether retired packs whose trailers are lost may go. Nobody knows what good copies they hold, so only
    /// a repair, which has read everything else, may say so.
    pub deletes_unreadable: bool,
}

impl Reclaimer<'_> {
    pub(super) fn survey(&self, tolerance: Tolerance, notes: Notes) -> Result<(Survey, Layout)> {
        notes.or_in_memory(|notes| {
            let (_, mut survey) = Survey::settle(self.store, with_dependants(notes), every_snapshot)?;
            refuse_hurt(survey.hurt.iter().map(|hurt| hurt.snapshot))?;
            let layout = Layout::new(&mut survey, tolerance)?;
            Ok((survey, layout))
        })
    }

    /// When the oldest other live process began. Packs from then on may be its own, and are left alone.
    pub fn others_since(&self) -> Result<Option<SystemTime>> {
        Ok(self.announcement.peers()?.iter().map(|peer| peer.since).min())
    }

    /// Carries out a layout; on a full disk, a little at a time.
    pub fn run(
        &mut self,
        survey: Survey,
        layout: Layout,
        tolerance: Tolerance,
        since: Option<SystemTime>,
    ) -> Result<()> {
        let mut full = match self.round(survey, layout, since, Needed::Rescue) {
            Err(error) if error.is(ErrorKind::NoSpace) => error,
            other => return other,
        };
        reserve::release(&self.store.vault)?;
        // A round that repacks nothing clears up first, and again after each that did not fit.
        let (mut count, mut after_clearing, mut fruitless) = (0, 1, 0);
        while fruitless < ATTEMPTS {
            // The temporary folder may be on the same disk, and must not take what room there is.
            let (survey, mut layout) = self.survey(tolerance, Notes::InMemory)?;
            let (is_cut, before) = (layout.limit(count), self.report);
            match self.round(survey, layout, since, if is_cut { Needed::Leave } else { Needed::Rescue }) {
                Ok(()) if !is_cut => return Ok(()),
                Ok(()) if count == 0 && after_clearing > 0 => count = after_clearing,
                Ok(()) if count == 0 || self.report.deleted_packs == before.deleted_packs => break,
                Ok(()) => {
                    fruitless += usize::from(self.report.freed_bytes() <= before.freed_bytes());
                    count *= 2;
                }
                Err(error) if error.is(ErrorKind::NoSpace) && count > 0 => {
                    (full, after_clearing, count) = (error, count / 2, 0)
                }
                Err(error) => return Err(error),
            }
        }
        let warning = full
            .context("not all unused space was reclaimed")
            .with_hint("free a few megabytes, and prune again");
        self.store.vault.observer.warn(&warning);
        Ok(())
    }

    fn round(
        &mut self,
        survey: Survey,
        mut layout: Layout,
        since: Option<SystemTime>,
        needed: Needed,
    ) -> Result<()> {
        layout.retain(|pack| pack.is_ours || since.is_none_or(|since| pack.modified < since));
        let mut sparse: Vec<_> = layout.sparse.iter().map(|(pack, _)| pack.clone()).collect();
        sparse.sort_by_key(|pack| (pack.modified, pack.id));
        let ours = || self.store.packs().into_iter().filter(|pack| pack.is_ours).map(|pack| pack.id);
        let before: HashSet<_> = ours().collect();
        match repack(&survey, &sparse, &layout.dissolving) {
            // What could not be read is rescued below, or else stops the deletion.
            Ok(written) => self.note_written(written),
            Err(error) => {
                // Half a replacement only takes up room, unless what it replaces is retired already.
                if error.is(ErrorKind::NoSpace) && !sparse.iter().any(|pack| pack.is_retired()) {
                    self.retire(ours().filter(|id| !before.contains(id)).collect())?;
                }
                return Err(error);
            }
        }
        drop(survey);
        self.report.repacked_packs += sparse.len() as u64;
        let going = layout.dead.iter().chain(&sparse).filter(|pack| !pack.is_retired());
        self.retire(going.map(|pack| pack.id).collect())?;
        self.delete(needed)
    }

    /// Retires packs. If even their names find no room, those retired so far are deleted to make some.
    fn retire(&mut self, packs: HashSet<PackId>) -> Result<()> {
        let (vault, left) = (&self.store.vault, parking_lot::Mutex::new(packs));
        loop {
            let packs = left.lock().clone();
            let outcome = crate::parallel::for_each(vault.readers(), &packs, |id| {
                vault.observer.check_cancelled()?;
                vault.retire(*id).map(|()| _ = left.lock().remove(id))
            });
            let deleted = self.report.deleted_packs;
            if outcome.as_ref().is_err_and(|error| error.is(ErrorKind::NoSpace)) {
                self.delete(Needed::Leave)?;
            }
            if self.report.deleted_packs == deleted {
                return outcome;
            }
        }
    }

    fn note_written(&mut self, written: Option<Savings>) {
        self.report.written_bytes += written.map_or(0, |written| written.stored());
    }

    /// Deletes the retired packs that no live writer relies on.
    pub fn delete_retired(&mut self) -> Result<()> {
        self.delete(Needed::Rescue)
    }

    fn delete(&mut self, needed: Needed) -> Result<()> {
        let vault = &self.store.vault;
        let retired = vault.list_retired()?;
        // A writer that has not seen a retirement may rely on the pack for a snapshot that is yet to come.
        let mut doomed = retired.clone();
        for peer in self.announcement.peers()?.iter().filter(|peer| peer.role == Role::Writer) {
            let seen = self.announcement.seen_by(peer)?;
            doomed.retain(|id| seen.contains(id));
        }
        if !doomed.is_empty() {
            self.make_dispensable(&mut doomed, needed)?;
        }
        let damaged = self.store.damaged_trailers();
        if !self.deletes_unreadable {
            for pack in damaged.iter().filter(|pack| !pack.is_indexed) {
                doomed.remove(&pack.file.id);
                vault
                    .observer
                    .warn(&pack.error.clone().with_hint("it is kept until `backup repair` has looked at it"));
            }
        }
        let files = vault.list_packs()?.into_iter().chain(vault.list_parity()?);
        let (going, waiting): (Vec<_>, Vec<_>) =
            files.filter(|file| retired.contains(&file.id)).partition(|file| doomed.contains(&file.id));
        vault.observer.stage("Deleting", 0, 0);
        vault.delete_packs(&Vec::from_iter(doomed))?;
        self.report.deleted_packs += going.iter().map(|file| file.id).collect::<HashSet<_>>().len() as u64;
        self.report.deleted_bytes += going.iter().map(|file| file.size).sum::<u64>();
        self.report.waiting_bytes = waiting.iter().map(|file| file.size).sum();
        Ok(())
    }

    /// Sees to it that every snapshot is whole without the doomed packs, whatever other pruners delete.
    fn make_dispensable(&mut self, doomed: &mut HashSet<PackId>, needed: Needed) -> Result<()> {
        let storage = &self.store.vault.storage;
        for _ in 0..ATTEMPTS {
            let prepare = |survey: &mut Survey| {
                survey.doomed.clone_from(doomed);
                Ok(())
            };
            let (_, survey) = Survey::settle(self.store, prepare, every_snapshot)?;
            refuse_hurt(survey.hurt.iter().map(|hurt| hurt.snapshot))?;
            let stamp = self.store.stamp();
            let mut is_safe = verify_doubted(&survey)?;
            if is_safe && needed == Needed::Rescue {
                let written = rescue(&survey)?;
                is_safe = written.is_some();
                self.note_written(written);
            }
            if is_safe && stamp == self.store.stamp() {
                if needed == Needed::Leave {
                    doomed.retain(|id| !survey.indispensable.contains(id));
                }
                // What was seen here must outlast a power cut, even if it is a killed run's work: the copies
                // that stay, and the absence of snapshots and of writers.
                self.store.vault.sync_packs()?;
                let folders = [records::FOLDER, "spare/snapshots", running::FOLDER];
                return folders.iter().try_for_each(|folder| storage.sync(folder, Reach::Folder));
            }
        }
        Err(too_busy())
    }

    /// Removes the parity of packs that a killed run never wrote.
    pub fn remove_orphans(&self) -> Result<()> {
        let vault = &self.store.vault;
        let parity = vault.list_parity()?;
        if !parity.is_empty() && self.announcement.peers()?.is_empty() {
            let packs: HashSet<_> = vault.list_packs()?.iter().map(|file| file.id).collect();
            let orphans: Vec<_> = parity.iter().filter(|file| !packs.contains(&file.id)).collect();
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
        }
        Ok(())
    }
}

/// Reads the copies that are about to become the only ones. Says whether all of them could be.
fn verify_doubted(survey: &Survey) -> Result<bool> {
    let store = &survey.store;
    let mut packs = survey.packs_with(mark::DOUBTED);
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
            places.iter().filter(|place| survey.marks_of(place) & mark::DOUBTED != 0).try_for_each(|place| {
                store.vault.observer.check_cancelled()?;
                tolerate(store.read_copy(place).map(drop))
            })
        }))
    })?;
    Ok(stamp == store.stamp())
}
