//! Mending damage: from spares and parity, from the good blocks of bad packs, and from another repository.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::check::{examine_all, read_both, small_files, survey_all};
use super::copy::{Twins, transplant};
use super::examine::Health;
use super::prune::Reclaimer;
use super::repack::rescue;
use super::survey::{ATTEMPTS, Hurt};
use crate::error::{ErrorKind, Result};
use crate::store::keys::Purpose;
use crate::store::pack::Kind;
use crate::store::running::{Announcement, Role};
use crate::store::{ChunkId, DeltaMode, Lane, PackId, Store, Vault, Writer, block, delta, spared};
use crate::tree::records::{self, Records};
use crate::{PruneReport, Repository};

/// What a repair did, and what it could not do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// Files made whole again from parity or a spare copy, by name.
    pub mended: Vec<String>,
    /// Packs that were damaged beyond that, by name.
    pub damaged_packs: Vec<String>,
    /// Bytes stored again out of their good blocks.
    pub salvaged_bytes: u64,
    /// Bytes stored again out of the other repository.
    pub fetched_bytes: u64,
    /// Damaged files that are still there: because a snapshot is still hurt, a running one may rely on them,
    /// or nothing could replace them.
    pub remaining: Vec<String>,
    /// Snapshots that are still hurt.
    pub hurt: Vec<Hurt>,
}

impl RepairReport {
    /// Whether nothing is wrong any more.
    pub fn is_sound(&self) -> bool {
        self.hurt.is_empty() && self.remaining.is_empty()
    }
}

/// Makes both copies of a small file sound, from either of them or from the other repository's.
fn mend_small_file(
    vault: &Vault,
    other: Option<&Vault>,
    name: &str,
    report: &Mutex<RepairReport>,
) -> Result<()> {
    let storage = &*vault.storage;
    let [original, spare] = read_both(vault, name)?;
    let is_gone = |copy: &Result<Vec<u8>>| copy.as_ref().is_err_and(|error| error.is(ErrorKind::NotFound));
    let elsewhere = || {
        Some(
            spared::read(&*other.filter(|other| other.config.id == vault.config.id)?.storage, name)
                .ok()?
                .bytes,
        )
    };
    let Some(bytes) = original.as_ref().or(spare.as_ref()).ok().cloned().or_else(elsewhere) else {
        report.lock().remaining.extend((!is_gone(&original) || !is_gone(&spare)).then(|| name.to_owned()));
        return Ok(());
    };
    if original.is_err() {
        spared::write_copy(storage, name, &bytes)?;
        report.lock().mended.push(name.to_owned());
    }
    if spare.ok() != Some(bytes) {
        spared::renew_spare(storage, name)?;
        report.lock().mended.push(spared::spare_of(name));
    }
    Ok(())
}

/// Calls `found` with each item of each block that still opens, and whether it is a delta.
fn scan_blocks(vault: &Vault, id: PackId, mut found: impl FnMut(Bytes, bool) -> Result<()>) -> Result<()> {
    let file = vault.read_pack(id)?;
    let mut rest = &file[..];
    while let Some(record) =
        vault.keys.claimed_length(Purpose::Block, rest).and_then(|length| rest.split_off(..length.max(1)))
    {
        let items = block::decode(&vault.keys, Purpose::Block, record.to_vec())
            .and_then(|content| block::split(&content));
        items.unwrap_or_default().into_iter().try_for_each(|(item, is_delta)| found(item, is_delta))?;
    }
    Ok(())
}

/// What a delta makes, if its bases can be found by the starts of their ids.
fn revive(store: &Store, payload: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut bases = Vec::new();
    for &prefix in delta::base_prefixes(payload).unwrap_or_default() {
        let places = store.starting_with(prefix)?;
        bases.extend(
            places.iter().filter(|place| !place.is_delta()).find_map(|place| store.read_copy(place).ok()),
        );
    }
    let mut chunk = Vec::new();
    Ok(delta::apply(payload, &bases, &mut chunk).ok().map(|()| chunk))
}

/// Runs `fill` with a lane, and says how many bytes it stored.
fn write_with(store: &Arc<Store>, fill: impl FnOnce(&mut Lane) -> Result<()>) -> Result<u64> {
    let writer = Writer::new(store, DeltaMode::Never, false);
    let mut lane = writer.lane()?;
    fill(&mut lane)?;
    lane.finish()?;
    Ok(writer.finish()?.savings.stored())
}

/// Stores again what packs without a trailer hold: whole chunks first, since the deltas may need them.
fn salvage(store: &Arc<Store>, packs: &[PackId]) -> Result<u64> {
    let pass = |wants_deltas: bool| {
        write_with(store, |lane| {
            packs.iter().try_for_each(|&id| {
                scan_blocks(&store.vault, id, |item, is_delta| {
                    store.vault.observer.check_cancelled()?;
                    let chunk = match is_delta {
                        _ if is_delta != wants_deltas => None,
                        true => revive(store, &item)?.map(Bytes::from),
                        false => Some(item),
                    };
                    // Which kind the pack was is lost with its trailer, and matters only for caching.
                    chunk.map_or(Ok(()), |chunk| lane.keep_whole(Kind::Data, &chunk))
                })
            })
        })
    };
    Ok(pass(false)? + pass(true)?)
}

/// Fetches missing chunks by id, which works where both repositories are plain or have the same keys.
fn fetch_chunks(store: &Arc<Store>, other: &Store, missing: &HashSet<ChunkId>) -> Result<u64> {
    let mut places = Vec::new();
    for &id in missing {
        places.extend(other.route(id)?.map(|route| route.place));
    }
    places.sort_by_key(|place| (place.pack.modified, place.pack.id, place.slot.number));
    write_with(store, |lane| {
        places.iter().try_for_each(|place| {
            match store.vault.observer.check_cancelled().and_then(|()| other.read(place.id())) {
                Err(error) if error.is_loss() => Ok(()),
                chunk => lane.keep_whole(place.pack.kind, &chunk?),
            }
        })
    })
}

/// Heals hurt snapshots from their copies in the other repository. Stored again, they get the ids that they had.
fn fetch_snapshots(
    store: &Arc<Store>,
    other: &Arc<Store>,
    ours: &Records,
    hurt: &[Hurt],
    announcement: &Announcement,
) -> Result<u64> {
    let (vault, theirs) = (&store.vault, Records::read(&other.vault)?);
    let mut fetched = 0;
    for source in hurt.iter().filter_map(|hurt| theirs.find(hurt.snapshot)) {
        let own = ours.find(source.id);
        let twins = own.map(|own| Twins::of(source, own)).transpose()?;
        let (copy, written) = match transplant(other, store, source, twins, DeltaMode::Never) {
            Err(error) if error.is_loss() => continue,
            copied => copied?,
        };
        fetched += written.savings.stored();
        if own.is_none() {
            let (file, bytes) = records::encode(vault, &copy)?;
            let mut damaged = ours.files_of(|id| id == source.id);
            damaged.retain(|damaged| *damaged != file);
            announcement.covering(|| {
                spared::write(&*vault.storage, &file, &bytes)
                    .and_then(|()| spared::remove(&*vault.storage, &damaged))
            })?;
        }
    }
    Ok(fetched)
}

impl Repository {
    /// Reads everything, and mends what it can; also from `other`, a copy of the repository's files or a
    /// repository that its snapshots were copied to. Damaged packs are deleted only once no snapshot is hurt.
    pub fn repair(&self, other: Option<&Repository>) -> Result<RepairReport> {
        let vault = &self.vault;
        vault.check_may_delete()?;
        // As a writer, so that no prune deletes what a snapshot record that is put back relies on.
        let announcement = vault.announce(Role::Writer, &vault.list_retired()?)?;
        let report = Mutex::new(RepairReport::default());
        crate::parallel::for_each(vault.readers(), small_files(vault)?, |name| {
            vault.observer.check_cancelled()?;
            mend_small_file(vault, other.map(|other| &*other.vault), &name, &report)
        })?;

        let packs = vault.list_packs()?;
        let store = Store::open_afresh(vault)?;
        let mended = |name: String| report.lock().mended.push(name);
        examine_all(&store, &packs, |id, health| match health {
            Health::Sound | Health::Gone | Health::Damaged(_) => Ok(()),
            Health::BadParity(file) => vault.write_parity(id, &file).map(|_| mended(id.parity_file())),
            Health::Mendable(file) => vault.write_pack(id, &file).map(|_| mended(id.file())),
        })?;
        let mut report = report.into_inner();
        // Also what a killed repair mended, and this one found sound.
        let folders = ["packs", "parity", records::FOLDER, "keys", "spare", ""];
        folders.iter().try_for_each(|folder| vault.storage.sync(folder))?;
        store.refresh()?;
        let unindexed: Vec<_> =
            store.condemned().into_iter().filter(|&id| store.pack(id).is_none()).collect();
        report.salvaged_bytes += salvage(&store, &unindexed)?;

        let other = other.map(|other| Store::open(&other.vault)).transpose()?;
        let (mut records, mut survey) = survey_all(&store)?;
        if let Some(other) = &other {
            // Each listing that comes back may show more that is missing.
            while let fetched @ 1.. = fetch_chunks(&store, other, &survey.missing)? {
                report.fetched_bytes += fetched;
                (records, survey) = survey_all(&store)?;
            }
            report.fetched_bytes += fetch_snapshots(&store, other, &records, &survey.hurt, &announcement)?;
            (records, survey) = survey_all(&store)?;
        }
        for _ in 0..ATTEMPTS {
            match rescue(&survey)? {
                Some(written) => {
                    report.salvaged_bytes += written.savings.stored();
                    break;
                }
                None => (records, survey) = survey_all(&store)?,
            }
        }
        report.hurt = survey.hurt;
        if report.hurt.is_empty() && records.unreadable.is_empty() {
            Reclaimer {
                store: &store,
                announcement: &announcement,
                report: PruneReport::default(),
                deletes_unreadable: true,
            }
            .delete_retired()?;
        }
        report.damaged_packs = store.condemned().iter().map(PackId::file).collect();
        for file in std::mem::take(&mut report.remaining).iter().chain(&report.damaged_packs) {
            if spared::exists(&*vault.storage, file)?
                || spared::exists(&*vault.storage, &spared::spare_of(file))?
            {
                report.remaining.push(file.clone());
            }
        }
        for names in [&mut report.mended, &mut report.damaged_packs, &mut report.remaining] {
            names.sort();
        }
        Ok(report)
    }
}
