//! Reading a chunk's content. Every chunk is checked against its id, and every copy is tried.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::damage::KnownDamage;
use super::finder::Finder;
use super::loader::BlockLoader;
use crate::chunks::catalog::packs::PackCatalog;
use crate::chunks::place::{Place, Route};
use crate::crypto::ChunkId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::delta;
use crate::remedy::Remedy;
use crate::repo::RepoFiles;

/// A chunk that is nowhere prompts a new listing at most this often, after a few that showed no
/// change. Otherwise a lost pack would cost a listing for each of its chunks.
const RELIST_EVERY: Duration = Duration::from_secs(10);
const EAGER_RELISTS: u32 = 3;

/// Which copies of a chunk may be read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::chunks) enum Copies {
    Any,
    /// For a base, so that reading never follows a chain of deltas.
    Whole,
}

/// What came of trying each known copy of a chunk.
enum Attempt {
    Read(Bytes),
    /// Every copy is damaged or gone. This is the last one's error.
    AllLost(Error),
    NoCopy,
}

impl Attempt {
    fn met_a_vanished_pack(&self) -> bool {
        matches!(self, Self::AllLost(error) if error.is(ErrorKind::NotFound))
    }
}

/// The listings that were made for the sake of a chunk, and showed no change.
struct FutileRelists {
    count: u32,
    last: Instant,
}

impl FutileRelists {
    fn allow_another(&self) -> bool {
        self.count < EAGER_RELISTS || self.last.elapsed() > RELIST_EVERY
    }

    fn add(&mut self) {
        self.count = self.count.saturating_add(1);
        self.last = Instant::now();
    }
}

pub(in crate::chunks) struct ChunkReader {
    repo: Arc<RepoFiles>,
    catalog: Arc<Mutex<PackCatalog>>,
    finder: Arc<Finder>,
    loader: Arc<BlockLoader>,
    damage: Arc<KnownDamage>,
    futile_relists: Mutex<FutileRelists>,
}

impl ChunkReader {
    pub fn new(
        repo: &Arc<RepoFiles>,
        catalog: &Arc<Mutex<PackCatalog>>,
        finder: &Arc<Finder>,
        loader: &Arc<BlockLoader>,
        damage: &Arc<KnownDamage>,
    ) -> Self {
        Self {
            repo: repo.clone(),
            catalog: catalog.clone(),
            finder: finder.clone(),
            loader: loader.clone(),
            damage: damage.clone(),
            futile_relists: Mutex::new(FutileRelists {
                count: 0,
                last: Instant::now(),
            }),
        }
    }

    /// A chunk's content, from whichever of `copies` can give it.
    pub fn read(&self, id: ChunkId, copies: Copies) -> Result<Bytes> {
        let mut has_rebuilt_index = false;
        loop {
            let generation = self.generation();
            let attempt = self.try_each_copy(id, copies)?;
            if let Attempt::Read(content) = attempt {
                return Ok(content);
            }
            // A prune may have moved the chunk.
            if self.packs_changed_since(generation, &attempt)? {
                continue;
            }
            if let Attempt::AllLost(cause) = attempt {
                return Err(unreadable(cause.to_string()).with_source(cause));
            }
            if has_rebuilt_index {
                return Err(unreadable(
                    "a chunk is missing from the repository".to_owned(),
                ));
            }
            // The index may have lost it.
            self.catalog.lock().rebuild_index()?;
            has_rebuilt_index = true;
        }
    }

    fn try_each_copy(&self, id: ChunkId, copies: Copies) -> Result<Attempt> {
        let mut attempt = Attempt::NoCopy;
        for place in &self.finder.places(id)? {
            if copies == Copies::Whole && place.is_delta() {
                continue;
            }
            match self.read_copy(place) {
                Ok(content) => return Ok(Attempt::Read(content)),
                Err(error) if error.is_loss() => attempt = Attempt::AllLost(error),
                Err(error) => return Err(error),
            }
        }
        Ok(attempt)
    }

    /// Whether packs have come or gone. They are listed again if that may tell.
    fn packs_changed_since(&self, generation: u64, failed: &Attempt) -> Result<bool> {
        // Another thread may have listed them meanwhile.
        if self.generation() != generation {
            return Ok(true);
        }
        if failed.met_a_vanished_pack() || self.futile_relists.lock().allow_another() {
            self.catalog.lock().refresh()?;
            if self.generation() == generation {
                self.futile_relists.lock().add();
            }
        }
        Ok(self.generation() != generation)
    }

    fn generation(&self) -> u64 {
        self.catalog.lock().generation()
    }

    /// The content of one copy, with its bases from wherever they can be had.
    pub fn read_copy(&self, place: &Place) -> Result<Bytes> {
        let mut bases = Vec::new();
        for &base in place.bases() {
            bases.push(self.read(base, Copies::Whole)?);
        }
        self.assemble(place, self.loader.stored(place)?, &bases)
    }

    /// The content of a chunk, read in exactly this way.
    pub fn read_route(&self, route: &Route) -> Result<Bytes> {
        let mut bases = Vec::new();
        for base in &route.bases {
            bases.push(self.read_copy(base)?);
        }
        self.assemble(&route.place, self.loader.stored(&route.place)?, &bases)
    }

    /// Makes a chunk of a copy's stored bytes and its bases, and checks it.
    pub fn assemble(&self, place: &Place, stored: Bytes, bases: &[Bytes]) -> Result<Bytes> {
        let mismatch = || {
            self.damage
                .damaged_copy(place, "a chunk does not match its id")
        };
        let content = if place.is_delta() {
            let mut applied = Vec::new();
            if delta::apply(&stored, bases, &mut applied).is_err() {
                return Err(mismatch());
            }
            Bytes::from(applied)
        } else {
            stored
        };
        if self.repo.keys.chunk_id(&content) != place.id() {
            return Err(mismatch());
        }
        Ok(content)
    }
}

fn unreadable(why: String) -> Error {
    Error::damaged(why).with_remedy(Remedy::CheckForHurt)
}
