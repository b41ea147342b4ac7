//! Chunks in packs whose trailers are lost. No index has them, but each block says what it holds,
//! and a chunk's id follows from its content. A repair stores them again; this reads them without
//! writing to the repository. So it does with the chunks that are intact in damaged blocks.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;

use crate::chunks::damaged_blocks::DamagedBlocks;
use crate::chunks::salvage::blocks;
use crate::chunks::{ChunkStore, derived};
use crate::crypto::{ChunkId, PackId};
use crate::error::{Result, unless_lost};
use crate::format::block;
use crate::format::chain::Chain;

/// How many such packs are kept in memory.
const HELD_PACKS: NonZeroUsize = NonZeroUsize::new(3).unwrap();
/// A recipe, the longest chain, and the whole chunk below that.
const MAX_STEPS: u8 = Chain::LONGEST.depth + 2;

/// How an id begins, which is all that a delta or a recipe says of its sources.
type Prefix = [u8; 8];
/// A pack, and an item's number in it.
type Home = (PackId, usize);
/// An item's bytes, and whether it is made of other chunks.
type Item = (Bytes, bool);
/// What has come of the sources of one chunk so far, so that none is tried twice.
type Tried = HashMap<Prefix, Option<Bytes>>;

pub(super) struct Unlisted {
    /// Where each is. It is found out when the first is asked for.
    homes: Option<HashMap<Prefix, Home>>,
    held: LruCache<PackId, Vec<Item>>,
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
        if self.homes.is_none() {
            self.find_homes(store)?;
        }
        let chunk = self.find(store, id.prefix(), MAX_STEPS, &mut Tried::new())?;
        Ok(chunk.filter(|chunk| store.repo.keys.chunk_id(chunk) == id))
    }

    /// A delta's id is known only once its bases' are, so this goes round until it learns no more.
    fn find_homes(&mut self, store: &ChunkStore) -> Result<()> {
        self.homes = Some(HashMap::new());
        let mut nameless = Vec::new();
        for pack in store.damaged_trailers() {
            if !pack.is_indexed {
                let count = self.items_of(store, pack.file.id)?.len();
                nameless.extend((0..count).map(|number| (pack.file.id, number)));
            }
        }
        loop {
            let count_before = nameless.len();
            for home in std::mem::take(&mut nameless) {
                store.repo.observer.check_cancelled()?;
                let item = self.item_at(store, home)?;
                match self.make(store, item, MAX_STEPS, &mut Tried::new())? {
                    Some(chunk) => {
                        let prefix = store.repo.keys.chunk_id(&chunk).prefix();
                        let homes = self.homes.get_or_insert_default();
                        homes.entry(prefix).or_insert(home);
                    }
                    None => nameless.push(home),
                }
            }
            if nameless.len() == count_before {
                return Ok(());
            }
        }
    }

    fn items_of(&mut self, store: &ChunkStore, pack: PackId) -> Result<&Vec<Item>> {
        self.held.try_get_or_insert(pack, || {
            let file = unless_lost(store.repo.read_pack(pack))?.unwrap_or_default();
            let blocks = blocks(&store.repo.keys, &file);
            Ok(blocks
                .flat_map(|block| block::split(&block).unwrap_or_default())
                .collect())
        })
    }

    fn item_at(&mut self, store: &ChunkStore, (pack, number): Home) -> Result<Option<Item>> {
        Ok(self.items_of(store, pack)?.get(number).cloned())
    }

    /// A chunk whose id begins like this, from any copy, listed or not.
    fn find(
        &mut self,
        store: &ChunkStore,
        prefix: Prefix,
        steps: u8,
        tried: &mut Tried,
    ) -> Result<Option<Bytes>> {
        if steps == 0 {
            return Ok(None);
        }
        if let Some(outcome) = tried.get(&prefix) {
            return Ok(outcome.clone());
        }
        // Meanwhile it counts as lost, so that nothing is made of itself.
        tried.insert(prefix, None);
        let mut items = Vec::new();
        if let Some(&home) = self.homes.as_ref().and_then(|homes| homes.get(&prefix)) {
            items.push(self.item_at(store, home)?);
        }
        for place in store.starting_with(prefix)? {
            let stored = self.damaged_blocks.stored(store, &place)?;
            items.push(stored.map(|stored| (stored, !place.is_whole())));
        }
        for item in items {
            let chunk = self.make(store, item, steps, tried)?;
            let is_it = |chunk: &Bytes| store.repo.keys.chunk_id(chunk).prefix() == prefix;
            if chunk.as_ref().is_some_and(is_it) {
                tried.insert(prefix, chunk.clone());
                return Ok(chunk);
            }
        }
        Ok(None)
    }

    fn make(
        &mut self,
        store: &ChunkStore,
        item: Option<Item>,
        steps: u8,
        tried: &mut Tried,
    ) -> Result<Option<Bytes>> {
        let stored = match item {
            Some((stored, true)) => stored,
            whole_or_lost => return Ok(whole_or_lost.map(|(stored, _)| stored)),
        };
        let mut sources = Vec::new();
        for &prefix in derived::source_prefixes(&stored).unwrap_or_default() {
            match self.find(store, prefix, steps - 1, tried)? {
                Some(source) => sources.push(source),
                None => return Ok(None),
            }
        }
        Ok(derived::derive(&stored, &sources).ok())
    }
}
