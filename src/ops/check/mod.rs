//! Finding damage, and saying which snapshots and paths it hurts.
//!
//! [`examine`] reads packs in full, and [`queue`] says whose turn it is. The only change that a
//! check makes is to retire a damaged pack.
//!
//! It may use `repository` and every layer below that.

pub(super) mod examine;
mod queue;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use self::examine::{Health, examine_all};
use self::queue::Queue;
use crate::chunks::ChunkStore;
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths;
use crate::gc::hurt::Hurt;
use crate::gc::survey::Survey;
use crate::repo::{ConfigFault, PackFile, RepoFiles, announcement, small_files};
use crate::repository::Repository;
use crate::tree::records;
use crate::tree::records::Records;

/// How thoroughly to check.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct CheckOptions {
    /// How many percent of the packs' bytes to read and verify, starting with what has waited
    /// longest. Trailers, snapshots and listings are always read.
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

/// The names of the keys and the snapshot files.
pub(super) fn small_files(repo: &RepoFiles) -> Result<Vec<String>> {
    let mut names = Vec::from_iter(small_files::list(&*repo.storage, paths::KEYS)?);
    names.extend(small_files::list(&*repo.storage, records::FOLDER)?);
    Ok(names)
}

pub(super) fn is_missing(copy: &Result<Vec<u8>>) -> bool {
    copy.as_ref()
        .is_err_and(|error| error.is(ErrorKind::NotFound))
}

fn damaged_copy(file: &str, copy: &Result<Vec<u8>>, is_mendable: bool) -> Damage {
    let problem = if is_missing(copy) {
        "it is missing"
    } else {
        "it is not what was written"
    };
    Damage {
        file: file.to_owned(),
        problem: problem.to_owned(),
        is_mendable,
    }
}

fn check_config(repo: &RepoFiles) -> Result<Vec<Damage>> {
    let describe = |(file, fault)| {
        let problem = match fault {
            ConfigFault::Missing => "it is missing",
            ConfigFault::Damaged => "it is not what was written",
            ConfigFault::PutBack => "it is the one from before the upgrade",
            ConfigFault::HasRival => {
                "it differs from spare/config; delete the one that is another repository's"
            }
        };
        Damage {
            file,
            problem: problem.to_owned(),
            is_mendable: fault != ConfigFault::HasRival,
        }
    };
    Ok(repo.config_faults()?.into_iter().map(describe).collect())
}

fn check_small_file(repo: &RepoFiles, name: &str) -> Result<Vec<Damage>> {
    let (storage, spare_name) = (&*repo.storage, small_files::spare_of(name));
    let [original, spare] = small_files::read_both(storage, name)?;
    // A run that is under way or was killed may be between the two copies. The order of these looks
    // matters.
    let is_in_flux = || {
        Ok::<_, Error>(
            announcement::any_announced(storage)?
                || small_files::exists(storage, &spare_name)?
                || !small_files::exists(storage, name)?,
        )
    };
    let is_mendable = original.is_ok() || spare.is_ok();
    let mut found = Vec::new();
    if original.is_err() && !(is_missing(&original) && is_missing(&spare)) {
        found.push(damaged_copy(name, &original, is_mendable));
    }
    if spare.is_err() && !(is_missing(&spare) && is_in_flux()?) {
        found.push(damaged_copy(&spare_name, &spare, is_mendable));
    }
    Ok(found)
}

/// The packs that only their parity is left of. A run that was killed can leave such parity too.
pub(super) fn vanished_packs(repo: &RepoFiles) -> Result<Vec<PackId>> {
    let (parity, mut known) = (repo.list_parity()?, repo.list_retired()?);
    known.extend(repo.list_packs()?.iter().map(|pack| pack.id));
    Ok(parity
        .iter()
        .map(|file| file.id)
        .filter(|id| !known.contains(id))
        .collect())
}

fn unread_suspects(
    store: &ChunkStore,
    packs: &[PackFile],
    read: &HashMap<PackId, u64>,
) -> Vec<PackFile> {
    let mut suspects: HashSet<_> = store
        .damaged_trailers()
        .iter()
        .map(|pack| pack.file.id)
        .collect();
    suspects.extend(store.condemned().into_iter().chain(store.mended_packs()));
    packs
        .iter()
        .filter(|pack| suspects.contains(&pack.id) && !read.contains_key(&pack.id))
        .copied()
        .collect()
}

/// Surveys every snapshot. One whose file cannot be read is hurt at its top.
pub(super) fn survey_all(store: &Arc<ChunkStore>) -> Result<(Records, Survey)> {
    let (records, mut survey) =
        Survey::of_repository(store, |_| Ok(()), |records| Ok(records.current().collect()))?;
    let lost = records
        .unreadable
        .iter()
        .filter(|record| records.find(record.id).is_none());
    survey.hurt.extend(lost.map(|record| Hurt {
        snapshot: record.id,
        paths: vec![Vec::new()],
        count: 1,
    }));
    Ok((records, survey))
}

impl Repository {
    /// Checks the repository itself, trusting nothing in the cache. A pack that is found damaged is
    /// retired, so that later snapshots store its data again; nothing else is changed.
    pub fn check(&self, options: &CheckOptions) -> Result<CheckReport> {
        let repo = &self.repo;
        if !(0.0..=100.0).contains(&options.read_data) {
            return Err(Error::invalid(
                "the share of the data to read must be from 0 to 100 percent",
            ));
        }
        let findings = Findings(Mutex::new(check_config(repo)?));
        repo.observer.stage("Reading trailers", 0, 0);
        crate::parallel::for_each(repo.readers(), small_files(repo)?, |name| {
            repo.observer.check_cancelled()?;
            check_small_file(repo, &name).map(|found| findings.0.lock().extend(found))
        })?;

        // Listed first, so that the store knows each of them.
        let packs = repo.list_packs()?;
        let store = ChunkStore::open_afresh(repo)?;
        let (read, records, survey) = read_and_survey(&store, &packs, options, &findings)?;
        findings.add_what_reading_showed(&store, &records, &survey)?;
        findings.add_missing_parity(repo, &packs)?;
        Ok(CheckReport {
            snapshots: records.current().count() as u64,
            packs: packs.len() as u64,
            packs_read: read.len() as u64,
            bytes_read: read.values().sum(),
            damage: findings.once_for_each_file(),
            hurt: survey.hurt,
        })
    }
}

/// Reads the packs that are due, and surveys the snapshots. Any pack that gives a sign of damage on
/// the way is read in full too, so that all that it hurts is named. Gives the size of each pack
/// that was read.
fn read_and_survey(
    store: &Arc<ChunkStore>,
    packs: &[PackFile],
    options: &CheckOptions,
    findings: &Findings,
) -> Result<(HashMap<PackId, u64>, Records, Survey)> {
    let repo = &store.repo;
    let queue = Mutex::new(Queue::load(repo, packs));
    let found = |id: PackId, health| {
        match health {
            Health::Sound => queue.lock().send_to_back(id),
            _ => queue.lock().suspect(id),
        }
        findings.add_pack(repo, id, health)
    };
    let mut batch = queue.lock().due(repo, packs, options.read_data)?;
    let mut read = HashMap::new();
    loop {
        let examined = examine_all(store, &batch, found);
        // Also after a failure, so that an interrupted check goes on where it was.
        queue.lock().save(repo);
        examined?;
        read.extend(batch.iter().map(|pack| (pack.id, pack.size)));
        batch = unread_suspects(store, packs, &read);
        if !batch.is_empty() {
            continue;
        }
        let (records, survey) = survey_all(store)?;
        batch = unread_suspects(store, packs, &read);
        if batch.is_empty() {
            return Ok((read, records, survey));
        }
    }
}

/// The damage found so far. The first finding of a file is the most exact.
struct Findings(Mutex<Vec<Damage>>);

impl Findings {
    fn mendable(&self, file: String, problem: &str) {
        self.0.lock().push(Damage {
            file,
            problem: problem.to_owned(),
            is_mendable: true,
        });
    }

    fn beyond_mending(&self, file: String, problem: &str) {
        self.0.lock().push(Damage {
            file,
            problem: problem.to_owned(),
            is_mendable: false,
        });
    }

    fn add_pack(&self, repo: &RepoFiles, id: PackId, health: Health) -> Result<()> {
        match health {
            Health::Sound | Health::Gone => {}
            // A prune has just deleted both.
            Health::BadParity(_) if !small_files::exists(&*repo.storage, &id.file())? => {}
            Health::BadParity(_) => {
                self.mendable(id.parity_file(), "it is missing or not what was written")
            }
            Health::Mendable(_) => self.mendable(id.file(), "it is not what was written"),
            Health::Damaged(error) => self.beyond_mending(id.file(), &error.to_string()),
        }
        Ok(())
    }

    fn add_what_reading_showed(
        &self,
        store: &ChunkStore,
        records: &Records,
        survey: &Survey,
    ) -> Result<()> {
        for record in &records.unreadable {
            self.beyond_mending(record.file.clone(), "it cannot be read");
        }
        for id in store.condemned() {
            self.beyond_mending(id.file(), "some of its chunks cannot be read");
        }
        for id in store.mended_packs() {
            self.mendable(id.file(), "it is not what was written");
        }
        // Parity without a pack is harmless unless something is missing.
        if !survey.missing.is_empty() {
            for id in vanished_packs(&store.repo)? {
                self.beyond_mending(id.file(), "it is missing");
            }
        }
        Ok(())
    }

    fn add_missing_parity(&self, repo: &RepoFiles, packs: &[PackFile]) -> Result<()> {
        if repo.config.parity == 0 {
            return Ok(());
        }
        let protected: HashSet<_> = repo.list_parity()?.iter().map(|file| file.id).collect();
        for id in packs
            .iter()
            .map(|pack| pack.id)
            .filter(|id| !protected.contains(id))
        {
            // Unless a prune has deleted both since the pack was listed.
            if small_files::exists(&*repo.storage, &id.file())? {
                self.mendable(id.parity_file(), "it is missing");
            }
        }
        Ok(())
    }

    fn once_for_each_file(self) -> Vec<Damage> {
        let mut damage = self.0.into_inner();
        damage.sort_by(|a, b| a.file.cmp(&b.file));
        damage.dedup_by(|later, first| later.file == first.file);
        damage
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunks::{ChunkEncoder, DeltaMode, Hint, Packer, RunMode};
    use crate::crypto::ChunkId;
    use crate::format::pack::Kind;
    use crate::storage::MemoryStorage;
    use crate::tree::listing::ListingBuilder;
    use crate::tree::stream::{Role, Span, Stream};
    use crate::tree::{Entry, EntryKind, Snapshot};

    const LOST: Span = Span {
        chunk: Some(ChunkId([9; 32])),
        length: 1,
    };

    fn listing(encoder: &mut ChunkEncoder, kind: EntryKind, stream: &Stream) -> Stream {
        let mut listing = ListingBuilder::new(None);
        for name in [b"a", b"b"] {
            listing
                .push(
                    encoder,
                    &Entry {
                        stream: stream.clone(),
                        ..Entry::new(name.to_vec(), kind.clone())
                    },
                )
                .unwrap();
        }
        listing.finish(encoder).unwrap().0
    }

    /// What a check says of a snapshot with this top listing.
    fn hurt(build: impl FnOnce(&mut ChunkEncoder) -> Stream) -> Hurt {
        let storage = Arc::new(MemoryStorage::default());
        let repository =
            Repository::init(storage.clone(), &Default::default(), &Default::default()).unwrap();
        let packer = Packer::new(
            &ChunkStore::open(&repository.repo).unwrap(),
            DeltaMode::Never,
            RunMode::Real,
        );
        let mut encoder = ChunkEncoder::new(&packer).unwrap();
        let mut snapshot = Snapshot::new(jiff::Timestamp::now(), "host", "name").unwrap();
        snapshot.set_top(&build(&mut encoder), Default::default());
        encoder.finish().unwrap();
        packer.finish().unwrap();
        let (file, bytes) = records::encode(&repository.repo, &snapshot).unwrap();
        small_files::write(&*storage, &file, &bytes).unwrap();
        repository
            .check(&CheckOptions::default())
            .unwrap()
            .hurt
            .remove(0)
    }

    #[test]
    fn folders_that_share_a_loss_too_often_to_go_through_are_counted() {
        let hurt = hurt(|encoder| {
            let files = listing(
                encoder,
                EntryKind::File,
                &Stream {
                    depth: 0,
                    spans: vec![LOST],
                },
            );
            (1..50).fold(files, |below, _| {
                listing(encoder, EntryKind::Folder, &below)
            })
        });
        assert_eq!((hurt.count, hurt.paths.len()), (1 << 50, 100_000));
    }

    #[test]
    fn a_list_that_a_file_repeats_is_gone_through_once() {
        let hurt = hurt(|encoder| {
            let file = (1..=7).fold(
                Stream {
                    depth: 0,
                    spans: vec![LOST],
                },
                |below, depth| {
                    let list = [vec![Role::File as u8], below.to_bytes()].concat();
                    let (id, _) = encoder.put(Kind::Metadata, &list, Hint::Whole).unwrap();
                    Stream {
                        depth,
                        spans: vec![
                            Span {
                                chunk: Some(id),
                                length: below.size()
                            };
                            256
                        ],
                    }
                },
            );
            listing(encoder, EntryKind::File, &file)
        });
        assert_eq!(hurt.paths, [b"a", b"b"]);
    }
}
