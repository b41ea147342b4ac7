//! Stores a file's chunks while keeping their place in its previous version, where the bases of
//! deltas are.

use std::collections::VecDeque;
use std::ops::Range;

use parking_lot::Mutex;

use super::old_chunks::{Layer, OldChunk, OldChunks};
use super::segment::Segment;
use super::stream::{Span, Stream};
use crate::chunks::{ChunkEncoder, ChunkStore, Hint, Outcome};
use crate::crypto::ChunkId;
use crate::error::Result;
use crate::format::pack::Kind;

/// How many of the previous version's chunks are kept in view on either side.
const REACH: usize = 16 << 10;

/// What is known of where a file comes from. Threads that store its segments share it.
pub(crate) enum Lineage {
    New,
    Edited(Mutex<Previous>),
    /// It is one chunk, whose bases are among these, the likeliest first.
    Among(Vec<ChunkId>),
    /// Its chunks were lost. They may be the bases of older deltas, so they must be stored whole to
    /// heal those.
    Lost,
}

pub(crate) struct Previous {
    unloaded: OldChunks,
    chunks: VecDeque<OldChunk>,
    /// What to add to an offset in the new version to get the same place in the old.
    drift: i64,
}

impl Previous {
    /// The index of the old chunk at the place of the new version's `offset`, or of the one after.
    fn index_at(&mut self, store: &ChunkStore, offset: i64) -> usize {
        let position = offset.saturating_add(self.drift);
        loop {
            let index = self.chunks.partition_point(|chunk| chunk.end <= position);
            if self.chunks.len() - index >= REACH || self.unloaded.is_empty() {
                return index;
            }
            self.chunks.drain(..index.saturating_sub(REACH));
            self.unloaded.load(store, REACH / 4, &mut self.chunks);
        }
    }

    fn around(&self, index: usize) -> impl Iterator<Item = &OldChunk> {
        self.chunks
            .range(index.saturating_sub(2)..self.chunks.len().min(index + 3))
    }

    /// The old chunks at and beside a new one's place, the likeliest base first.
    fn neighbours(&mut self, store: &ChunkStore, start: i64, length: i64) -> Vec<ChunkId> {
        let index = self.index_at(store, start + length / 2);
        let start = start.saturating_add(self.drift);
        let overlap = |old: &OldChunk| {
            old.end
                .min(start.saturating_add(length))
                .saturating_sub(old.start.max(start))
        };
        let mut near: Vec<_> = self
            .around(index)
            .filter(|old| overlap(old) >= -length.max(64 << 10))
            .collect();
        near.sort_by_key(|old| (old.end - old.start != length, -overlap(old)));
        near.iter().map(|old| old.id).collect()
    }

    /// The old chunk nearest to `index` that `wanted` takes.
    fn nearest(&self, index: usize, wanted: impl Fn(&OldChunk) -> bool) -> Option<OldChunk> {
        let outwards = (0..self.chunks.len().max(index))
            .flat_map(|step| [index + step, index.wrapping_sub(step + 1)]);
        outwards
            .filter_map(|index| self.chunks.get(index))
            .find(|old| wanted(old))
            .copied()
    }

    /// Corrects the drift by how a chunk was stored.
    fn learn(
        &mut self,
        store: &ChunkStore,
        start: i64,
        length: i64,
        id: ChunkId,
        outcome: Outcome,
    ) {
        if matches!(
            outcome,
            Outcome::Whole
                | Outcome::Near {
                    ends_with_base: false
                }
        ) {
            return;
        }
        let index = self.index_at(store, start + length / 2);
        let drift = match outcome {
            Outcome::Present => self
                .nearest(index, |old| old.id == id)
                .map(|old| old.start - start),
            // The old chunk may be a delta of that base, and then is probably as long as it.
            Outcome::Resembling { base, size } => self
                .nearest(index, |old| old.id == base)
                .or_else(|| self.nearest(index, |old| old.end - old.start == i64::from(size)))
                .map(|old| old.start - start),
            _ => self
                .around(index)
                .map(|old| old.end - (start + length))
                .min_by_key(|drift| drift.abs_diff(self.drift)),
        };
        self.drift = drift.unwrap_or(self.drift);
    }
}

impl Lineage {
    pub fn after(previous: Option<&Stream>) -> Self {
        previous.map_or(Self::New, |it| Self::within(it, 0..it.size(), 0))
    }

    /// For the stretch of a file from `start` on, which was at `old` in the previous version.
    pub fn within(previous: &Stream, old: Range<u64>, start: u64) -> Self {
        let drift = old.start as i64 - start as i64;
        Self::along(OldChunks::new(previous, old, Layer::Raw), drift)
    }

    /// For the text inside a compressed stream, which was at `old` in the previous version. Offsets
    /// count from the first part of the chunk that `old` starts in.
    pub fn of_text(previous: &Stream, old: Range<u64>) -> Self {
        Self::along(OldChunks::new(previous, old, Layer::text()), 0)
    }

    fn along(unloaded: OldChunks, drift: i64) -> Self {
        if unloaded.is_empty() {
            return Self::New;
        }
        Self::Edited(Mutex::new(Previous {
            unloaded,
            chunks: VecDeque::new(),
            drift,
        }))
    }

    /// The previous version's content.
    pub fn previous(&self) -> Option<Stream> {
        match self {
            Self::Edited(previous) => Some(previous.lock().unloaded.stream.clone()),
            _ => None,
        }
    }

    /// Whether the previous version has chunks near the place of a new one.
    pub fn covers(&self, store: &ChunkStore, start: i64, length: usize) -> bool {
        let Self::Edited(previous) = self else {
            return false;
        };
        !previous
            .lock()
            .neighbours(store, start, length as i64)
            .is_empty()
    }

    pub fn store_segment(
        &self,
        encoder: &mut ChunkEncoder,
        segment: &Segment,
    ) -> Result<Vec<Span>> {
        let mut spans = Vec::with_capacity(segment.pieces.len());
        for (offset, length, chunk) in segment.contents() {
            let stored = chunk.map(|chunk| self.store_chunk(encoder, offset as i64, chunk));
            let chunk = stored.transpose()?;
            spans.push(Span { chunk, length });
        }
        Ok(spans)
    }

    /// Takes note of a chunk that is known to be stored.
    pub fn pass(&self, store: &ChunkStore, start: i64, length: i64, id: ChunkId) {
        self.learn(store, start, length, id, Outcome::Present);
    }

    pub fn store_chunk(
        &self,
        encoder: &mut ChunkEncoder,
        start: i64,
        chunk: &[u8],
    ) -> Result<ChunkId> {
        let (store, length) = (encoder.store(), chunk.len() as i64);
        let put = |hint: Hint| encoder.put(Kind::Data, chunk, hint);
        let (id, outcome) = self.with_hint(store, start, length, put)?;
        self.learn(store, start, length, id, outcome);
        Ok(id)
    }

    /// Stores a chunk only if that takes a delta of at most `limit` bytes, or nothing.
    pub fn store_if_delta(
        &self,
        encoder: &mut ChunkEncoder,
        start: i64,
        chunk: &[u8],
        limit: usize,
    ) -> Result<Option<ChunkId>> {
        let (store, length) = (encoder.store(), chunk.len() as i64);
        let put = |hint: Hint| encoder.put_if_delta(chunk, hint, limit);
        let Some((id, outcome)) = self.with_hint(store, start, length, put)? else {
            return Ok(None);
        };
        self.learn(store, start, length, id, outcome);
        Ok(Some(id))
    }

    fn with_hint<T>(
        &self,
        store: &ChunkStore,
        start: i64,
        length: i64,
        put: impl FnOnce(Hint) -> T,
    ) -> T {
        match self {
            Self::New => put(Hint::Resembling),
            Self::Lost => put(Hint::Whole),
            Self::Among(chunks) => put(Hint::Near(&|| chunks.clone())),
            Self::Edited(previous) => put(Hint::Near(&|| {
                previous.lock().neighbours(store, start, length)
            })),
        }
    }

    fn learn(&self, store: &ChunkStore, start: i64, length: i64, id: ChunkId, outcome: Outcome) {
        if let Self::Edited(previous) = self {
            previous.lock().learn(store, start, length, id, outcome);
        }
    }
}
