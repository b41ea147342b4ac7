//! Mending damage: from spares and parity, from the good blocks of bad packs, and from another
//! repository.
//!
//! It may use `check`, `copy`, `repository` and every layer below that.

mod fetch;

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use self::fetch::Search;
use super::check::examine::{Health, examine_all};
use super::check::{is_missing, small_files, survey_all, vanished_packs};
use crate::chunks::ChunkStore;
use crate::chunks::salvage::{salvage, salvage_blocks};
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths;
use crate::gc::hurt::Hurt;
use crate::gc::repack::rescue;
use crate::gc::reserve;
use crate::gc::retry::ATTEMPTS;
use crate::gc::survey::Survey;
use crate::gc::sweep::{Rescue, Sweeper, Unindexed};
use crate::repo::announcement::{Announcement, Role};
use crate::repo::retirements::Retirements;
use crate::repo::{PackFile, RepoFiles, small_files};
use crate::repository::Repository;
use crate::storage::Reach;
use crate::tree::records::{self, Records};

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
    /// Damaged files that are still there: because a snapshot is still hurt, a running one may rely
    /// on them, or nothing could replace them.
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

/// How much room a repair has for what it writes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Room {
    Plenty,
    /// The disk is full, and the reserve has been given up for it.
    Reserve,
}

fn shares_packs(repo: &RepoFiles, other: &RepoFiles) -> Result<bool> {
    let ours: HashSet<_> = repo.list_packs()?.iter().map(|pack| pack.id).collect();
    Ok(other
        .list_packs()?
        .iter()
        .any(|pack| ours.contains(&pack.id)))
}

/// Makes both copies of the config sound. Only a copy of the repository's files can stand in for a
/// lost one.
fn mend_config(
    repo: &RepoFiles,
    other: Option<&RepoFiles>,
    report: &mut RepairReport,
) -> Result<()> {
    let is_lost = repo.check_has_config().is_err();
    let file_copy = match other {
        Some(other) if is_lost && shares_packs(repo, other)? => Some(other),
        _ => None,
    };
    let outcome = repo.mend_config(file_copy)?;
    report.mended.extend(outcome.mended);
    report.remaining.extend(outcome.remaining);
    Ok(())
}

/// Makes both copies of a key or snapshot file sound, from either of them or from the other
/// repository's.
fn mend_small_file(
    repo: &RepoFiles,
    other: Option<&RepoFiles>,
    name: &str,
    report: &Mutex<RepairReport>,
) -> Result<()> {
    let storage = &*repo.storage;
    let [original, spare] = small_files::read_both(storage, name)?;
    if is_missing(&original) && is_missing(&spare) {
        return Ok(());
    }
    // Its name holds its digest, so whatever matches that is the file, wherever it comes from.
    let cached = || {
        repo.file_cache()?
            .read(name)
            .filter(|bytes| name.ends_with(&small_files::digest(bytes)))
    };
    let elsewhere = || {
        small_files::read(&*other?.storage, name)
            .ok()
            .map(|file| file.bytes)
    };
    let Some(bytes) = original
        .as_ref()
        .or(spare.as_ref())
        .ok()
        .cloned()
        .or_else(cached)
        .or_else(elsewhere)
    else {
        report.lock().remaining.push(name.to_owned());
        return Ok(());
    };
    if original.is_err() {
        small_files::write_copy(storage, name, &bytes)?;
        report.lock().mended.push(name.to_owned());
    }
    if spare.ok() != Some(bytes) {
        small_files::renew_spare(storage, name)?;
        report.lock().mended.push(small_files::spare_of(name));
    }
    Ok(())
}

/// Rewrites the packs and parity files that can be made whole, and says which.
fn mend_packs(store: &ChunkStore, packs: &[PackFile]) -> Result<Vec<String>> {
    let repo = &store.repo;
    let (names, rewritten) = (Mutex::new(Vec::new()), Mutex::new(Vec::new()));
    let rewrite = |id: PackId, file: &[u8]| {
        repo.write_pack(id, file)?;
        rewritten.lock().push(id);
        names.lock().push(id.file());
        Ok(())
    };
    // Enough parity makes up for a whole pack.
    for id in vanished_packs(repo)? {
        repo.mend(id, &[])?
            .map_or(Ok(()), |file| rewrite(id, &file))?;
    }
    examine_all(store, packs, |id, health| match health {
        Health::Sound | Health::Gone | Health::Damaged(_) => Ok(()),
        Health::BadParity(file) => repo
            .write_parity(id, &file)
            .map(|_| names.lock().push(id.parity_file())),
        Health::Mendable(file) => rewrite(id, &file),
    })?;
    store.reread(&rewritten.into_inner())?;
    Ok(names.into_inner())
}

/// Deletes the retired packs, the damaged among them, as far as they have settled and nothing
/// relies on them.
fn delete_damaged(store: &Arc<ChunkStore>, announcement: &Announcement) -> Result<()> {
    let settle = Retirements::list(&store.repo)?.settle();
    let mut sweeper = Sweeper::new(store, announcement, settle, Unindexed::Delete);
    sweeper.sweep(Rescue::Now)?;
    if sweeper.tally.settling_bytes > 0 {
        let minutes = settle.as_secs().div_ceil(60);
        let warning = Error::new(
            ErrorKind::Unavailable,
            "some retired packs cannot be deleted yet, since listings may lag",
        );
        store
            .repo
            .observer
            .warn(&warning.with_hint(format!("repair again in {minutes} minutes")));
    }
    Ok(())
}

impl Repository {
    /// Reads everything, and mends what it can; also from `other`, a copy of the repository's files
    /// or a repository that its snapshots were copied to. Damaged packs are deleted only once no
    /// snapshot is hurt.
    pub fn repair(&self, other: Option<&Repository>) -> Result<RepairReport> {
        let repo = &self.repo;
        repo.check_may_delete()?;
        let other = other.map(|other| &other.repo);
        match self.repair_with(other, Room::Plenty) {
            Err(error) if error.is(ErrorKind::NoSpace) => {
                reserve::borrow(repo, || self.repair_with(other, Room::Reserve))
            }
            outcome => outcome,
        }
    }

    fn repair_with(&self, other: Option<&Arc<RepoFiles>>, room: Room) -> Result<RepairReport> {
        let repo = &self.repo;
        let mut report = RepairReport::default();
        mend_config(repo, other.map(Arc::as_ref), &mut report)?;
        // As a writer, so that no prune deletes what a snapshot record that is put back relies on.
        let announcement = repo.announce(Role::Writer, &repo.list_retired()?)?;
        let mut report = mend_small_files(repo, other.map(Arc::as_ref), report)?;

        let packs = repo.list_packs()?;
        let store = ChunkStore::open_afresh(repo)?;
        report.mended.extend(mend_packs(&store, &packs)?);
        make_mending_durable(repo)?;

        let search = find_lost_chunks(&store, other, &announcement, &mut report)?;
        // While anything is hurt the old packs stay, so copies would only use up the room that the
        // way out needs.
        let (records, survey) = if room == Room::Reserve && !search.survey.hurt.is_empty() {
            (search.records, search.survey)
        } else {
            empty_damaged_packs(search, &mut report)?
        };
        report.hurt = survey.hurt;
        // While anything is hurt, a damaged pack may hold what a later repair can still use.
        if report.hurt.is_empty() && records.unreadable.is_empty() {
            delete_damaged(&store, &announcement)?;
        }
        sum_up(&store, report)
    }
}

fn mend_small_files(
    repo: &RepoFiles,
    other: Option<&RepoFiles>,
    report: RepairReport,
) -> Result<RepairReport> {
    let report = Mutex::new(report);
    crate::parallel::for_each(repo.readers(), small_files(repo)?, |name| {
        repo.observer.check_cancelled()?;
        mend_small_file(repo, other, &name, &report)
    })?;
    Ok(report.into_inner())
}

/// Also what a killed repair mended, and this one found sound.
fn make_mending_durable(repo: &RepoFiles) -> Result<()> {
    for folder in [paths::PACKS, paths::PARITY, paths::SPARE] {
        repo.storage.sync(folder, Reach::Subfolders)?;
    }
    for folder in [records::FOLDER, paths::KEYS, ""] {
        repo.storage.sync(folder, Reach::Folder)?;
    }
    Ok(())
}

/// Stores again what can be had from damaged blocks, from packs without a trailer, from other
/// copies here, and from `other`.
fn find_lost_chunks<'a>(
    store: &'a Arc<ChunkStore>,
    other: Option<&Arc<RepoFiles>>,
    announcement: &Announcement,
    report: &mut RepairReport,
) -> Result<Search<'a>> {
    let unindexed: Vec<_> = store
        .condemned()
        .into_iter()
        .filter(|&id| store.pack(id).is_none())
        .collect();
    // First, since deltas in packs without a trailer may need these for bases.
    report.salvaged_bytes += salvage_blocks(store)?;
    report.salvaged_bytes += salvage(store, &unindexed)?;

    let (records, survey) = survey_all(store)?;
    let mut search = Search {
        store,
        records,
        survey,
    };
    // A base that is lost may have been stored again as a delta, which its own deltas cannot use.
    report.salvaged_bytes += search.by_id(store)?;
    let Some(other) = other.filter(|_| !search.survey.hurt.is_empty()) else {
        return Ok(search);
    };

    report.fetched_bytes += search.elsewhere(&ChunkStore::open(other)?, announcement)?;
    if !search.survey.hurt.is_empty() {
        // Deltas may have their bases back.
        report.salvaged_bytes += search.took(salvage(store, &unindexed)?)?;
    }
    Ok(search)
}

/// Copies what is needed out of the damaged packs, and gives the last survey that this took.
fn empty_damaged_packs(search: Search, report: &mut RepairReport) -> Result<(Records, Survey)> {
    let Search {
        store,
        mut records,
        mut survey,
    } = search;
    for _ in 0..ATTEMPTS {
        if let Some(written) = rescue(&survey)? {
            report.salvaged_bytes += written.stored();
            break;
        }
        // More has turned out to be lost.
        (records, survey) = survey_all(store)?;
    }
    Ok((records, survey))
}

/// Finds out which of the damaged files are still there.
fn sum_up(store: &ChunkStore, mut report: RepairReport) -> Result<RepairReport> {
    let storage = &*store.repo.storage;
    report.damaged_packs = store.condemned().iter().map(PackId::file).collect();
    for file in std::mem::take(&mut report.remaining)
        .iter()
        .chain(&report.damaged_packs)
    {
        if small_files::exists(storage, file)?
            || small_files::exists(storage, &small_files::spare_of(file))?
        {
            report.remaining.push(file.clone());
        }
    }
    report.mended.sort();
    report.damaged_packs.sort();
    report.remaining.sort();
    Ok(report)
}
