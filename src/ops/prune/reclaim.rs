//! A pruner's side of pruning without locks: replace, retire, wait for writers, rescue, delete.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::SystemTime;

use super::layout::{Layout, Tolerance};
use super::{Dependants, PruneReport};
use crate::error::{Error, ErrorKind, Result};
use crate::ops::repack::{repack, rescue};
use crate::ops::survey::{ATTEMPTS, Survey, mark, too_busy};
use crate::store::running::{Announcement, Role};
use crate::store::{PackId, Store, Written};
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

pub(crate) fn with_dependants(survey: &mut Survey) -> Result<()> {
    survey.dependants = Some(Dependants::new()?);
    Ok(())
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
    pub fn survey(&self, tolerance: Tolerance) -> Result<(Survey, Layout)> {
        let (_, mut survey) = Survey::settle(self.store, with_dependants, every_snapshot)?;
        refuse_hurt(survey.hurt.iter().map(|hurt| hurt.snapshot))?;
        let layout = Layout::new(&mut survey, tolerance)?;
        Ok((survey, layout))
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
        let mut full = match self.round(survey, layout, since) {
            Err(error) if error.is(ErrorKind::NoSpace) => error,
            other => return other,
        };
        let (mut count, mut most) = (0, usize::MAX);
        loop {
            let (survey, mut layout) = self.survey(tolerance)?;
            let (is_cut, deleted) = (layout.limit(count), self.report.deleted_packs);
            match self.round(survey, layout, since) {
                Ok(()) if !is_cut => return Ok(()),
                Ok(()) if most == 0 || (count > 0 && self.report.deleted_packs == deleted) => break,
                Ok(()) => count = (2 * count).clamp(1, most),
                Err(error) if error.is(ErrorKind::NoSpace) && count > 0 => {
                    (full, most, count) = (error, count / 2, 0)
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

    fn round(&mut self, survey: Survey, mut layout: Layout, since: Option<SystemTime>) -> Result<()> {
        layout.retain(|pack| pack.is_ours || since.is_none_or(|since| pack.modified < since));
        let mut sparse: Vec<_> = layout.sparse.iter().map(|(pack, _)| pack.clone()).collect();
        sparse.sort_by_key(|pack| (pack.modified, pack.id));
        let ours = || self.store.packs().into_iter().filter(|pack| pack.is_ours).map(|pack| pack.id);
        let before: HashSet<_> = ours().collect();
        match repack(&survey, &sparse, &layout.dissolving) {
            // What could not be read is rescued below, or else stops the deletion.
            Ok(written) => self.note_written(written),
            Err(error) => {
                if error.is(ErrorKind::NoSpace) {
                    // Half a replacement only takes up room.
                    ours().filter(|id| !before.contains(id)).try_for_each(|id| self.store.retire(id))?;
                }
                return Err(error);
            }
        }
        drop(survey);
        self.report.repacked_packs += sparse.len() as u64;
        let vault = &self.store.vault;
        crate::parallel::for_each(vault.readers(), layout.dead.iter().chain(&sparse), |pack| {
            vault.observer.check_cancelled()?;
            if pack.is_retired() { Ok(()) } else { self.store.retire(pack.id) }
        })?;
        self.delete_retired()
    }

    fn note_written(&mut self, written: Option<Written>) {
        self.report.written_bytes += written.map_or(0, |written| written.savings.stored());
    }

    /// Deletes the retired packs that no live writer relies on.
    pub fn delete_retired(&mut self) -> Result<()> {
        let vault = &self.store.vault;
        let retired = vault.list_retired()?;
        // A writer that has not seen a retirement may rely on the pack for a snapshot that is yet to come.
        let mut doomed = retired.clone();
        for peer in self.announcement.peers()?.iter().filter(|peer| peer.role == Role::Writer) {
            let seen = self.announcement.seen_by(peer)?;
            doomed.retain(|id| seen.contains(id));
        }
        if !doomed.is_empty() {
            self.rescue_from(&doomed)?;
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

    /// Sees to it that every snapshot is whole without any retired pack.
    fn rescue_from(&mut self, doomed: &HashSet<PackId>) -> Result<()> {
        let storage = &self.store.vault.storage;
        for _ in 0..ATTEMPTS {
            let prepare = |survey: &mut Survey| {
                survey.doomed.clone_from(doomed);
                Ok(())
            };
            let (_, survey) = Survey::settle(self.store, prepare, every_snapshot)?;
            refuse_hurt(survey.hurt.iter().map(|hurt| hurt.snapshot))?;
            let stamp = self.store.stamp();
            let written = if verify_doubted(&survey)? { rescue(&survey)? } else { None };
            let is_complete = written.is_some();
            self.note_written(written);
            if is_complete && stamp == self.store.stamp() {
                // Another pruner's removal of a snapshot must not be undone by a power cut after this.
                return [records::FOLDER, "spare/snapshots"]
                    .iter()
                    .try_for_each(|folder| storage.sync(folder));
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
            for file in parity.iter().filter(|file| !packs.contains(&file.id)) {
                vault.storage.remove(&file.id.parity_file())?;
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
