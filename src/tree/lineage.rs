//! Stores a file's chunks while keeping their place in its previous version, where the bases of
//! deltas are.

use std::collections::VecDeque;

use parking_lot::Mutex;

use super::segment::{Piece, Segment};
use super::stream::{Role, Span, Stream};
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
    /// Its chunks were lost. They may be the bases of older deltas, so they must be stored whole to
    /// heal those.
    Lost,
}

#[derive(Clone, Copy)]
struct OldChunk {
    start: i64,
    end: i64,
    id: ChunkId,
}

pub(crate) struct Previous {
    stream: Stream,
    chunks: VecDeque<OldChunk>,
    loaded: u64,
    /// What to add to an offset in the new version to get the same place in the old.
    drift: i64,
}

impl Previous {
    /// The index of the old chunk at the place of the new version's `offset`, or of the one after.
    fn index_at(&mut self, store: &ChunkStore, offset: i64) -> usize {
        let position = offset.saturating_add(self.drift);
        loop {
            let index = self.chunks.partition_point(|chunk| chunk.end <= position);
            if self.chunks.len() - index >= REACH || self.loaded >= self.stream.size() {
                return index;
            }
            self.chunks.drain(..index.saturating_sub(REACH));
            let spans = self.stream.spans_from(store, Role::File, self.loaded);
            self.loaded = u64::MAX;
            for (count, (start, span)) in spans.flatten().enumerate() {
                if count == REACH / 4 {
                    self.loaded = start;
                    break;
                }
                self.chunks.extend(span.chunk.map(|id| OldChunk {
                    start: start as i64,
                    end: (start + span.length) as i64,
                    id,
                }));
            }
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
        match previous.filter(|stream| !stream.spans.is_empty()) {
            Some(stream) => Self::Edited(Mutex::new(Previous {
                stream: stream.clone(),
                chunks: VecDeque::new(),
                loaded: 0,
                drift: 0,
            })),
            None => Self::New,
        }
    }

    pub fn store_segment(
        &self,
        encoder: &mut ChunkEncoder,
        segment: &Segment,
    ) -> Result<Vec<Span>> {
        let (mut offset, mut data) = (segment.offset, segment.data());
        let mut spans = Vec::with_capacity(segment.pieces.len());
        for piece in &segment.pieces {
            let span = match *piece {
                Piece::Hole(length) => Span {
                    chunk: None,
                    length,
                },
                Piece::Chunk(length) => {
                    let chunk = data
                        .split_off(..length)
                        .expect("a segment holds its chunks");
                    Span {
                        chunk: Some(self.store_chunk(encoder, offset as i64, chunk)?),
                        length: length as u64,
                    }
                }
            };
            offset += span.length;
            spans.push(span);
        }
        Ok(spans)
    }

    /// Takes note of a chunk that is known to be stored.
    pub fn pass(&self, store: &ChunkStore, start: i64, length: i64, id: ChunkId) {
        if let Self::Edited(previous) = self {
            previous
                .lock()
                .learn(store, start, length, id, Outcome::Present);
        }
    }

    pub fn store_chunk(
        &self,
        encoder: &mut ChunkEncoder,
        start: i64,
        chunk: &[u8],
    ) -> Result<ChunkId> {
        let (store, length) = (encoder.store(), chunk.len() as i64);
        match self {
            Self::New => encoder
                .put(Kind::Data, chunk, Hint::Resembling)
                .map(|(id, _)| id),
            Self::Lost => encoder
                .put(Kind::Data, chunk, Hint::Whole)
                .map(|(id, _)| id),
            Self::Edited(previous) => {
                let (id, outcome) = encoder.put(
                    Kind::Data,
                    chunk,
                    Hint::Near(&|| previous.lock().neighbours(store, start, length)),
                )?;
                previous.lock().learn(store, start, length, id, outcome);
                Ok(id)
            }
        }
    }
}
