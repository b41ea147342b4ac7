//! Recently decoded blocks, up to a number of bytes.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::crypto::PackId;
use crate::error::{ErrorKind, Result};

/// A pack, and a block's offset in it.
type Key = (PackId, u32);
/// What an entry weighs beside its block.
const ENTRY_WEIGHT: usize = 256;

struct Entry {
    block: Arc<OnceLock<Result<Bytes>>>,
    weight: usize,
}

pub(crate) struct BlockCache {
    limit: usize,
    state: Mutex<(LruCache<Key, Entry>, usize)>,
}

impl BlockCache {
    pub fn new(limit: usize) -> Self {
        Self { limit, state: Mutex::new((LruCache::unbounded(), 0)) }
    }

    /// The block, loaded once however many threads want it. That it is damaged is remembered too.
    pub fn get(&self, key: Key, load: impl FnOnce() -> Result<Bytes>) -> Result<Bytes> {
        let cell = self
            .state
            .lock()
            .0
            .get_or_insert(key, || Entry { block: Arc::default(), weight: 0 })
            .block
            .clone();
        let mut loaded_here = false;
        let block = cell.get_or_init(|| {
            loaded_here = true;
            load()
        });
        if loaded_here {
            let (entries, total) = &mut *self.state.lock();
            if block.as_ref().is_err_and(|error| !error.is(ErrorKind::Damaged)) {
                *total -= entries.pop(&key).map_or(0, |entry| entry.weight);
            } else if let Some(entry) = entries.get_mut(&key).filter(|entry| entry.weight == 0) {
                entry.weight = ENTRY_WEIGHT + block.as_ref().map_or(0, Bytes::len);
                *total += entry.weight;
            }
            while *total > self.limit && entries.len() > 1 {
                *total -= entries.pop_lru().map_or(0, |(_, entry)| entry.weight);
            }
        }
        block.clone()
    }
}
