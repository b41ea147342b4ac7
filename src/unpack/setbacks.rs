//! Notes in the cache of the files that did not pay to unwrap.
//!
//! A note is filed under a version's last chunk, where the next version looks it up, whatever its
//! name. Notes that are lost or damaged cost only another try, or a wait for one.

use std::collections::HashMap;
use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::chunks::ChunkStore;
use crate::crypto::ChunkId;
use crate::tree::stream::{Role, Stream};

const FILE: &str = "unpack/setbacks";
/// The oldest notes beyond this many are dropped.
const MOST_NOTES: usize = 100_000;
/// How many versions are left alone after each failure in a row. One may be bad luck, such as a
/// table that was rewritten once.
const WAITS: [u8; 4] = [0, 4, 16, 64];

/// The start of a chunk's id, then the two fields of a setback.
type Note = [u8; 10];

/// How unwrapping has lately fared with a file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Setback {
    failures: u8,
    wait: u8,
}

impl Setback {
    pub fn allows_try(self) -> bool {
        self.wait == 0
    }

    pub fn after_failure(self) -> Self {
        Self {
            failures: self.failures.saturating_add(1),
            wait: WAITS[usize::from(self.failures).min(WAITS.len() - 1)],
        }
    }

    /// After a version that showed nothing either way.
    pub fn after_waiting(self) -> Self {
        let wait = self.wait.saturating_sub(1);
        Self { wait, ..self }
    }
}

pub(super) struct Setbacks<'a> {
    store: &'a ChunkStore,
    earlier: OnceLock<HashMap<[u8; 8], Setback>>,
    new: Mutex<Vec<Note>>,
}

impl<'a> Setbacks<'a> {
    pub fn new(store: &'a ChunkStore) -> Self {
        Self {
            store,
            earlier: OnceLock::new(),
            new: Mutex::default(),
        }
    }

    fn read(&self) -> Vec<Note> {
        let cache = self.store.repo.cache.as_ref();
        let bytes = cache.and_then(|cache| cache.read(FILE)).unwrap_or_default();
        bytes.as_chunks().0.to_vec()
    }

    pub fn of(&self, version: &Stream) -> Setback {
        let decode = |[key @ .., failures, wait]: Note| (key, Setback { failures, wait });
        let earlier = self
            .earlier
            .get_or_init(|| self.read().into_iter().map(decode).collect());
        if earlier.is_empty() {
            return Setback::default();
        }
        let end = version.size().saturating_sub(1);
        let last = version.spans_from(self.store, Role::File, end).next();
        let id = last.and_then(|span| span.ok()?.1.chunk);
        let noted = id.and_then(|id| earlier.get(&id.prefix()));
        noted.copied().unwrap_or_default()
    }

    pub fn note(&self, last_chunk: ChunkId, setback: Setback) {
        let mut new = self.new.lock();
        if setback != Setback::default() && new.len() < MOST_NOTES {
            let mut note = Note::default();
            note[..8].copy_from_slice(&last_chunk.prefix());
            note[8..].copy_from_slice(&[setback.failures, setback.wait]);
            new.push(note);
        }
    }

    pub fn save(&self) {
        let new = std::mem::take(&mut *self.new.lock());
        if let Some(cache) = &self.store.repo.cache
            && !new.is_empty()
        {
            let notes = [self.read(), new].concat();
            let newest = &notes[notes.len().saturating_sub(MOST_NOTES)..];
            cache.write(FILE, newest.as_flattened());
        }
    }
}
