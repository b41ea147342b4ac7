//! Chunks in packs whose trailers are lost. No index has them, but each block says what it holds,
//! and a chunk's id follows from its content. A repair stores them again; this reads them without
//! writing to the repository. So it does with the chunks that are intact in damaged blocks.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use crate::chunks::ChunkStore;
use crate::chunks::damaged_blocks::DamagedBlocks;
use crate::chunks::salvage::blocks;
use crate::crypto::{ChunkId, PackId};
use crate::error::{Result, unless_lost};
use crate::format::{block, delta};

/// How many such packs are kept in memory.
const HELD_PACKS: NonZeroUsize = NonZeroUsize::new(3).unwrap();

type Chunks = HashMap<ChunkId, Bytes>;

pub(super) struct Unlisted {
    /// Which pack holds each. It is found out when the first is asked for.
    homes: Option<HashMap<ChunkId, PackId>>,
    held: LruCache<PackId, Chunks>,
    damaged_blocks: DamagedBlocks,
}

impl Default for Unlisted {
    fn default() -> Self {
        Self {
            homes: None,
            held: LruCache::new(HELD_PACKS),
            damaged_blocks: DamagedBlocks::default(),
        }
    }
}

impl Unlisted {
    pub fn read(&mut self, store: &ChunkStore, id: ChunkId) -> Result<Option<Bytes>> {
        if let Some(chunk) = self.damaged_blocks.read(store, id)? {
            return Ok(Some(chunk));
        }
        let homes = match &mut self.homes {
            Some(homes) => homes,
            unknown => unknown.insert(homes(store)?),
        };
        let Some(&pack) = homes.get(&id) else {
            return Ok(None);
        };
        Ok(self
            .held
            .try_get_or_insert(pack, || chunks_in(store, pack))?
            .get(&id)
            .cloned())
    }
}

fn homes(store: &ChunkStore) -> Result<HashMap<ChunkId, PackId>> {
    let mut homes = HashMap::new();
    for pack in store
        .damaged_trailers()
        .iter()
        .filter(|pack| !pack.is_indexed)
        .map(|pack| pack.file.id)
    {
        homes.extend(chunks_in(store, pack)?.into_keys().map(|id| (id, pack)));
    }
    Ok(homes)
}

fn chunks_in(store: &ChunkStore, pack: PackId) -> Result<Chunks> {
    let (repo, mut chunks) = (&store.repo, Chunks::new());
    let file = unless_lost(repo.read_pack(pack))?.unwrap_or_default();
    for (item, is_delta) in
        blocks(&repo.keys, &file).flat_map(|block| block::split(&block).unwrap_or_default())
    {
        repo.observer.check_cancelled()?;
        let chunk = if is_delta {
            apply(store, &item)?
        } else {
            Some(item)
        };
        chunks.extend(chunk.map(|chunk| (repo.keys.chunk_id(&chunk), chunk)));
    }
    Ok(chunks)
}

/// What a delta makes, if its bases can be found by the starts of their ids.
fn apply(store: &ChunkStore, payload: &[u8]) -> Result<Option<Bytes>> {
    let mut bases = Vec::new();
    for &prefix in delta::base_prefixes(payload).unwrap_or_default() {
        let Some(place) = store.starting_with(prefix)?.pop() else {
            return Ok(None);
        };
        bases.extend(unless_lost(store.read(place.id()))?);
    }
    let mut chunk = Vec::new();
    Ok(delta::apply(payload, &bases, &mut chunk)
        .ok()
        .map(|()| chunk.into()))
}
