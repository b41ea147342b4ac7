//! Doing without bases that no snapshot needs, by storing their deltas anew.
//!
//! The first delta on such a base is its *heir*. It takes the base's place in the chain: it is
//! stored against the base's own bases, or whole. The other deltas are then stored against the heir.
//! So no chain gets longer.
//!
//! This only adds copies. If one of them does not serve, the sweep finds that the old ones are still
//! needed, and keeps them.

use std::collections::{HashSet, VecDeque};
use std::num::NonZeroUsize;

use lru::LruCache;

use super::marks::mark;
use super::survey::Survey;
use crate::chunks::{Base, ChunkEncoder, CopyKey, Place, Route};
use crate::crypto::{ChunkId, PackId};
use crate::error::Result;
use crate::format::chain::{Chain, MAX_BASES};

/// A delta that joins two bases waits for this many more to be folded, since its other base is
/// probably one of the next.
const WAIT: u64 = 8;
/// The heirs of this many bases are remembered.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// A base that was cut in two has two heirs, and so may one that several files have copied from.
const MOST_HEIRS: usize = 3;

/// A copy that a delta may be stored against.
#[derive(Clone, Copy, PartialEq, Eq)]
struct StandIn {
    id: ChunkId,
    chain: Chain,
}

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
    /// For each base that goes, the latest first.
    heirs: LruCache<CopyKey, Vec<StandIn>>,
    /// The deltas that wait, each until `folded` reaches a number.
    waiting: VecDeque<(Route, u64)>,
    folded: u64,
}

impl<'a> Folder<'a> {
    pub fn new(survey: &'a Survey, dissolving: &'a HashSet<PackId>) -> Self {
        Self {
            survey,
            dissolving,
            heirs: LruCache::new(REMEMBERED),
            waiting: VecDeque::new(),
            folded: 0,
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

    /// The deltas that stay and stand on this base, or on others that go with it. Of one file's
    /// versions, the older come first.
    fn survivors_of(&self, base: &Route) -> Result<Vec<Route>> {
        let mut survivors = Vec::new();
        for delta in self.deltas_on(base)? {
            if self.goes(&delta) {
                survivors.extend(self.survivors_of(&delta)?);
            } else {
                survivors.push(delta);
            }
        }
        Ok(survivors)
    }

    /// The bases that go from under a delta, down to those that stay, the nearest first.
    fn going_below<'r>(&self, delta: &'r Route) -> Vec<&'r Route> {
        let mut going: Vec<&Route> = Vec::new();
        let mut pending = VecDeque::from([delta]);
        while let Some(route) = pending.pop_front() {
            for base in route.bases.iter().filter(|base| self.goes(base)) {
                going.push(base);
                pending.push_back(base);
            }
        }
        going
    }

    /// Reads all that [`fold`](Self::fold) will read.
    pub fn read_deltas_on(&self, base: &Route) -> Result<()> {
        for delta in self.survivors_of(base)? {
            self.survey.store.read(delta.place.id())?;
        }
        Ok(())
    }

    /// Stores the deltas on a base anew, without it. Some of them wait, at the longest until
    /// [`finish`](Self::finish).
    pub fn fold(&mut self, encoder: &mut ChunkEncoder, base: &Route) -> Result<()> {
        self.folded += 1;
        for delta in self.survivors_of(base)? {
            let mut line = self.going_below(&delta);
            line.push(&delta);
            if line.iter().any(|step| step.bases.len() > 1) {
                self.waiting.push_back((delta, self.folded + WAIT));
            } else {
                self.store_anew(encoder, &delta)?;
            }
        }
        self.store_waiting(encoder, self.folded)
    }

    pub fn finish(&mut self, encoder: &mut ChunkEncoder) -> Result<()> {
        self.store_waiting(encoder, u64::MAX)
    }

    fn store_waiting(&mut self, encoder: &mut ChunkEncoder, now: u64) -> Result<()> {
        while let Some((delta, _)) = self.waiting.pop_front_if(|(_, due)| *due <= now) {
            self.store_anew(encoder, &delta)?;
        }
        Ok(())
    }

    fn store_anew(&mut self, encoder: &mut ChunkEncoder, delta: &Route) -> Result<()> {
        let (store, place) = (&self.survey.store, &delta.place);
        let going = self.going_below(delta);
        let limit = self.limit_of(place);
        // It stands for all the bases that it is the first heir of.
        let heirless = going.iter().map(|base| &base.place);
        let heirless = heirless.filter(|base| !self.heirs.contains(&base.key()));
        let level = heirless.map(Place::level).fold(place.level(), u8::max);

        let mut bases = Vec::new();
        for StandIn { id, chain } in self.stand_ins(delta, limit) {
            bases.push(Base {
                id,
                content: store.read(id)?,
                chain,
                level,
            });
        }
        let id = place.id();
        let chain = encoder.put_against(place, &store.read(id)?, &bases, limit)?;

        for base in going {
            if chain.depth <= base.place.chain().depth {
                let heirs = self.heirs.get_or_insert_mut(base.place.key(), Vec::new);
                heirs.insert(0, StandIn { id, chain });
                heirs.truncate(MOST_HEIRS);
            }
        }
        Ok(())
    }

    /// What a delta is stored against: its bases that stay, and for the others their heirs and what
    /// lies below them. The nearest come first.
    fn stand_ins(&self, delta: &Route, limit: Chain) -> Vec<StandIn> {
        let mut found = Vec::new();
        let mut pending = VecDeque::from_iter(&delta.bases);
        while let Some(base) = pending.pop_front() {
            let place = &base.place;
            let stand_ins = if self.goes(base) {
                pending.extend(&base.bases);
                self.heirs.peek(&place.key()).cloned().unwrap_or_default()
            } else {
                let (id, chain) = (place.id(), place.chain());
                vec![StandIn { id, chain }]
            };
            for stand_in in stand_ins {
                if stand_in.chain.depth < limit.depth && !found.contains(&stand_in) {
                    found.push(stand_in);
                }
            }
        }
        found.truncate(MAX_BASES);
        found
    }

    /// The longest chain that a delta's new copy may have. A base's must serve the deltas on it.
    fn limit_of(&self, old: &Place) -> Chain {
        let mut limit = old.chain();
        if !self.survey.marks.has(old, mark::BASE) {
            limit.behind = Chain::LONGEST.behind;
        }
        limit
    }
}
