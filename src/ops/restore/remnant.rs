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
use crate::format::delta::trace;

pub(super) struct Remnant {
    /// With zeros for what is lost.
    pub content: Vec<u8>,
    pub lost: Vec<Range<usize>>,
}

/// A chunk made with zeros for its lost bases.
#[derive(Clone)]
struct Guess {
    content: Bytes,
    /// One for each byte of the content, which is zero unless that byte depends on a lost base.
    marks: Bytes,
}

impl Guess {
    fn length(&self) -> usize {
        self.content.len()
    }

    fn lost_bytes(&self) -> impl Iterator<Item = usize> {
        (0..self.length()).filter(|&at| self.marks[at] != 0)
    }

    fn into_remnant(self) -> Remnant {
        let mut content = self.content.to_vec();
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
type Tried = HashMap<(ChunkId, Chain), Option<Guess>>;

/// Finds remnants. It keeps what stands in for lost bases, which is made only once one is met.
#[derive(Default)]
pub(super) struct Remnants {
    fillers: Option<[Bytes; 2]>,
    unlisted: Unlisted,
}

impl Remnants {
    /// The most that any copy of the chunk still gives.
    pub fn of(&mut self, store: &ChunkStore, id: ChunkId, length: u64) -> Result<Option<Remnant>> {
        let guess = self.guess(store, id, Chain::LONGEST, &mut Tried::new())?;
        let guess = guess.filter(|guess| guess.length() as u64 == length);
        Ok(guess.map(Guess::into_remnant))
    }

    fn guess(
        &mut self,
        store: &ChunkStore,
        id: ChunkId,
        limit: Chain,
        tried: &mut Tried,
    ) -> Result<Option<Guess>> {
        if let Some(guess) = tried.get(&(id, limit)) {
            return Ok(guess.clone());
        }
        if let Some(chunk) = self.unlisted.read(store, id)? {
            return Ok(Some(self.sound(chunk)));
        }
        let mut all = Vec::new();
        for place in store.places(id)? {
            if place.form().is_delta() && place.chain().is_within(limit) {
                all.extend(self.apply(store, &place, tried)?);
            }
        }
        // If nothing is missing, then the id can tell.
        all.retain(|guess| {
            guess.lost_bytes().next().is_some() || store.repo.keys.chunk_id(&guess.content) == id
        });
        let best = all
            .into_iter()
            .min_by_key(|guess| guess.lost_bytes().count());
        tried.insert((id, limit), best.clone());
        Ok(best)
    }

    fn apply(
        &mut self,
        store: &ChunkStore,
        delta: &Place,
        tried: &mut Tried,
    ) -> Result<Option<Guess>> {
        let Some(stored) = unless_lost(store.stored(delta))? else {
            return Ok(None);
        };
        let bases = self.bases(store, delta, tried)?;
        let contents: Vec<_> = bases.iter().map(|base| base.content.clone()).collect();
        let base_marks: Vec<_> = bases.iter().map(|base| &base.marks).collect();
        let mut marks = Vec::new();
        if trace(&stored, &base_marks, &mut marks).is_err() {
            return Ok(None);
        }
        let content = derived::make(&delta.slot.item, stored, &contents);
        Ok(content.map(|content| Guess {
            content,
            marks: marks.into(),
        }))
    }

    fn bases(
        &mut self,
        store: &ChunkStore,
        delta: &Place,
        tried: &mut Tried,
    ) -> Result<Vec<Guess>> {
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

    fn lost(&mut self, length: usize) -> Guess {
        let [content, marks] = self.fillers(length);
        Guess { content, marks }
    }

    fn sound(&mut self, content: Bytes) -> Guess {
        let [marks, _] = self.fillers(content.len());
        Guess { content, marks }
    }

    /// So many zeros, and so many ones.
    fn fillers(&mut self, length: usize) -> [Bytes; 2] {
        let fillers = self
            .fillers
            .get_or_insert_with(|| [0, 1].map(|byte| vec![byte; MAX_CHUNK].into()));
        fillers.each_ref().map(|filler| filler.slice(..length))
    }
}
