//! The list of packs, and the questions to the index, whose answers count only for packs on it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::recovery::RecoveringIndex;
use super::trailers::{DamagedPack, TrailerReader};
use super::trust::Trust;
use crate::chunks::index::tables::{Index, PackRow};
use crate::chunks::place::{Pack, Place};
use crate::crypto::PackId;
use crate::error::{Error, Result};
use crate::format::features::Features;
use crate::format::pack::Trailer;
use crate::parallel;
use crate::repo::{PackFile, RepoFiles};

/// Why bringing the index up to date failed.
enum Failure {
    /// The index can start again.
    Index(rusqlite::Error),
    Repository(Error),
}

impl From<rusqlite::Error> for Failure {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Index(cause)
    }
}

pub(in crate::chunks) struct PackCatalog {
    repo: Arc<RepoFiles>,
    index: RecoveringIndex,
    trailers: TrailerReader,
    /// The last listing, and what this process has written since.
    listed: HashMap<PackId, PackFile>,
    /// The packs that this process has written.
    ours: HashSet<PackId>,
    /// Every pack that has ever been seen retired.
    retired: HashSet<PackId>,
    /// The packs whose chunks are known, by their numbers in the index.
    packs: HashMap<i64, Arc<Pack>>,
    numbers: HashMap<PackId, i64>,
    generation: u64,
}

impl PackCatalog {
    /// A catalog that knows no pack until it is refreshed.
    pub fn new(repo: &Arc<RepoFiles>, trust: Trust) -> Result<Self> {
        Ok(Self {
            repo: repo.clone(),
            index: RecoveringIndex::open(repo, trust)?,
            trailers: TrailerReader::new(repo, trust),
            listed: HashMap::new(),
            ours: HashSet::new(),
            retired: HashSet::new(),
            packs: HashMap::new(),
            numbers: HashMap::new(),
            generation: 0,
        })
    }

    /// Lists the repository again, and brings the index up to date.
    pub fn refresh(&mut self) -> Result<()> {
        // Retirements first. In the other order, a pack deleted in between would seem sound.
        let retired = self.repo.list_retired()?;
        let files = self.repo.list_packs()?;
        let listed: HashMap<_, _> = files.into_iter().map(|file| (file.id, file)).collect();

        let has_same_packs = listed.len() == self.listed.len()
            && listed.keys().all(|id| self.listed.contains_key(id));
        if !has_same_packs || !retired.is_subset(&self.retired) {
            self.generation += 1;
        }
        self.retired.extend(retired);
        self.listed = listed;
        if let Some(cache) = self.repo.file_cache() {
            cache.reconcile(&self.listed.keys().copied().collect());
        }
        self.update_index()
    }

    /// Reads the trailers of these packs again, after their files were replaced.
    pub fn reread(&mut self, ids: &[PackId]) -> Result<()> {
        for id in ids {
            self.listed.remove(id);
        }
        // The index forgets them, so that the next listing finds them new.
        self.update_index()?;
        self.refresh()
    }

    /// Reads every trailer again, unless this run already has.
    pub fn rebuild_index(&mut self) -> Result<()> {
        if self.index.is_inherited() {
            self.recover_from(rusqlite::Error::QueryReturnedNoRows)?;
        }
        Ok(())
    }

    /// Goes on as if just opened, so that what has been written so far can be found by resemblance.
    pub fn begin_another_run(&mut self) -> Result<()> {
        self.ours.clear();
        self.packs.clear();
        self.update_index()
    }

    fn recover_from(&mut self, cause: rusqlite::Error) -> Result<()> {
        self.index.start_again(cause)?;
        self.update_index()
    }

    /// Makes the index agree with `listed`, starting it again as often as it fails.
    fn update_index(&mut self) -> Result<()> {
        loop {
            match self.try_update_index() {
                Ok(()) => return Ok(()),
                Err(Failure::Repository(error)) => return Err(error),
                Err(Failure::Index(cause)) => self.index.start_again(cause)?,
            }
        }
    }

    fn try_update_index(&mut self) -> Result<(), Failure> {
        let mut rows = self.forget_unlisted()?;
        let indexed: HashSet<_> = rows.iter().map(|row| row.id).collect();
        self.trailers.keep_damage_of(&indexed);

        let mut new_files: Vec<_> = self
            .listed
            .values()
            .filter(|file| !indexed.contains(&file.id))
            .copied()
            .collect();
        // Oldest first, since the index takes a higher number for a newer pack.
        new_files.sort_by_key(|file| file.modified);
        if !new_files.is_empty() {
            rows.extend(self.index_all(new_files)?);
        }
        self.index.tables.commit()?;
        self.replace_packs(rows);
        Ok(())
    }

    /// Drops the packs that are gone or have another size from the index, and gives the rest.
    fn forget_unlisted(&mut self) -> rusqlite::Result<Vec<PackRow>> {
        let index = &mut self.index.tables;
        let mut rows = Vec::new();
        for row in index.packs()? {
            match self.listed.get(&row.id) {
                Some(file) if file.size == row.size => rows.push(row),
                _ => index.forget(&row)?,
            }
        }
        index.sweep()?;
        Ok(rows)
    }

    /// Reads trailers on many threads, and adds them to the index.
    fn index_all(&mut self, files: Vec<PackFile>) -> Result<Vec<PackRow>, Failure> {
        self.index.tables.begin_bulk()?;
        let bulk = Mutex::new(Bulk {
            index: &mut self.index.tables,
            rows: Ok(Vec::new()),
        });
        let reading = parallel::for_each(self.repo.readers(), files, |file| {
            self.repo.observer.check_cancelled()?;
            if let Some(trailer) = self.trailers.read(file)? {
                bulk.lock().add(file, trailer);
            }
            Ok(())
        });
        let rows = bulk.into_inner().rows?;
        // Also if reading has failed, so that what was read need not be read again.
        self.index.tables.end_bulk()?;
        reading.map_err(Failure::Repository)?;
        Ok(rows)
    }

    /// A pack that was known keeps its `Pack`, so that whoever holds that sees it being retired.
    fn replace_packs(&mut self, rows: Vec<PackRow>) {
        let before: HashMap<_, _> = self
            .packs
            .drain()
            .map(|(_, pack)| (pack.id, pack))
            .collect();
        self.numbers.clear();
        for row in rows {
            let pack = match before.get(&row.id) {
                // A pack that was cut short has another size once it is mended.
                Some(pack) if pack.size == row.size && pack.count == row.count => pack.clone(),
                _ => self.describe(&row),
            };
            pack.set_retired(self.retired.contains(&row.id));
            self.numbers.insert(row.id, row.number);
            self.packs.insert(row.number, pack);
        }
    }

    fn describe(&self, row: &PackRow) -> Arc<Pack> {
        let file = self.listed.get(&row.id);
        Arc::new(Pack {
            id: row.id,
            size: row.size,
            modified: file.map_or(SystemTime::UNIX_EPOCH, |file| file.modified),
            kind: row.kind,
            count: row.count,
            is_ours: self.ours.contains(&row.id),
            retired: AtomicBool::new(false),
        })
    }

    /// Takes note of a pack that this process has just written.
    pub fn add(&mut self, id: PackId, size: u64, trailer: Trailer) -> Result<()> {
        self.ours.insert(id);
        // A refresh on another thread may have listed it already.
        if self.numbers.contains_key(&id) {
            return Ok(());
        }
        self.listed.insert(
            id,
            PackFile {
                id,
                size,
                modified: SystemTime::now(),
            },
        );
        let row = match self.index.tables.add(id, size, trailer) {
            Ok(row) => row,
            // It is listed now, so the new index reads its trailer with all the others.
            Err(cause) => return self.recover_from(cause),
        };
        self.numbers.insert(id, row.number);
        self.packs.insert(row.number, self.describe(&row));
        Ok(())
    }

    /// Says whether the pack was not known to be retired.
    pub fn note_retired(&mut self, id: PackId) -> bool {
        if let Some(pack) = self.pack(id) {
            pack.set_retired(true);
        }
        self.retired.insert(id)
    }

    /// Asks the index, and rebuilds it if it turns out to be damaged.
    fn ask<T>(&mut self, question: impl Fn(&Self) -> rusqlite::Result<T>) -> Result<T> {
        loop {
            match question(self) {
                Ok(answer) => return Ok(answer),
                Err(cause) => self.recover_from(cause)?,
            }
        }
    }

    /// Every copy of the chunks whose ids start with `prefix`.
    pub fn starting_with(&mut self, prefix: [u8; 8]) -> Result<Vec<Place>> {
        self.ask(|catalog| {
            let mut places = Vec::new();
            let pack_numbered = |number| {
                let pack: &Arc<Pack> = catalog.packs.get(&number)?;
                Some((pack.id, pack.clone()))
            };
            let found = |pack, slot| places.push(Place { pack, slot });
            catalog.index.tables.find(prefix, pack_numbered, found)?;
            Ok(places)
        })
    }

    /// Id prefixes of chunks from earlier runs that share a feature.
    pub fn resembling(&mut self, features: Features) -> Result<Vec<[u8; 8]>> {
        let has_earlier_packs = self.packs.len() > self.ours.len();
        if !has_earlier_packs {
            return Ok(Vec::new());
        }
        self.ask(|catalog| {
            let is_wanted = |number| {
                let pack = catalog.packs.get(&number);
                pack.is_some_and(|pack| !pack.is_ours && !pack.is_retired())
            };
            catalog.index.tables.resembling(features, is_wanted)
        })
    }

    /// Changes whenever a refresh finds that another process has added, retired or deleted packs.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    pub fn pack(&self, id: PackId) -> Option<&Arc<Pack>> {
        self.packs.get(self.numbers.get(&id)?)
    }

    /// The packs whose chunks are known, oldest first.
    pub fn packs(&self) -> Vec<Arc<Pack>> {
        let mut packs: Vec<_> = self.packs.values().cloned().collect();
        packs.sort_by_key(|pack| (pack.modified, pack.id));
        packs
    }

    /// The sizes of [`packs`](Self::packs), without the cost of putting them in order.
    pub fn pack_sizes(&self) -> Vec<u64> {
        self.packs.values().map(|pack| pack.size).collect()
    }

    /// How many packs this process has written.
    pub fn packs_written(&self) -> usize {
        self.ours.len()
    }

    /// The packs whose trailers were found damaged.
    pub fn damaged_trailers(&self) -> Vec<DamagedPack> {
        self.trailers.damaged()
    }
}

/// The index while many threads add packs to it.
struct Bulk<'a> {
    index: &'a mut Index,
    /// What has been added, or the index's first failure, after which nothing is.
    rows: rusqlite::Result<Vec<PackRow>>,
}

impl Bulk<'_> {
    fn add(&mut self, file: PackFile, trailer: Trailer) {
        let Ok(rows) = &mut self.rows else { return };
        match self.index.add(file.id, file.size, trailer) {
            Ok(row) => rows.push(row),
            Err(cause) => self.rows = Err(cause),
        }
    }
}
