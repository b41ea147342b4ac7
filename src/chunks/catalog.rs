//! Which packs exist and what they hold: the index, reconciled with the repository's own listing.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::index::{Home, Index, PackRow};
use crate::crypto::{ChunkId, PackId};
use crate::error::{Error, ErrorKind, Result};
use crate::format::features::Features;
use crate::format::pack::{Kind, Slot, Trailer};
use crate::remedy::Remedy;
use crate::repo::cache::Cache;
use crate::repo::{PackFile, RepoFiles};

/// A pack that exists and whose trailer has been read.
#[derive(Debug)]
pub(crate) struct Pack {
    pub id: PackId,
    pub size: u64,
    pub modified: SystemTime,
    pub kind: Kind,
    pub count: u32,
    /// This process wrote it, and so has checked all of it.
    pub is_ours: bool,
    retired: AtomicBool,
}

impl Pack {
    /// A retired pack can be read, but nothing new may rely on it.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }
}

/// One copy of a chunk.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub pack: Arc<Pack>,
    pub slot: Slot,
}

impl Place {
    pub fn id(&self) -> ChunkId {
        self.slot.item.id
    }

    pub fn is_delta(&self) -> bool {
        self.slot.item.form.is_delta()
    }

    pub fn bases(&self) -> &[ChunkId] {
        self.slot.item.form.bases()
    }

    /// About how many of the pack's bytes are this copy's.
    pub fn cost(&self) -> u64 {
        u64::from(self.slot.share + self.slot.item.overhead())
    }
}

/// A pack that cannot be read in full.
#[derive(Clone)]
pub(crate) struct DamagedPack {
    pub file: PackFile,
    pub error: Error,
    /// Parity gave its trailer back, so its chunks are known.
    pub is_indexed: bool,
}

/// Why bringing the index up to date failed.
enum Failure {
    Index(rusqlite::Error),
    Repository(Error),
}

impl From<rusqlite::Error> for Failure {
    fn from(cause: rusqlite::Error) -> Self {
        Self::Index(cause)
    }
}

pub(crate) struct PackCatalog {
    repo: Arc<RepoFiles>,
    index: Index,
    /// The index's file and the lock on it. Declared after `index`, so that it is released last.
    file: Option<(PathBuf, File)>,
    is_lasting: bool,
    /// How often the index has failed. Each time it starts again somewhere safer.
    failures: u32,
    listed: HashMap<PackId, PackFile>,
    ours: HashSet<PackId>,
    retired: HashSet<PackId>,
    packs: HashMap<i64, Arc<Pack>>,
    numbers: HashMap<PackId, i64>,
    damaged: HashMap<PackId, DamagedPack>,
    /// The packs without a trailer that the observer has heard of.
    reported: HashSet<PackId>,
    /// Counts the times that packs came, went or were retired by another's hand.
    pub generation: u64,
}

fn index_error(cause: rusqlite::Error) -> Error {
    Error::new(ErrorKind::Other, format!("cannot keep an index: {cause}"))
}

impl PackCatalog {
    /// A catalog that knows no pack until it is refreshed. One that is not lasting trusts no earlier run.
    pub fn new(repo: &Arc<RepoFiles>, is_lasting: bool) -> Result<Self> {
        let mut catalog = Self {
            repo: repo.clone(),
            index: Index::open(Home::Temporary, is_lasting).map_err(index_error)?,
            file: repo.cache.as_ref().filter(|_| is_lasting).and_then(Cache::claim_index),
            is_lasting,
            failures: 0,
            listed: HashMap::new(),
            ours: HashSet::new(),
            retired: HashSet::new(),
            packs: HashMap::new(),
            numbers: HashMap::new(),
            damaged: HashMap::new(),
            reported: HashSet::new(),
            generation: 0,
        };
        if let Some((path, _)) = &catalog.file {
            match Index::open(Home::File(path), true) {
                Ok(index) => catalog.index = index,
                Err(cause) => catalog.start_again(cause)?,
            }
        }
        Ok(catalog)
    }

    /// Lists `retired/` and then `packs/`. In the other order, a pack deleted in between would seem sound.
    pub fn refresh(&mut self) -> Result<()> {
        let retired = self.repo.list_retired()?;
        let listed: HashMap<_, _> = self.repo.list_packs()?.into_iter().map(|file| (file.id, file)).collect();
        let same_packs =
            listed.len() == self.listed.len() && listed.keys().all(|id| self.listed.contains_key(id));
        self.generation += u64::from(!same_packs || !retired.is_subset(&self.retired));
        self.retired.extend(retired);
        self.listed = listed;
        if let Some(cache) = self.repo.file_cache() {
            cache.reconcile(&self.listed.keys().copied().collect());
        }
        self.load()
    }

    pub fn reread(&mut self, ids: &[PackId]) -> Result<()> {
        for id in ids {
            self.listed.remove(id);
        }
        self.load()?;
        self.refresh()
    }

    fn load(&mut self) -> Result<()> {
        loop {
            match self.reconcile() {
                Ok(()) => return Ok(()),
                Err(Failure::Repository(error)) => return Err(error),
                Err(Failure::Index(cause)) => self.start_again(cause)?,
            }
        }
    }

    fn start_again(&mut self, mut cause: rusqlite::Error) -> Result<()> {
        loop {
            self.failures += 1;
            // The old connection is closed before its file is replaced.
            self.index = Index::open(Home::Memory, self.is_lasting).map_err(index_error)?;
            let path = self.file.as_ref().map(|(path, _)| path);
            path.inspect(|path| Cache::clear_index(path));
            let home = match (self.failures, path) {
                (1, Some(path)) => Home::File(path),
                (1 | 2, _) => Home::Temporary,
                (3, _) => Home::Memory,
                _ => return Err(index_error(cause)),
            };
            match Index::open(home, self.is_lasting) {
                Ok(index) => {
                    self.index = index;
                    return Ok(());
                }
                Err(next) => cause = next,
            }
        }
    }

    /// Reads every trailer again, unless this run already has.
    pub fn rebuild(&mut self) -> Result<()> {
        if self.file.is_some() && self.failures == 0 {
            self.start_again(rusqlite::Error::QueryReturnedNoRows)?;
            self.load()?;
        }
        Ok(())
    }

    fn reconcile(&mut self) -> Result<(), Failure> {
        let mut rows = Vec::new();
        for row in self.index.packs()? {
            match self.listed.get(&row.id) {
                Some(file) if file.size == row.size => rows.push(row),
                _ => self.index.forget(&row)?,
            }
        }
        self.index.sweep()?;
        let known: HashSet<_> = rows.iter().map(|row| row.id).collect();
        self.damaged.retain(|id, _| known.contains(id));
        let mut unknown: Vec<_> =
            self.listed.values().filter(|file| !known.contains(&file.id)).copied().collect();
        unknown.sort_by_key(|file| file.modified);
        if !unknown.is_empty() {
            rows.extend(self.read_trailers(unknown)?);
        }
        self.index.commit()?;
        let before: HashMap<_, _> = self.packs.drain().map(|(_, pack)| (pack.id, pack)).collect();
        self.numbers.clear();
        for row in rows {
            // A pack that was cut short has another size once it is mended.
            let same = before.get(&row.id).filter(|pack| (pack.size, pack.count) == (row.size, row.count));
            let pack = same.cloned().unwrap_or_else(|| self.describe(&row));
            pack.retired.store(self.retired.contains(&row.id), Ordering::Relaxed);
            self.numbers.insert(row.id, row.number);
            self.packs.insert(row.number, pack);
        }
        Ok(())
    }

    fn describe(&self, row: &PackRow) -> Arc<Pack> {
        Arc::new(Pack {
            id: row.id,
            size: row.size,
            modified: self.listed.get(&row.id).map_or(SystemTime::UNIX_EPOCH, |file| file.modified),
            kind: row.kind,
            count: row.count,
            is_ours: self.ours.contains(&row.id),
            retired: AtomicBool::new(false),
        })
    }

    fn read_trailers(&mut self, files: Vec<PackFile>) -> Result<Vec<PackRow>, Failure> {
        let repo = &*self.repo;
        self.index.begin_bulk()?;
        let added = Mutex::new((&mut self.index, Ok(Vec::new())));
        let damaged = Mutex::new(&mut self.damaged);
        let (reported, is_lasting) = (Mutex::new(&mut self.reported), self.is_lasting);
        let read = |file: PackFile| match repo.read_trailer(file.id, file.size) {
            Err(error) if error.is(ErrorKind::Damaged) => {
                let trailer =
                    repo.read_mended(file.id)?.and_then(|pack| Trailer::of_file(&repo.keys, &pack).ok());
                let error = error.context(format!("{} is damaged", file.id.file()));
                if trailer.is_none() && is_lasting && reported.lock().insert(file.id) {
                    repo.observer.warn(&error.clone().with_remedy(Remedy::Repair));
                }
                damaged.lock().insert(file.id, DamagedPack { file, error, is_indexed: trailer.is_some() });
                Ok(trailer)
            }
            other => other.map(Some),
        };
        let outcome = crate::parallel::for_each(repo.readers(), files, |file| {
            repo.observer.check_cancelled()?;
            let trailer = match read(file) {
                // A prune deleted it after the listing.
                Err(error) if error.is(ErrorKind::NotFound) => None,
                other => other?,
            };
            let (index, rows) = &mut *added.lock();
            if let (Some(trailer), Ok(list)) = (trailer, &mut *rows) {
                match index.add(file.id, file.size, trailer) {
                    Ok(row) => list.push(row),
                    Err(cause) => *rows = Err(cause),
                }
            }
            Ok(())
        });
        let rows = added.into_inner().1?;
        self.index.end_bulk()?;
        outcome.map_err(Failure::Repository)?;
        Ok(rows)
    }

    /// Asks the index, and rebuilds it if it turns out to be damaged.
    fn ask<T>(&mut self, question: impl Fn(&Self) -> rusqlite::Result<T>) -> Result<T> {
        loop {
            match question(self) {
                Ok(answer) => return Ok(answer),
                Err(cause) => self.start_again(cause).and_then(|()| self.load())?,
            }
        }
    }

    /// Every copy of the chunks whose ids start with `prefix`.
    pub fn starting_with(&mut self, prefix: [u8; 8]) -> Result<Vec<Place>> {
        self.ask(|catalog| {
            let mut places = Vec::new();
            let pack = |number| catalog.packs.get(&number).map(|pack: &Arc<Pack>| (pack.id, pack.clone()));
            catalog.index.find(prefix, pack, |pack, slot| places.push(Place { pack, slot }))?;
            Ok(places)
        })
    }

    /// Id prefixes of chunks from earlier runs that share a feature.
    pub fn resembling(&mut self, features: Features) -> Result<Vec<[u8; 8]>> {
        if self.packs.len() <= self.ours.len() {
            return Ok(Vec::new());
        }
        self.ask(|catalog| {
            let wanted =
                |number| catalog.packs.get(&number).is_some_and(|pack| !pack.is_ours && !pack.is_retired());
            catalog.index.resembling(features, wanted)
        })
    }

    /// Takes note of a pack that this process has just written.
    pub fn add(&mut self, id: PackId, size: u64, trailer: Trailer) -> Result<()> {
        self.ours.insert(id);
        // A refresh on another thread may have listed it already.
        if self.numbers.contains_key(&id) {
            return Ok(());
        }
        self.listed.insert(id, PackFile { id, size, modified: SystemTime::now() });
        match self.index.add(id, size, trailer) {
            Ok(row) => {
                self.numbers.insert(id, row.number);
                self.packs.insert(row.number, self.describe(&row));
                Ok(())
            }
            Err(cause) => self.start_again(cause).and_then(|()| self.load()),
        }
    }

    /// Takes the packs that this process has written for those of an earlier run.
    pub fn disown(&mut self) -> Result<()> {
        self.ours.clear();
        self.packs.clear();
        self.load()
    }

    pub fn pack(&self, id: PackId) -> Option<&Arc<Pack>> {
        self.packs.get(self.numbers.get(&id)?)
    }

    pub fn packs(&self) -> Vec<Arc<Pack>> {
        let mut packs: Vec<_> = self.packs.values().cloned().collect();
        packs.sort_by_key(|pack| (pack.modified, pack.id));
        packs
    }

    pub fn pack_sizes(&self) -> Vec<u64> {
        self.packs.values().map(|pack| pack.size).collect()
    }

    pub fn damaged(&self) -> Vec<DamagedPack> {
        self.damaged.values().cloned().collect()
    }

    pub fn packs_written(&self) -> usize {
        self.ours.len()
    }

    /// Says whether the pack was not known to be retired.
    pub fn note_retired(&mut self, id: PackId) -> bool {
        self.pack(id).inspect(|pack| pack.retired.store(true, Ordering::Relaxed));
        self.retired.insert(id)
    }
}

impl Drop for PackCatalog {
    fn drop(&mut self) {
        // What is not saved is read from the trailers next time.
        if self.file.is_some() {
            let _ = self.index.commit();
        }
    }
}
