//! Finding the copies of a chunk, and choosing the route by which to read it. Nothing is read here.

use std::cmp::Reverse;
use std::sync::Arc;

use parking_lot::Mutex;

use super::damage::KnownDamage;
use crate::chunks::catalog::packs::PackCatalog;
use crate::chunks::place::{Place, Route};
use crate::crypto::ChunkId;
use crate::error::Result;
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

    /// The best way to read a chunk, if there is one that is not known to fail.
    pub fn route(&self, id: ChunkId) -> Result<Option<Route>> {
        self.choose(&self.places(id)?)
    }

    /// The first reliable route through one of `places`, or else the first that can be read at all.
    pub fn choose(&self, places: &[Place]) -> Result<Option<Route>> {
        let mut fallback = None;
        for place in places {
            let Some(route) = self.route_through(place)? else {
                continue;
            };
            if route.is_reliable() {
                return Ok(Some(route));
            }
            if fallback.is_none() {
                fallback = Some(route);
            }
        }
        Ok(fallback)
    }

    /// Nothing if the copy is known to fail, or one of its bases has no sound whole copy.
    fn route_through(&self, place: &Place) -> Result<Option<Route>> {
        if !self.damage.is_sound(place) {
            return Ok(None);
        }
        let mut bases = Vec::new();
        for &id in place.bases() {
            let mut copies = self.places(id)?.into_iter();
            match copies.find(|copy| !copy.is_delta() && self.damage.is_sound(copy)) {
                Some(base) => bases.push(base),
                None => return Ok(None),
            }
        }
        Ok(Some(Route {
            place: place.clone(),
            bases,
        }))
    }

    /// Whether a new snapshot may refer to the chunk without storing it.
    pub fn has(&self, id: ChunkId) -> Result<bool> {
        Ok(self.route(id)?.is_some_and(|route| route.is_reliable()))
    }

    /// Whole, reliable chunks from earlier runs that share one of these features, and so probably
    /// much more.
    pub fn resembling(&self, features: Features) -> Result<Vec<Place>> {
        let prefixes = self.catalog.lock().resembling(features)?;
        let mut places = Vec::new();
        for prefix in prefixes {
            let copies = self.starting_with(prefix)?;
            places.extend(copies.into_iter().find(Place::can_be_base));
        }
        Ok(places)
    }
}

/// Lower is better: a pack that is not retired, then a whole copy, then the newest, so that a
/// repack's work is never undone. The rest only makes every process choose alike.
fn rank(place: &Place) -> impl Ord + use<> {
    let pack = &place.pack;
    (
        pack.is_retired(),
        place.is_delta(),
        Reverse(pack.modified),
        pack.id,
        place.slot.number,
    )
}
