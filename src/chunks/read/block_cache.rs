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

/// Filled by the first thread that wants the block. The others wait for it.
type Cell = Arc<OnceLock<Result<Bytes>>>;

#[derive(Default)]
struct Entry {
    cell: Cell,
    /// Zero until the block is loaded.
    weight: usize,
}

struct Entries {
    by_use: LruCache<Key, Entry>,
    total_weight: usize,
}

pub(super) struct BlockCache {
    limit: usize,
    entries: Mutex<Entries>,
}

impl BlockCache {
    pub fn new(limit: usize) -> Self {
        let entries = Entries {
            by_use: LruCache::unbounded(),
            total_weight: 0,
        };
        Self {
            limit,
            entries: Mutex::new(entries),
        }
    }

    pub fn holds(&self, key: Key) -> bool {
        self.entries.lock().by_use.contains(&key)
    }

    /// The block, loaded once however many threads want it. That it is damaged is remembered too.
    pub fn get(&self, key: Key, load: impl FnOnce() -> Result<Bytes>) -> Result<Bytes> {
        let cell = self.entries.lock().cell(key);
        let mut loaded_here = false;
        // Without the lock, so that different blocks load at the same time.
        let block = cell.get_or_init(|| {
            loaded_here = true;
            load()
        });
        if loaded_here {
            let mut entries = self.entries.lock();
            match block {
                Ok(content) => entries.weigh(key, content.len()),
                Err(error) if error.is(ErrorKind::Damaged) => entries.weigh(key, 0),
                // Any other failure may pass, so the next reader tries again.
                Err(_) => entries.forget(key),
            }
            entries.shrink_to(self.limit);
        }
        block.clone()
    }
}

impl Entries {
    fn cell(&mut self, key: Key) -> Cell {
        self.by_use.get_or_insert(key, Entry::default).cell.clone()
    }

    fn weigh(&mut self, key: Key, block_length: usize) {
        // While the block was loading, its entry may have been pushed out, or even made again.
        if let Some(entry) = self.by_use.get_mut(&key)
            && entry.weight == 0
        {
            entry.weight = ENTRY_WEIGHT + block_length;
            self.total_weight += entry.weight;
        }
    }

    fn forget(&mut self, key: Key) {
        if let Some(entry) = self.by_use.pop(&key) {
            self.total_weight -= entry.weight;
        }
    }

    /// The newest entry stays, however large it is.
    fn shrink_to(&mut self, limit: usize) {
        while self.total_weight > limit && self.by_use.len() > 1 {
            if let Some((_, oldest)) = self.by_use.pop_lru() {
                self.total_weight -= oldest.weight;
            }
        }
    }
}
