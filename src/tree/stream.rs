//! Streams: a file's content or a folder's listing, as a list of chunks.
//!
//! A long list is itself stored in chunks, level upon level, so no stream is ever held whole in
//! memory. Where a list is cut depends only on the ids in it, so an edit changes one chunk of each
//! level.

use bytes::Bytes;

use crate::chunks::{ChunkEncoder, ChunkStore, Hint};
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::format::MAX_CHUNK;
use crate::format::pack::Kind;
use crate::format::wire::{Fields, Put};

/// The most spans that sit in an entry itself.
const INLINE: usize = 4;
const MIN_FAN_OUT: usize = 8;
const MEAN_FAN_OUT: u8 = 64;
const MAX_FAN_OUT: usize = 512;
const MAX_DEPTH: usize = 24;

/// What a stream holds. The chunks of its list start with this byte, so that each says what it
/// refers to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    File = b'F' as isize,
    Listing = b'L' as isize,
}

/// A stretch of a stream: a chunk, a chunk that lists further spans, or a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Span {
    pub chunk: Option<ChunkId>,
    pub length: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Stream {
    /// How many levels of lists lie between these spans and the content.
    pub depth: u8,
    pub spans: Vec<Span>,
}

static EMPTY: Stream = Stream {
    depth: 0,
    spans: Vec::new(),
};

impl Stream {
    pub fn empty() -> &'static Self {
        &EMPTY
    }

    pub fn size(&self) -> u64 {
        self.spans.iter().map(|span| span.length).sum()
    }

    pub fn encode(&self, record: &mut Vec<u8>) {
        record.push(self.depth);
        record.put_number(self.spans.len() as u64);
        for span in &self.spans {
            record.put_number(span.length << 1 | u64::from(span.chunk.is_none()));
            record.extend(span.chunk.iter().flat_map(|id| id.0));
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut record = Vec::new();
        self.encode(&mut record);
        record
    }

    pub fn decode(fields: &mut Fields) -> Result<Self> {
        let depth = fields.at_most(MAX_DEPTH)? as u8;
        let count = fields.at_most(MAX_FAN_OUT)?;
        let (mut spans, mut size) = (Vec::with_capacity(count), 0);
        for _ in 0..count {
            let number = fields.number()?;
            let (length, is_hole) = (number >> 1, number & 1 == 1);
            size += length;
            fields.require(
                length > 0
                    && size <= i64::MAX as u64
                    && (is_hole || depth > 0 || length <= MAX_CHUNK as u64),
            )?;
            spans.push(Span {
                chunk: if is_hole {
                    None
                } else {
                    Some(ChunkId(fields.array()?))
                },
                length,
            });
        }
        Ok(Self { depth, spans })
    }

    /// The list in `chunk`, which one of this stream's spans, of `length`, refers to.
    pub fn below(&self, role: Role, length: u64, chunk: &[u8]) -> Result<Self> {
        let mut fields = Fields::new(chunk, "chunk list");
        let found = fields.byte()?;
        let list = Self::decode(&mut fields)?;
        fields.require(
            found == role as u8 && list.depth + 1 == self.depth && list.size() == length,
        )?;
        Ok(list)
    }

    /// The chunks and holes from the one that holds `offset` on, each with its own offset.
    pub fn spans_from<'a>(&self, store: &'a ChunkStore, role: Role, offset: u64) -> Spans<'a> {
        Spans {
            store,
            role,
            lists: vec![(self.clone(), 0)],
            offset: 0,
            skip: offset,
        }
    }

    /// Whether a new snapshot may refer to this file's content without reading the file.
    pub fn is_reliable(&self, store: &ChunkStore) -> Result<bool> {
        for span in &self.spans {
            let Some(id) = span.chunk else { continue };
            if !store.has(id)? {
                return Ok(false);
            }
            if self.depth > 0 {
                store.repo.observer.check_cancelled()?;
                match store
                    .read(id)
                    .and_then(|chunk| self.below(Role::File, span.length, &chunk))
                {
                    Ok(list) if list.is_reliable(store)? => {}
                    Err(error) if !error.is_loss() => return Err(error),
                    _ => return Ok(false),
                }
            }
        }
        Ok(true)
    }
}

/// The chunks and holes of a stream, in order. After an error it goes on beyond the part that was
/// lost.
pub(crate) struct Spans<'a> {
    store: &'a ChunkStore,
    role: Role,
    lists: Vec<(Stream, usize)>,
    offset: u64,
    skip: u64,
}

impl Iterator for Spans<'_> {
    type Item = Result<(u64, Span)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (list, next) = self.lists.last_mut()?;
            let Some(&span) = list.spans.get(*next) else {
                self.lists.pop();
                continue;
            };
            *next += 1;
            let start = self.offset;
            self.offset += span.length;
            match span.chunk {
                _ if self.offset <= self.skip => {}
                Some(id) if list.depth > 0 => {
                    match self
                        .store
                        .read(id)
                        .and_then(|chunk| list.below(self.role, span.length, &chunk))
                    {
                        Ok(below) => {
                            self.lists.push((below, 0));
                            self.offset = start;
                        }
                        Err(error) => return Some(Err(error)),
                    }
                }
                _ => return Some(Ok((start, span))),
            }
        }
    }
}

/// The error for a chunk whose length is not what its span says.
pub(crate) fn wrong_length() -> Error {
    Error::damaged("a chunk does not have the length that its list says")
}

/// A chunk's content, which must be as long as its span says.
pub(crate) fn read_chunk(store: &ChunkStore, id: ChunkId, length: u64) -> Result<Bytes> {
    let chunk = store.read(id)?;
    if chunk.len() as u64 == length {
        Ok(chunk)
    } else {
        Err(wrong_length())
    }
}

/// Builds a stream from its chunks and holes.
pub(crate) struct StreamBuilder {
    role: Role,
    levels: Vec<Vec<Span>>,
}

impl StreamBuilder {
    pub fn new(role: Role) -> Self {
        Self {
            role,
            levels: Vec::new(),
        }
    }

    pub fn push(&mut self, encoder: &mut ChunkEncoder, span: Span) -> Result<()> {
        self.push_at(encoder, 0, span)
    }

    fn push_at(&mut self, encoder: &mut ChunkEncoder, depth: usize, span: Span) -> Result<()> {
        if self.levels.len() == depth {
            self.levels.push(Vec::new());
        }
        let level = &mut self.levels[depth];
        level.push(span);
        let is_boundary = span.chunk.is_some_and(|id| id.0[31] % MEAN_FAN_OUT == 0);
        if level.len() >= MAX_FAN_OUT || (level.len() >= MIN_FAN_OUT && is_boundary) {
            self.close(encoder, depth)
        } else {
            Ok(())
        }
    }

    fn close(&mut self, encoder: &mut ChunkEncoder, depth: usize) -> Result<()> {
        let list = Stream {
            depth: depth as u8,
            spans: std::mem::take(&mut self.levels[depth]),
        };
        let mut chunk = vec![self.role as u8];
        list.encode(&mut chunk);
        let (id, _) = encoder.put(Kind::Metadata, &chunk, Hint::Resembling)?;
        self.push_at(
            encoder,
            depth + 1,
            Span {
                chunk: Some(id),
                length: list.size(),
            },
        )
    }

    pub fn finish(mut self, encoder: &mut ChunkEncoder) -> Result<Stream> {
        let mut depth = 0;
        while let Some(level) = self.levels.get(depth) {
            if depth + 1 == self.levels.len() && level.len() <= INLINE {
                return Ok(Stream {
                    depth: depth as u8,
                    spans: self.levels.swap_remove(depth),
                });
            }
            if !level.is_empty() {
                self.close(encoder, depth)?;
            }
            depth += 1;
        }
        Ok(Stream::default())
    }
}
