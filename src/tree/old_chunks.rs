//! Lists the chunks of a file's previous version with their places, or those of the text inside it.

use std::collections::VecDeque;
use std::ops::Range;

use super::stream::{Role, Stream};
use crate::chunks::ChunkStore;
use crate::crypto::ChunkId;

/// How many bytes of text a compressed byte is taken for, until a recipe has shown better.
const USUAL_RATIO: f64 = 4.0;

#[derive(Clone, Copy)]
pub(super) struct OldChunk {
    pub start: i64,
    pub end: i64,
    pub id: ChunkId,
}

pub(super) enum Layer {
    /// The file's own chunks.
    Raw,
    /// The parts of those that are recipes.
    Text(TextSoFar),
}

impl Layer {
    pub fn text() -> Self {
        Self::Text(TextSoFar::default())
    }
}

/// The chunks of a stretch of a file that are yet to be listed. What is lost is passed over.
pub(super) struct OldChunks {
    pub stream: Stream,
    rest: Range<u64>,
    layer: Layer,
}

impl OldChunks {
    pub fn new(stream: &Stream, rest: Range<u64>, layer: Layer) -> Self {
        Self {
            stream: stream.clone(),
            rest,
            layer,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Adds about `count` more chunks to a list.
    pub fn load(&mut self, store: &ChunkStore, count: usize, chunks: &mut VecDeque<OldChunk>) {
        let wanted = chunks.len() + count;
        let spans = self.stream.spans_from(store, Role::File, self.rest.start);
        for (start, span) in spans.flatten() {
            if start >= self.rest.end {
                break;
            }
            if chunks.len() >= wanted {
                self.rest.start = start;
                return;
            }
            let Some(id) = span.chunk else { continue };
            match &mut self.layer {
                Layer::Raw => chunks.push_back(OldChunk {
                    start: start as i64,
                    end: (start + span.length) as i64,
                    id,
                }),
                Layer::Text(text) => text.add(store, id, span.length, chunks),
            }
        }
        self.rest.start = self.rest.end;
    }
}

#[derive(Default)]
pub(super) struct TextSoFar {
    end: i64,
    /// The parts of the last raw chunk. The next one starts with some of them again.
    last_parts: Vec<ChunkId>,
    /// The lengths of the recipes so far, and of their text.
    raw: u64,
    text: u64,
}

impl TextSoFar {
    fn add(&mut self, store: &ChunkStore, id: ChunkId, length: u64, list: &mut VecDeque<OldChunk>) {
        let parts = parts_of(store, id);
        if parts.is_empty() {
            self.end += (length as f64 * self.ratio()) as i64;
        } else {
            self.raw += length;
        }
        let shared = (1..=parts.len())
            .rfind(|&count| self.last_parts.ends_with(&parts[..count]))
            .unwrap_or(0);
        for &id in &parts[shared..] {
            let copies = store.places(id).unwrap_or_default();
            let Some(copy) = copies.first() else { continue };
            let (start, size) = (self.end, copy.slot.item.size());
            self.end += i64::from(size);
            self.text += u64::from(size);
            list.push_back(OldChunk {
                start,
                end: self.end,
                id,
            });
        }
        self.last_parts = parts;
    }

    /// For guessing how much text the chunks that are no recipes hold.
    fn ratio(&self) -> f64 {
        if self.raw == 0 {
            USUAL_RATIO
        } else {
            self.text as f64 / self.raw as f64
        }
    }
}

fn parts_of(store: &ChunkStore, id: ChunkId) -> Vec<ChunkId> {
    let copies = store.places(id).unwrap_or_default();
    let parts = copies
        .iter()
        .map(|copy| copy.parts())
        .find(|parts| !parts.is_empty());
    parts.unwrap_or_default().to_vec()
}
