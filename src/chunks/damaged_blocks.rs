//! Getting chunks out of blocks that fail their seal.
//!
//! A flipped bit leaves most chunks of its block as they were. The block's seal cannot tell which,
//! but each chunk's id can. Only salvaging comes here: an ordinary read takes nothing from such a
//! block.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use super::derived;
use super::place::Place;
use super::store::ChunkStore;
use crate::crypto::{ChunkId, PackId};
use crate::error::{Result, unless_lost};
use crate::format::block;
use crate::format::chain::Chain;
use crate::format::pack::Extent;

/// Enough for the blocks of a delta and of its bases, unless most of a long chain is damaged.
const HELD_BLOCKS: NonZeroUsize = NonZeroUsize::new(8).unwrap();

/// What has come of the sources of one chunk so far, so that none is tried twice.
type Tried = HashMap<(ChunkId, Chain), Option<Bytes>>;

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
    /// The content of one copy, if it still matches its id. Its sources may lie in damaged blocks
    /// too.
    pub fn read_copy(&mut self, store: &ChunkStore, place: &Place) -> Result<Option<Bytes>> {
        self.make(store, place, &mut Tried::new())
    }

    fn make(
        &mut self,
        store: &ChunkStore,
        place: &Place,
        tried: &mut Tried,
    ) -> Result<Option<Bytes>> {
        let Some(stored) = self.stored(store, place)? else {
            return Ok(None);
        };
        let mut sources = Vec::new();
        for source in place.form().sources() {
            if !tried.contains_key(&source) {
                let content = self.make_source(store, source, tried)?;
                tried.insert(source, content);
            }
            match &tried[&source] {
                Some(content) => sources.push(content.clone()),
                None => return Ok(None),
            }
        }
        let content = derived::make(&place.slot.item, stored, &sources);
        Ok(content.filter(|content| store.repo.keys.chunk_id(content) == place.id()))
    }

    fn make_source(
        &mut self,
        store: &ChunkStore,
        (id, limit): (ChunkId, Chain),
        tried: &mut Tried,
    ) -> Result<Option<Bytes>> {
        for place in store.places(id)? {
            if place.chain().is_within(limit)
                && let Some(content) = self.make(store, &place, tried)?
            {
                return Ok(Some(content));
            }
        }
        Ok(None)
    }

    /// A copy's bytes, or a guess at them if its block is damaged.
    pub fn stored(&mut self, store: &ChunkStore, place: &Place) -> Result<Option<Bytes>> {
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
