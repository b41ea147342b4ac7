//! Reading a chunk's content. Every chunk is checked against its id, and every copy is tried.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::damage::KnownDamage;
use super::finder::Finder;
use super::follower::{self, Failure, Fetch, RouteFollower};
use super::loader::BlockLoader;
use super::texts::TextPool;
use crate::chunks::catalog::packs::PackCatalog;
use crate::chunks::place::{Place, Route};
use crate::crypto::ChunkId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::chain::Chain;
use crate::format::recipe::MAX_PLAIN;
use crate::remedy::Remedy;
use crate::repo::RepoFiles;

/// A chunk that is nowhere prompts a new listing at most this often, after a few that showed no
/// change. Otherwise a lost pack would cost a listing for each of its chunks.
const RELIST_EVERY: Duration = Duration::from_secs(10);
const EAGER_RELISTS: u32 = 3;

/// What came of trying each known route to a chunk.
enum Attempt {
    Read(Bytes),
    /// Each leads through a copy that is damaged or gone. This is the last one's error.
    AllLost(Error),
    NoRoute,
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
    texts: Arc<TextPool>,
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
            texts: Arc::default(),
            futile_relists: Mutex::new(FutileRelists {
                count: 0,
                last: Instant::now(),
            }),
        }
    }

    /// A chunk's content, from whichever copy within `limit` can give it.
    pub fn read(&self, id: ChunkId, limit: Chain) -> Result<Bytes> {
        let mut has_rebuilt_index = false;
        loop {
            let generation = self.generation();
            let attempt = self.try_each_route(id, limit)?;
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

    fn try_each_route(&self, id: ChunkId, limit: Chain) -> Result<Attempt> {
        let mut attempt = Attempt::NoRoute;
        let mut failed = HashSet::new();
        loop {
            let is_untried = |place: &Place| !failed.contains(&place.key());
            let Some(route) = self.finder.route_among(id, limit, &is_untried)? else {
                return Ok(attempt);
            };
            match self.follow(&route, &|place| self.loader.stored(place)) {
                Ok(content) => return Ok(Attempt::Read(content)),
                Err(Failure { culprit, error }) if error.is_loss() => {
                    failed.insert(culprit);
                    attempt = Attempt::AllLost(error);
                }
                Err(failure) => return Err(failure.error),
            }
        }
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

    /// A delta's bases, or a recipe's parts joined into one, from wherever they can be had. No other
    /// recipe may be read while the result is held.
    pub fn read_sources(&self, place: &Place) -> Result<Vec<Bytes>> {
        let sources = place.form().sources();
        let sources = sources.map(|(id, limit)| self.read(id, limit));
        if !place.form().is_recipe() {
            return sources.collect();
        }
        let route = self.finder.route_through(place)?;
        let length = route.map_or(MAX_PLAIN, |route| route.length_of_bases());
        let too_long = || follower::too_long(&self.damage, place);
        let mut text = self.texts.take(length).ok_or_else(too_long)?;
        for part in sources {
            text = text.append(&part?).ok_or_else(too_long)?;
        }
        Ok(vec![text.into_bytes()])
    }

    /// The content of one copy, with its sources from wherever they can be had.
    pub fn read_copy(&self, place: &Place) -> Result<Bytes> {
        let sources = self.read_sources(place)?;
        self.assemble(place, self.loader.stored(place)?, &sources)
    }

    /// The content of a chunk, read in exactly this way.
    pub fn read_route(&self, route: &Route, fetch: Fetch) -> Result<Bytes> {
        self.follow(route, fetch).map_err(|failure| failure.error)
    }

    fn follow(&self, route: &Route, fetch: Fetch) -> Result<Bytes, Failure> {
        let follower = RouteFollower {
            keys: &self.repo.keys,
            damage: &self.damage,
            texts: &self.texts,
            fetch,
        };
        follower.follow(route)
    }

    /// Makes a chunk of a copy's stored bytes and its sources, and checks it.
    pub fn assemble(&self, place: &Place, stored: Bytes, sources: &[Bytes]) -> Result<Bytes> {
        follower::assemble(&self.repo.keys, &self.damage, place, stored, sources)
    }
}

fn unreadable(why: String) -> Error {
    Error::damaged(why).with_remedy(Remedy::CheckForHurt)
}
