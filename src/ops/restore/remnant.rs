//! What is left of a chunk that cannot be read in full.
//!
//! A delta whose base is lost still has the bytes that it inserts, and those that it copies from
//! other bases. The chunk's id cannot vouch for a part of it, but the seal of the delta's block and
//! the ids of those bases do.

use std::ops::Range;

use bytes::Bytes;

use super::unlisted::Unlisted;
use crate::chunks::{ChunkStore, Place};
use crate::crypto::ChunkId;
use crate::error::{Result, unless_lost};
use crate::format::{MAX_CHUNK, delta};

pub(super) struct Remnant {
    /// With zeros for what is lost.
    pub content: Vec<u8>,
    pub lost: Vec<Range<usize>>,
}

impl Remnant {
    fn lost_bytes(&self) -> usize {
        self.lost.iter().map(Range::len).sum()
    }
}

enum Base {
    Sound(Bytes),
    Lost { length: usize },
}

/// Finds remnants. It keeps what stands in for lost bases, which is made only once one is met.
#[derive(Default)]
pub(super) struct Remnants {
    fillers: Option<[Vec<u8>; 2]>,
    unlisted: Unlisted,
}

impl Remnants {
    /// The most that any copy of the chunk still gives.
    pub fn of(&mut self, store: &ChunkStore, id: ChunkId, length: u64) -> Result<Option<Remnant>> {
        if let Some(chunk) = self
            .unlisted
            .read(store, id)?
            .filter(|chunk| chunk.len() as u64 == length)
        {
            return Ok(Some(Remnant {
                content: chunk.into(),
                lost: Vec::new(),
            }));
        }
        let mut remnants = Vec::new();
        for place in store.places(id)?.iter().filter(|place| place.is_delta()) {
            if let Some(payload) = unless_lost(store.stored(place))? {
                let bases = bases(store, &mut self.unlisted, place)?;
                remnants.extend(self.apply(&payload, &bases));
            }
        }
        remnants.retain(|remnant| remnant.content.len() as u64 == length);
        // If nothing is missing, then the id can tell.
        remnants.retain(|remnant| {
            !remnant.lost.is_empty() || store.repo.keys.chunk_id(&remnant.content) == id
        });
        Ok(remnants.into_iter().min_by_key(Remnant::lost_bytes))
    }

    /// Applies the delta twice, with zeros and with ones for the lost bases. What differs came from
    /// those.
    fn apply(&mut self, payload: &[u8], bases: &[Base]) -> Option<Remnant> {
        let fillers = self
            .fillers
            .get_or_insert_with(|| [0, 0xff].map(|byte| vec![byte; MAX_CHUNK]));
        let [with_zeros, with_ones] = fillers.each_ref().map(|filler| {
            let filled = bases.iter().map(|base| match base {
                Base::Sound(content) => &content[..],
                Base::Lost { length } => &filler[..MAX_CHUNK.min(*length)],
            });
            let mut chunk = Vec::new();
            delta::apply(payload, &Vec::from_iter(filled), &mut chunk)
                .ok()
                .map(|()| chunk)
        });
        let (content, with_ones) = with_zeros.zip(with_ones)?;
        let mut lost: Vec<Range<usize>> = Vec::new();
        for at in (0..content.len()).filter(|&at| content[at] != with_ones[at]) {
            match lost.last_mut() {
                Some(last) if last.end == at => last.end += 1,
                _ => lost.push(at..at + 1),
            }
        }
        Some(Remnant { content, lost })
    }
}

fn bases(store: &ChunkStore, unlisted: &mut Unlisted, delta: &Place) -> Result<Vec<Base>> {
    let mut bases = Vec::new();
    for &id in delta.bases() {
        if let Some(content) = unless_lost(store.read(id))? {
            bases.push(Base::Sound(content));
        } else if let Some(content) = unlisted.read(store, id)? {
            bases.push(Base::Sound(content));
        } else if let Some(place) = store.places(id)?.first() {
            bases.push(Base::Lost {
                length: place.slot.item.size() as usize,
            });
        } else {
            // The bases are joined end to end, so without this one's length nobody knows where the
            // next begin.
            bases.resize_with(delta.bases().len(), || Base::Lost { length: MAX_CHUNK });
            break;
        }
    }
    Ok(bases)
}
