//! What is left of a chunk that cannot be read in full.
//!
//! A delta whose base is lost still has the bytes that it inserts, and those that it copies from
//! other bases. The chunk's id cannot vouch for a part of it, but the seal of the delta's block and
//! the ids of those bases do. What is left of it then serves the next delta of its chain in the same
//! way. A recipe needs all of its parts, and so leaves nothing.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::unlisted::Unlisted;
use crate::chunks::{ChunkStore, Place, derived};
use crate::crypto::ChunkId;
use crate::error::{Result, unless_lost};
use crate::format::MAX_CHUNK;
use crate::format::chain::Chain;

pub(super) struct Remnant {
    /// With zeros for what is lost.
    pub content: Vec<u8>,
    pub lost: Vec<Range<usize>>,
}

/// A chunk made twice, with zeros and with ones for lost bases. What differs came from those.
#[derive(Clone)]
struct Guesses([Bytes; 2]);

impl Guesses {
    fn sound(content: Bytes) -> Self {
        Self([content.clone(), content])
    }

    fn length(&self) -> usize {
        self.0[0].len()
    }

    fn lost_bytes(&self) -> impl Iterator<Item = usize> {
        let [with_zeros, with_ones] = &self.0;
        (0..self.length()).filter(|&at| with_zeros.get(at) != with_ones.get(at))
    }

    fn into_remnant(self) -> Remnant {
        let mut content = self.0[0].to_vec();
        let mut lost: Vec<Range<usize>> = Vec::new();
        for at in self.lost_bytes() {
            content[at] = 0;
            match lost.last_mut() {
                Some(last) if last.end == at => last.end += 1,
                _ => lost.push(at..at + 1),
            }
        }
        Remnant { content, lost }
    }
}

/// What has come of the bases of one chunk so far, so that none is tried twice.
type Tried = HashMap<(ChunkId, Chain), Option<Guesses>>;

/// Finds remnants. It keeps what stands in for lost bases, which is made only once one is met.
#[derive(Default)]
pub(super) struct Remnants {
    fillers: Option<[Bytes; 2]>,
    unlisted: Unlisted,
}

impl Remnants {
    /// The most that any copy of the chunk still gives.
    pub fn of(&mut self, store: &ChunkStore, id: ChunkId, length: u64) -> Result<Option<Remnant>> {
        let guesses = self.guess(store, id, Chain::LONGEST, &mut Tried::new())?;
        let guesses = guesses.filter(|guesses| guesses.length() as u64 == length);
        Ok(guesses.map(Guesses::into_remnant))
    }

    fn guess(
        &mut self,
        store: &ChunkStore,
        id: ChunkId,
        limit: Chain,
        tried: &mut Tried,
    ) -> Result<Option<Guesses>> {
        if let Some(guesses) = tried.get(&(id, limit)) {
            return Ok(guesses.clone());
        }
        if let Some(chunk) = self.unlisted.read(store, id)? {
            return Ok(Some(Guesses::sound(chunk)));
        }
        let mut all = Vec::new();
        for place in store.places(id)? {
            if place.form().is_delta() && place.chain().is_within(limit) {
                all.extend(self.apply(store, &place, tried)?);
            }
        }
        // If nothing is missing, then the id can tell.
        all.retain(|guesses| {
            guesses.lost_bytes().next().is_some() || store.repo.keys.chunk_id(&guesses.0[0]) == id
        });
        let best = all
            .into_iter()
            .min_by_key(|guesses| guesses.lost_bytes().count());
        tried.insert((id, limit), best.clone());
        Ok(best)
    }

    fn apply(
        &mut self,
        store: &ChunkStore,
        delta: &Place,
        tried: &mut Tried,
    ) -> Result<Option<Guesses>> {
        let Some(stored) = unless_lost(store.stored(delta))? else {
            return Ok(None);
        };
        let bases = self.bases(store, delta, tried)?;
        let [with_zeros, with_ones] = [0, 1].map(|filler| {
            let bases: Vec<_> = bases.iter().map(|base| base.0[filler].clone()).collect();
            derived::make(&delta.slot.item, stored.clone(), &bases)
        });
        Ok(with_zeros.zip(with_ones).map(|both| Guesses(both.into())))
    }

    fn bases(
        &mut self,
        store: &ChunkStore,
        delta: &Place,
        tried: &mut Tried,
    ) -> Result<Vec<Guesses>> {
        let mut bases = Vec::new();
        for (id, limit) in delta.form().sources() {
            if let Some(base) = self.guess(store, id, limit, tried)? {
                bases.push(base);
            } else if let Some(place) = store.places(id)?.first() {
                bases.push(self.lost(place.slot.item.size() as usize));
            } else {
                // The bases are joined end to end, so without this one's length nobody knows where
                // the next begin.
                bases.resize(delta.form().sources().count(), self.lost(MAX_CHUNK));
                break;
            }
        }
        Ok(bases)
    }

    fn lost(&mut self, length: usize) -> Guesses {
        let fillers = self
            .fillers
            .get_or_insert_with(|| [0, 0xff].map(|byte| vec![byte; MAX_CHUNK].into()));
        Guesses(fillers.each_ref().map(|filler| filler.slice(..length)))
    }
}
