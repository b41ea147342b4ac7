//! Doing without bases that no snapshot needs, by storing their deltas anew.
//!
//! The first delta on such a base is its *heir*. It takes the base's place in the chain: it is
//! stored against the base's own bases, or whole. The other deltas are then stored against the heir.
//! So no chain gets longer.
//!
//! This only adds copies. If one of them does not serve, the sweep finds that the old ones are still
//! needed, and keeps them.

use std::collections::{HashSet, VecDeque};

use super::marks::mark;
use super::survey::Survey;
use crate::chunks::{Base, ChunkEncoder, Place, Route};
use crate::crypto::PackId;
use crate::error::Result;
use crate::format::chain::{Chain, MAX_BASES};

/// How many of the heirs that were stored whole are offered to the next deltas. A delta may copy
/// from its neighbours' bases too, and those have just been folded.
const RECENT_HEIRS: usize = 3;

/// What becomes of a live copy in a pack that is repacked.
pub(super) enum Fate {
    Moved,
    /// It is left behind, and is the lowest such in its chain.
    Folded(Route),
    /// One of its bases is left behind, and folding that sees to it.
    FollowsItsBase,
}

pub(super) struct Folder<'a> {
    survey: &'a Survey,
    /// The packs whose dispensable bases are left behind.
    dissolving: &'a HashSet<PackId>,
    recent_heirs: VecDeque<Base>,
}

impl<'a> Folder<'a> {
    pub fn new(survey: &'a Survey, dissolving: &'a HashSet<PackId>) -> Self {
        Self {
            survey,
            dissolving,
            recent_heirs: VecDeque::new(),
        }
    }

    pub fn fate_of(&self, place: &Place) -> Result<Fate> {
        if self.dissolving.is_empty() {
            return Ok(Fate::Moved);
        }
        Ok(match self.survey.store.route_through(place)? {
            Some(route) if self.first_going_base(&route).is_some() => Fate::FollowsItsBase,
            Some(route) if self.goes(&route) => Fate::Folded(route),
            _ => Fate::Moved,
        })
    }

    /// A dispensable base goes if it would otherwise be stored again, for its pack's sake or for
    /// that of its own base.
    fn goes(&self, route: &Route) -> bool {
        self.survey.marks.has(&route.place, mark::DISPENSABLE)
            && (self.dissolving.contains(&route.place.pack.id)
                || self.first_going_base(route).is_some())
    }

    fn first_going_base<'r>(&self, route: &'r Route) -> Option<&'r Route> {
        let mut bases = route.bases.iter();
        bases.find(|base| self.goes(base)).map(|base| &**base)
    }

    /// The deltas that are stored anew when this base goes. One with several such bases belongs to
    /// the first of them.
    fn deltas_on(&self, base: &Route) -> Result<Vec<Route>> {
        let store = &self.survey.store;
        let mut ids = self.survey.deltas_of(&base.place)?;
        ids.dedup();
        let mut deltas = Vec::new();
        for id in ids {
            for place in store.places(id)? {
                if self.survey.marks.has(&place, mark::LIVE) {
                    deltas.extend(store.route_through(&place)?);
                }
            }
        }
        deltas.retain(|delta| {
            let first = self.first_going_base(delta);
            first.is_some_and(|first| first.place.key() == base.place.key())
        });
        Ok(deltas)
    }

    /// Reads all that [`fold`](Self::fold) will read.
    pub fn read_deltas_on(&self, base: &Route) -> Result<()> {
        for delta in self.deltas_on(base)? {
            if self.goes(&delta) {
                self.read_deltas_on(&delta)?;
            } else {
                self.survey.store.read(delta.place.id())?;
            }
        }
        Ok(())
    }

    /// Stores the deltas on a base anew, without it.
    pub fn fold(&mut self, encoder: &mut ChunkEncoder, base: &Route) -> Result<()> {
        self.replace(encoder, base, &[], 0).map(drop)
    }

    /// Stores a chunk anew, or else the deltas on it if it goes. `heirs` stand in for its first going
    /// base. Gives the chunk that then has its place, which gets at least this `level`.
    fn replace(
        &mut self,
        encoder: &mut ChunkEncoder,
        route: &Route,
        heirs: &[Base],
        level: u8,
    ) -> Result<Option<Base>> {
        let level = level.max(route.place.level());
        if !self.goes(route) {
            return self.store_anew(encoder, route, heirs, level).map(Some);
        }
        let mut heir: Option<Base> = None;
        for delta in self.deltas_on(route)? {
            match &heir {
                None => heir = self.replace(encoder, &delta, heirs, level)?,
                Some(heir) => drop(self.replace(encoder, &delta, std::slice::from_ref(heir), 0)?),
            }
        }
        Ok(heir)
    }

    fn store_anew(
        &mut self,
        encoder: &mut ChunkEncoder,
        delta: &Route,
        heirs: &[Base],
        level: u8,
    ) -> Result<Base> {
        let (store, place) = (&self.survey.store, &delta.place);
        let content = store.read(place.id())?;
        let mut bases = Offer::within(self.limit_of(place), level);
        bases.extend(heirs);
        for kept in self.nearest_kept_bases(delta) {
            if bases.has_room_for(kept.place.chain()) {
                bases.extend([&Base {
                    id: kept.place.id(),
                    content: store.read(kept.place.id())?,
                    chain: kept.place.chain(),
                    level,
                }]);
            }
        }
        bases.extend(&self.recent_heirs);

        let chain = encoder.put_against(place, &content, &bases.taken)?;
        let stored = Base {
            id: place.id(),
            content,
            chain,
            level,
        };
        if chain == Chain::NONE {
            self.recent_heirs.push_front(stored.clone());
            self.recent_heirs.truncate(RECENT_HEIRS);
        }
        Ok(stored)
    }

    /// A delta's bases, with those that go replaced by their own.
    fn nearest_kept_bases<'r>(&self, delta: &'r Route) -> Vec<&'r Route> {
        let mut kept = Vec::new();
        for base in &delta.bases {
            if self.goes(base) {
                kept.extend(self.nearest_kept_bases(base));
            } else {
                kept.push(&**base);
            }
        }
        kept
    }

    /// The longest chain that a delta's new copy may have. A base's must serve the deltas on it.
    fn limit_of(&self, old: &Place) -> Chain {
        let mut limit = old.chain();
        if !self.survey.marks.has(old, mark::BASE) {
            limit.behind = limit.behind.max(MAX_BASES as u8);
        }
        limit
    }
}

/// The bases for one delta, which stays within a limit even if it uses them all.
struct Offer {
    taken: Vec<Base>,
    /// What the delta's limit leaves for more bases.
    room: Chain,
    level: u8,
}

impl Offer {
    fn within(limit: Chain, level: u8) -> Self {
        Self {
            taken: Vec::new(),
            room: limit,
            level,
        }
    }

    fn has_room_for(&self, base: Chain) -> bool {
        self.taken.len() < MAX_BASES
            && base.depth < self.room.depth
            && base.behind < self.room.behind
    }

    fn extend<'b>(&mut self, bases: impl IntoIterator<Item = &'b Base>) {
        for base in bases {
            if self.has_room_for(base.chain) && self.taken.iter().all(|taken| taken.id != base.id) {
                self.room.behind -= base.chain.behind + 1;
                self.taken.push(Base {
                    level: self.level,
                    ..base.clone()
                });
            }
        }
    }
}
