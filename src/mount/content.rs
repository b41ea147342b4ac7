//! Reads files and folders from any position, since the kernel's requests carry nothing else.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use crate::chunks::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::tree::Entry;
use crate::tree::listing::{Entries, Page};
use crate::tree::stream::{Role, Span, Stream, wrong_length};

const CHUNKS: NonZeroUsize = NonZeroUsize::new(8).unwrap();
const RUNS: NonZeroUsize = NonZeroUsize::new(16).unwrap();
const RUN_LENGTH: usize = 64;
/// How far into a file its holes are counted for `stat`, which must stay quick.
const SPANS_COUNTED: usize = 512;

pub(super) struct Content {
    pub store: Arc<ChunkStore>,
    /// Chunks that have been checked. One may serve many reads.
    chunks: Mutex<LruCache<ChunkId, Bytes>>,
    /// By listing, the entries from the one last looked up on, since programs go through a folder
    /// in order.
    runs: Mutex<LruCache<Stream, Vec<Entry>>>,
}

impl Content {
    pub fn new(store: Arc<ChunkStore>) -> Self {
        Self {
            store,
            chunks: Mutex::new(LruCache::new(CHUNKS)),
            runs: Mutex::new(LruCache::new(RUNS)),
        }
    }

    fn chunk(&self, id: ChunkId) -> Result<Bytes> {
        let known = self.chunks.lock().get(&id).cloned();
        known.map_or_else(
            || {
                self.store
                    .read(id)
                    .inspect(|chunk| drop(self.chunks.lock().put(id, chunk.clone())))
            },
            Ok,
        )
    }

    /// All that was asked for or an error, since the kernel takes a short read for the end of the
    /// file.
    pub fn read(&self, file: &Entry, offset: u64, length: usize) -> Result<Vec<u8>> {
        let length = file.size().saturating_sub(offset).min(length as u64) as usize;
        let (mut bytes, mut spans) = (
            Vec::with_capacity(length),
            file.stream.spans_from(&self.store, Role::File, offset),
        );
        while bytes.len() < length {
            let (start, span) = spans.next().ok_or_else(wrong_length)??;
            let skipped = offset + bytes.len() as u64 - start;
            let wanted = (span.length - skipped).min((length - bytes.len()) as u64) as usize;
            match span.chunk.map(|id| self.chunk(id)).transpose()? {
                Some(chunk) if chunk.len() as u64 != span.length => return Err(wrong_length()),
                Some(chunk) => bytes.extend_from_slice(&chunk[skipped as usize..][..wanted]),
                None => bytes.resize(bytes.len() + wanted, 0),
            }
        }
        Ok(bytes)
    }

    /// Where the next hole, or the next data, is from `offset` on. The end of a file counts as a
    /// hole.
    pub fn seek(&self, file: &Entry, offset: u64, sought: Sought) -> Result<Option<u64>> {
        let wants_hole = sought == Sought::Hole;
        let is_wanted = |found: &Result<(u64, Span)>| {
            found
                .as_ref()
                .map_or(true, |(_, span)| span.chunk.is_none() == wants_hole)
        };
        let found = file
            .stream
            .spans_from(&self.store, Role::File, offset)
            .find(is_wanted)
            .transpose()?;
        Ok(found
            .map(|(start, _)| start.max(offset))
            .or((wants_hole && offset < file.size()).then(|| file.size())))
    }

    /// How many of a file's bytes are holes, at least. Programs look for holes only if it has fewer
    /// blocks than bytes.
    pub fn holes(&self, file: &Entry) -> u64 {
        let spans = file
            .stream
            .spans_from(&self.store, Role::File, 0)
            .take(SPANS_COUNTED)
            .map_while(Result::ok);
        spans
            .filter(|(_, span)| span.chunk.is_none())
            .map(|(_, span)| span.length)
            .sum()
    }

    pub fn child(&self, folder: &Entry, name: &[u8]) -> Result<Option<Entry>> {
        let find = |run: &[Entry]| {
            Some(
                run[run
                    .binary_search_by(|entry| entry.name[..].cmp(name))
                    .ok()?]
                .clone(),
            )
        };
        if let Some(entry) = self
            .runs
            .lock()
            .get(folder.listing())
            .and_then(|run| find(run))
        {
            return Ok(Some(entry));
        }
        let mut entries = Entries::near(&self.store, folder.listing(), name)?
            .skip_while(|entry| entry.as_ref().is_ok_and(|entry| &entry.name[..] < name));
        let first = entries.next().transpose()?;
        let run: Vec<_> = first
            .into_iter()
            .chain(entries.map_while(Result::ok))
            .take(RUN_LENGTH)
            .collect();
        let entry = find(&run);
        self.runs.lock().put(folder.listing().clone(), run);
        Ok(entry)
    }

    /// Gives `take` the entries from `position` on, each with the position after it, until it
    /// returns false.
    ///
    /// A position is a page's offset in the listing plus a count of its entries, which are fewer
    /// than its bytes.
    pub fn list(
        &self,
        folder: &Entry,
        position: u64,
        mut take: impl FnMut(&Entry, u64) -> bool,
    ) -> Result<()> {
        for page in folder
            .listing()
            .spans_from(&self.store, Role::Listing, position)
        {
            let (start, span) = page?;
            let id = span
                .chunk
                .ok_or_else(|| Error::damaged("a listing has a hole"))?;
            let entries = Page::new(self.chunk(id)?, span)?.zip(start + 1..);
            for (entry, after) in entries.skip_while(|(_, after)| *after <= position) {
                if !take(&entry?, after) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }
}

/// What [`Content::seek`] looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sought {
    Data,
    Hole,
}
