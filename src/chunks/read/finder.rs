//! Finding the copies of a chunk, and choosing the route by which to read it. Nothing is read here.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::damage::KnownDamage;
use crate::chunks::catalog::packs::PackCatalog;
use crate::chunks::place::{CopyKey, Place, Route};
use crate::crypto::ChunkId;
use crate::error::Result;
use crate::format::chain::Chain;
use crate::format::features::Features;

pub(in crate::chunks) struct Finder {
    catalog: Arc<Mutex<PackCatalog>>,
    damage: Arc<KnownDamage>,
}

impl Finder {
    pub fn new(catalog: &Arc<Mutex<PackCatalog>>, damage: &Arc<KnownDamage>) -> Self {
        Self {
            catalog: catalog.clone(),
            damage: damage.clone(),
        }
    }

    /// Every copy of a chunk, the best first.
    pub fn places(&self, id: ChunkId) -> Result<Vec<Place>> {
        let mut places = self.starting_with(id.prefix())?;
        places.retain(|place| place.id() == id);
        places.sort_by_key(rank);
        Ok(places)
    }

    /// Every copy of the chunks whose ids start with `prefix`.
    pub fn starting_with(&self, prefix: [u8; 8]) -> Result<Vec<Place>> {
        self.catalog.lock().starting_with(prefix)
    }

    /// The best way to read a chunk from a copy within `limit`, of those not known to fail.
    pub fn route(&self, id: ChunkId, limit: Chain) -> Result<Option<Route>> {
        self.choose(&self.places(id)?, limit)
    }

    /// Like [`route`](Self::route), given the chunk's copies.
    pub fn choose(&self, places: &[Place], limit: Chain) -> Result<Option<Route>> {
        Search::new(self, &|place| self.damage.is_sound(place)).choose(places, limit)
    }

    /// Like [`route`](Self::route), through the copies that `is_usable` takes.
    pub fn route_among(
        &self,
        id: ChunkId,
        limit: Chain,
        is_usable: &dyn Fn(&Place) -> bool,
    ) -> Result<Option<Route>> {
        Search::new(self, is_usable).choose(&self.places(id)?, limit)
    }

    /// The best way to read the sources of this very copy, which may itself be known to fail.
    pub fn route_through(&self, place: &Place) -> Result<Option<Route>> {
        Search::new(self, &|source| self.damage.is_sound(source)).through(place)
    }

    /// Ways to read chunks from earlier runs that share one of these features, and so probably
    /// much more.
    pub fn resembling(&self, features: Features) -> Result<Vec<Route>> {
        let prefixes = self.catalog.lock().resembling(features)?;
        let mut routes = Vec::new();
        for prefix in prefixes {
            let mut copies = self.starting_with(prefix)?;
            copies.sort_by_key(rank);
            routes.extend(self.choose(&copies, Chain::LONGEST)?);
        }
        Ok(routes)
    }
}

/// The search for one route.
struct Search<'a> {
    finder: &'a Finder,
    is_usable: &'a dyn Fn(&Place) -> bool,
    /// What was found for the sources so far. Where each step of a chain has several copies, the
    /// ways through it are too many to try.
    sources: HashMap<(ChunkId, Chain), Option<Arc<Route>>>,
}

impl<'a> Search<'a> {
    fn new(finder: &'a Finder, is_usable: &'a dyn Fn(&Place) -> bool) -> Self {
        Self {
            finder,
            is_usable,
            sources: HashMap::new(),
        }
    }

    /// The first reliable route through one of `places`, or else the first that can be read at all.
    fn choose(&mut self, places: &[Place], limit: Chain) -> Result<Option<Route>> {
        let mut fallback = None;
        for place in places {
            if !place.chain().is_within(limit) || !(self.is_usable)(place) {
                continue;
            }
            let Some(mut route) = self.through(place)? else {
                continue;
            };
            route.has_twins = places.len() > 1;
            if route.is_reliable() {
                return Ok(Some(route));
            }
            fallback.get_or_insert(route);
        }
        Ok(fallback)
    }

    /// Nothing if one of the copy's sources has no route.
    fn through(&mut self, place: &Place) -> Result<Option<Route>> {
        let mut bases = Vec::new();
        for (id, limit) in place.form().sources() {
            match self.source(id, limit)? {
                Some(base) => bases.push(base),
                None => return Ok(None),
            }
        }
        Ok(Some(Route {
            place: place.clone(),
            bases,
            has_twins: false,
        }))
    }

    /// This ends, since the limit is lower at each step.
    fn source(&mut self, id: ChunkId, limit: Chain) -> Result<Option<Arc<Route>>> {
        if let Some(found) = self.sources.get(&(id, limit)) {
            return Ok(found.clone());
        }
        let found = self.choose(&self.finder.places(id)?, limit)?.map(Arc::new);
        self.sources.insert((id, limit), found.clone());
        Ok(found)
    }
}

/// Lower is better: a pack that is not retired, then the shortest chain, then the newest, so that a
/// repack's work is never undone. The rest only makes every process choose alike.
fn rank(place: &Place) -> (bool, Chain, Reverse<std::time::SystemTime>, CopyKey) {
    let pack = &place.pack;
    (
        pack.is_retired(),
        place.chain(),
        Reverse(pack.modified),
        place.key(),
    )
}
