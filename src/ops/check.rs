//! Finding damage, and saying which snapshots and paths it hurts.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::examine::{Health, examine};
use super::survey::{Hurt, Survey};
use crate::Repository;
use crate::error::{Error, ErrorKind, Result};
use crate::store::{PackFile, PackId, Store, Vault, config, running, spared};
use crate::tree::records::{self, Records};

/// The file in the cache that says when each pack was last read: its id, then microseconds since 1970.
const CHECKED: &str = "checked";

/// How thoroughly to check.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// How many percent of the packs' bytes to read and verify, starting with what was checked longest ago.
    /// Trailers, snapshots and listings are always read.
    pub read_data: f64,
}

/// A file of the repository that is not as it was written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Damage {
    /// Its name in the repository.
    pub file: String,
    /// What is wrong with it.
    pub problem: String,
    /// Whether parity or a spare copy can make it whole again.
    pub is_mendable: bool,
}

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CheckReport {
    /// Snapshots checked.
    pub snapshots: u64,
    /// Packs in the repository.
    pub packs: u64,
    /// Packs read in full.
    pub packs_read: u64,
    /// Their size.
    pub bytes_read: u64,
    /// Damaged files, by name.
    pub damage: Vec<Damage>,
    /// Snapshots that cannot be restored in full.
    pub hurt: Vec<Hurt>,
}

impl CheckReport {
    /// Whether nothing is wrong.
    pub fn is_sound(&self) -> bool {
        self.damage.is_empty() && self.hurt.is_empty()
    }
}

/// The names of the config, the keys and the snapshot files.
pub(super) fn small_files(vault: &Vault) -> Result<Vec<String>> {
    let mut names = vec![config::FILE.to_owned()];
    names.extend(spared::list(&*vault.storage, "keys")?);
    names.extend(spared::list(&*vault.storage, records::FOLDER)?);
    Ok(names)
}

/// Each copy of a small file, original first, or why it cannot be read.
pub(super) fn read_both(vault: &Vault, name: &str) -> Result<[Result<Vec<u8>>; 2]> {
    let read = |copy: &str| match spared::read_copy(&*vault.storage, name, copy) {
        Err(error) if !error.is_loss() => Err(error),
        outcome => Ok(outcome),
    };
    Ok([read(name)?, read(&spared::spare_of(name))?])
}

fn check_small_file(vault: &Vault, name: &str) -> Result<Vec<Damage>> {
    let storage = &*vault.storage;
    let [original, spare] = read_both(vault, name)?;
    let is_missing = |copy: &Result<Vec<u8>>| copy.as_ref().is_err_and(|error| error.is(ErrorKind::NotFound));
    // A run that is under way or was killed may be between the two copies. The order of these looks matters.
    let is_in_flux = || {
        Ok::<_, Error>(
            name != config::FILE
                && (running::any_announced(storage)?
                    || spared::exists(storage, &spared::spare_of(name))?
                    || !spared::exists(storage, name)?),
        )
    };
    let is_mendable = original.is_ok() || spare.is_ok();
    let damage = |file: &str, problem: &str| Damage {
        file: file.to_owned(),
        problem: problem.to_owned(),
        is_mendable,
    };
    let problem = |copy| if is_missing(copy) { "it is missing" } else { "it is not what was written" };
    let mut found = Vec::new();
    if original.is_err() && !(is_missing(&original) && is_missing(&spare)) {
        found.push(damage(name, problem(&original)));
    }
    if (spare.is_err() && !(is_missing(&spare) && is_in_flux()?))
        || matches!((&original, &spare), (Ok(a), Ok(b)) if a != b)
    {
        found.push(damage(&spared::spare_of(name), problem(&spare)));
    }
    Ok(found)
}

fn check_times(vault: &Vault) -> HashMap<PackId, i64> {
    let bytes = vault.cache.as_ref().and_then(|cache| cache.read(CHECKED)).unwrap_or_default();
    let entry = |row: &[u8; 40]| Some((PackId(*row.first_chunk()?), i64::from_le_bytes(*row.last_chunk()?)));
    bytes.as_chunks().0.iter().filter_map(entry).collect()
}

/// The packs to read: `percent` of the bytes, and the retired ones, which may have been found damaged before.
fn due(
    vault: &Vault,
    packs: &[PackFile],
    times: &HashMap<PackId, i64>,
    percent: f64,
) -> Result<Vec<PackFile>> {
    let (retired, salt) = (vault.list_retired()?, crate::store::keys::random::<32>()?);
    let mut packs = packs.to_vec();
    // Chance breaks ties, so that a machine without a cache gets round to every pack too.
    packs.sort_by_cached_key(|pack| {
        (times.get(&pack.id).copied(), *blake3::keyed_hash(&salt, &pack.id.0).as_bytes())
    });
    let mut budget = packs.iter().map(|pack| pack.size as f64).sum::<f64>() * percent / 100.0;
    packs.retain(|pack| {
        let is_due = budget > 0.0 || percent == 100.0;
        budget -= pack.size as f64;
        is_due || retired.contains(&pack.id)
    });
    packs.sort_by_key(|pack| pack.modified);
    Ok(packs)
}

/// Examines packs on several threads.
pub(super) fn examine_all(
    store: &Store,
    packs: &[PackFile],
    found: impl Fn(PackId, Health) -> Result<()> + Sync,
) -> Result<()> {
    let vault = &store.vault;
    if !packs.is_empty() {
        vault.observer.stage("Reading packs", packs.len() as u64, packs.iter().map(|pack| pack.size).sum());
    }
    // Each holds a whole pack in memory.
    crate::parallel::for_each(vault.readers().min(vault.threads.max(3)), packs, |pack| {
        vault.observer.check_cancelled()?;
        found(pack.id, examine(store, pack.id)?)?;
        vault.observer.advance(1, pack.size);
        Ok(())
    })
}

/// Surveys every snapshot. One whose file cannot be read is hurt at its top.
pub(super) fn survey_all(store: &Arc<Store>) -> Result<(Records, Survey)> {
    let (records, mut survey) = Survey::settle(store, |_| Ok(()), |records| Ok(records.current().collect()))?;
    let lost = records.unreadable.iter().filter(|record| records.find(record.id).is_none());
    survey.hurt.extend(lost.map(|record| Hurt { snapshot: record.id, paths: vec![Vec::new()], count: 1 }));
    Ok((records, survey))
}

impl Repository {
    /// Checks the repository itself, trusting nothing in the cache. A pack that is found damaged is retired,
    /// so that later snapshots store its data again; nothing else is changed.
    pub fn check(&self, options: &CheckOptions) -> Result<CheckReport> {
        let vault = &self.vault;
        if !(0.0..=100.0).contains(&options.read_data) {
            return Err(Error::invalid("the share of the data to read must be from 0 to 100 percent"));
        }
        let report = Mutex::new(CheckReport::default());
        vault.observer.stage("Reading trailers", 0, 0);
        crate::parallel::for_each(vault.readers(), small_files(vault)?, |name| {
            vault.observer.check_cancelled()?;
            check_small_file(vault, &name).map(|found| report.lock().damage.extend(found))
        })?;
        let note = |file: String, problem: &str, is_mendable| {
            report.lock().damage.push(Damage { file, problem: problem.to_owned(), is_mendable })
        };

        // Listed first, so that the store knows each of them.
        let packs = vault.list_packs()?;
        let store = Store::open_afresh(vault)?;
        let times = Mutex::new(check_times(vault));
        let mut due = due(vault, &packs, &times.lock(), options.read_data)?;
        let chosen: HashSet<_> = due.iter().map(|pack| pack.id).collect();
        due.extend(
            store.damaged_trailers().iter().map(|pack| pack.file).filter(|file| !chosen.contains(&file.id)),
        );
        let examined = examine_all(&store, &due, |id, health| {
            match health {
                Health::Sound => drop(times.lock().insert(id, jiff::Timestamp::now().as_microsecond())),
                Health::Gone => {}
                Health::BadParity(_) if !spared::exists(&*vault.storage, &id.file())? => {}
                Health::BadParity(_) => note(id.parity_file(), "it is missing or not what was written", true),
                Health::Mendable(_) => note(id.file(), "it is not what was written", true),
                Health::Damaged(error) => note(id.file(), &error.to_string(), false),
            }
            Ok(())
        });
        let times = times.into_inner();
        let rows = packs
            .iter()
            .filter_map(|pack| Some([&pack.id.0[..], &times.get(&pack.id)?.to_le_bytes()].concat()));
        vault.cache.as_ref().and_then(|cache| cache.write(CHECKED, &rows.flatten().collect::<Vec<_>>()));
        examined?;

        let (records, survey) = survey_all(&store)?;
        for record in &records.unreadable {
            note(record.file.clone(), "it cannot be read", false);
        }
        for id in store.condemned() {
            note(id.file(), "some of its chunks cannot be read", false);
        }
        for id in store.mended_packs() {
            note(id.file(), "it is not what was written", true);
        }
        if vault.config.parity > 0 {
            let protected: HashSet<_> = vault.list_parity()?.iter().map(|file| file.id).collect();
            for id in packs.iter().map(|pack| pack.id).filter(|id| !protected.contains(id)) {
                if spared::exists(&*vault.storage, &id.file())? {
                    note(id.parity_file(), "it is missing", true);
                }
            }
        }
        let mut report = report.into_inner();
        report.damage.sort_by(|a, b| a.file.cmp(&b.file));
        report.damage.dedup_by(|later, first| later.file == first.file);
        Ok(CheckReport {
            snapshots: records.current().count() as u64,
            packs: packs.len() as u64,
            packs_read: due.len() as u64,
            bytes_read: due.iter().map(|pack| pack.size).sum(),
            damage: report.damage,
            hurt: survey.hurt,
        })
    }
}
