//! What deleting some packs means for the copies that a survey finds live.

use std::collections::HashSet;

use super::marks::{Marks, mark};
use crate::chunks::{ChunkStore, Place, Route};
use crate::crypto::{ChunkId, PackId};
use crate::error::Result;

#[derive(Default)]
pub(crate) struct Risks {
    /// Packs that are about to be deleted.
    pub doomed: HashSet<PackId>,
    /// Packs so young that a listing which lags may not show them.
    pub unsettled: HashSet<PackId>,
    /// The packs that have a part in any way to read a chunk that cannot be had without a retired
    /// or unsettled pack.
    pub indispensable: HashSet<PackId>,
}

impl Risks {
    /// Takes note of one live copy. Its bases are noted by calls of their own.
    pub fn note(&mut self, store: &ChunkStore, marks: &mut Marks, route: &Route) -> Result<()> {
        if self.doomed.is_empty() {
            return Ok(());
        }
        let is_at_risk =
            |place: &&Place| place.pack.is_retired() || self.unsettled.contains(&place.pack.id);
        if route.places().iter().any(is_at_risk) {
            self.note_indispensable(store, route.place.id())?;
        }
        if route.has_twins && self.may_lose_a_twin(store, &route.place)? {
            doubt(marks, route);
        }
        Ok(())
    }

    /// Not only the chosen way to read a chunk: another pruner may choose another, and delete this.
    fn note_indispensable(&mut self, store: &ChunkStore, id: ChunkId) -> Result<()> {
        let mut seen = HashSet::from([id]);
        let mut pending = vec![id];
        while let Some(id) = pending.pop() {
            for place in store.places(id)? {
                self.indispensable.insert(place.pack.id);
                let sources = place.form().sources().map(|(source, _)| source);
                pending.extend(sources.filter(|source| seen.insert(*source)));
            }
        }
        Ok(())
    }

    /// Whether deleting the doomed packs could take away a way to read the chunk other than
    /// `chosen`. Any delta that can still be read might lose a base.
    fn may_lose_a_twin(&self, store: &ChunkStore, chosen: &Place) -> Result<bool> {
        for twin in store.places(chosen.id())? {
            if twin.key() == chosen.key() {
                continue;
            }
            if self.doomed.contains(&twin.pack.id)
                || (!twin.is_whole() && store.route_through(&twin)?.is_some())
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Has a copy and all that it is made of read before anything is deleted.
fn doubt(marks: &mut Marks, route: &Route) {
    let was_doubted = marks.add(&route.place, mark::DOUBTED) & mark::DOUBTED != 0;
    // A delta that this process has written was applied to its bases for that.
    if !was_doubted && !route.place.pack.is_ours {
        for base in &route.bases {
            doubt(marks, base);
        }
    }
}
