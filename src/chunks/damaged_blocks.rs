//! Getting chunks out of blocks that fail their seal.
//!
//! A flipped bit leaves most chunks of its block as they were. The block's seal cannot tell which,
//! but each chunk's id can. Only salvaging comes here: an ordinary read takes nothing from such a
//! block.

use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use super::place::Place;
use super::store::ChunkStore;
use crate::crypto::{ChunkId, PackId};
use crate::error::{Result, unless_lost};
use crate::format::pack::Extent;
use crate::format::{block, delta};

/// Enough for the blocks of a delta and of all its bases.
const HELD_BLOCKS: NonZeroUsize = NonZeroUsize::new(5).unwrap();

pub(crate) struct DamagedBlocks {
    /// What each block probably held. None of it has been checked.
    guesses: LruCache<(PackId, Extent), Bytes>,
}

impl Default for DamagedBlocks {
    fn default() -> Self {
        Self {
            guesses: LruCache::new(HELD_BLOCKS),
        }
    }
}

impl DamagedBlocks {
    /// A chunk's content, from any copy that still matches its id.
    pub fn read(&mut self, store: &ChunkStore, id: ChunkId) -> Result<Option<Bytes>> {
        self.read_any(store, &store.places(id)?)
    }

    fn read_any(&mut self, store: &ChunkStore, places: &[Place]) -> Result<Option<Bytes>> {
        for place in places {
            if let Some(content) = self.read_copy(store, place)? {
                return Ok(Some(content));
            }
        }
        Ok(None)
    }

    /// The content of one copy, if it still matches its id.
    pub fn read_copy(&mut self, store: &ChunkStore, place: &Place) -> Result<Option<Bytes>> {
        let Some(stored) = self.stored(store, place)? else {
            return Ok(None);
        };
        let content = if place.is_delta() {
            self.apply(store, place, &stored)?
        } else {
            Some(stored)
        };
        Ok(content.filter(|content| store.repo.keys.chunk_id(content) == place.id()))
    }

    /// What a delta makes of its bases, which may lie in damaged blocks too.
    fn apply(
        &mut self,
        store: &ChunkStore,
        place: &Place,
        payload: &[u8],
    ) -> Result<Option<Bytes>> {
        let mut bases = Vec::new();
        for &id in place.bases() {
            let mut copies = store.places(id)?;
            // So that this never follows a chain.
            copies.retain(|copy| !copy.is_delta());
            let Some(base) = self.read_any(store, &copies)? else {
                return Ok(None);
            };
            bases.push(base);
        }
        let mut chunk = Vec::new();
        let applies = delta::apply(payload, &bases, &mut chunk).is_ok();
        Ok(applies.then(|| chunk.into()))
    }

    /// A copy's bytes, or a guess at them if its block is damaged.
    fn stored(&mut self, store: &ChunkStore, place: &Place) -> Result<Option<Bytes>> {
        if let Some(stored) = unless_lost(store.stored(place))? {
            return Ok(Some(stored));
        }
        let key = (place.pack.id, place.slot.block);
        let block = self
            .guesses
            .try_get_or_insert(key, || guess_block(store, place))?;
        let start = place.slot.start as usize;
        let end = start + place.slot.item.stored as usize;
        Ok((end <= block.len()).then(|| block.slice(start..end)))
    }
}

fn guess_block(store: &ChunkStore, place: &Place) -> Result<Bytes> {
    let repo = &store.repo;
    let Extent { offset, length } = place.slot.block;
    let record = repo.read_range(&place.pack.id.file(), offset.into(), length as usize);
    let record = unless_lost(record)?.unwrap_or_default();
    Ok(block::guess_content(&repo.keys, record))
}
