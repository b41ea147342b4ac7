//! Packs: sealed blocks, then a trailer that lists every chunk in them, then the trailer's length.

use super::block::{BlockCompressor, MAX_CONTENT, MAX_RECORD};
use super::item::{Form, Item, MAX_BASES, MAX_ITEMS};
use super::wire::{Fields, Put};
use super::{MAX_CHUNK, block};
use crate::crypto::keys::{Purpose, random};
use crate::crypto::{ChunkId, Keys};
use crate::error::{Error, Result};
use crate::sys::uncached::AlignedBytes;

/// A reader refuses a longer pack.
pub(crate) const MAX_PACK: u64 = 256 << 20;
/// This much of a pack's end is read at once, so that one request serves most trailers.
const TAIL: u64 = 96 << 10;
const SALT: usize = 16;
/// A trailer is mostly ids, which no level would compress.
const TRAILER_COMPRESSION: i32 = 1;

/// What a pack's chunks are. Metadata is kept apart, so that browsing reads little and can be
/// cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Data = 0,
    Metadata = 1,
}

/// Where a sealed block lies in its pack.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Extent {
    pub offset: u32,
    pub length: u32,
}

/// A chunk and where it lies in its pack.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Slot {
    /// Counts the pack's chunks from zero.
    pub number: u32,
    pub block: Extent,
    /// Where its bytes start in the block's content.
    pub start: u32,
    /// Its share of the compressed block.
    pub share: u32,
    pub item: Item,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Trailer {
    pub kind: Kind,
    /// Each block's sealed length and chunks.
    blocks: Vec<(u32, Vec<Item>)>,
}

impl Trailer {
    pub fn count(&self) -> usize {
        self.blocks.iter().map(|(_, items)| items.len()).sum()
    }

    pub fn items(&self) -> impl Iterator<Item = &Item> {
        self.blocks.iter().flat_map(|(_, items)| items)
    }

    pub fn into_slots(self) -> Vec<Slot> {
        let mut slots = Vec::with_capacity(self.count());
        let mut offset = 0;
        for (length, items) in self.blocks {
            let total: u64 = items.iter().map(|item| u64::from(item.stored)).sum();
            let share_before = |start: u32| (u64::from(start) * u64::from(length) / total) as u32;
            let mut start = 0;
            for item in items {
                let number = slots.len() as u32;
                let end = start + item.stored;
                let share = share_before(end) - share_before(start);
                slots.push(Slot {
                    number,
                    block: Extent { offset, length },
                    start,
                    share,
                    item,
                });
                start = end;
            }
            offset += length;
        }
        slots
    }

    fn encode(&self) -> Result<Vec<u8>> {
        // The salt keeps a pack's name from ever recurring, which pruning relies on.
        let mut record = random::<SALT>()?.to_vec();
        record.push(self.kind as u8);
        record.put_number(self.blocks.len() as u64);
        for (length, items) in &self.blocks {
            record.put_number(u64::from(*length));
            record.put_number(items.len() as u64);
            for item in items {
                record.extend(item.id.0);
                record.put_number(u64::from(item.stored));
                item.form.encode(&mut record);
            }
        }
        Ok(record)
    }

    /// Parses a trailer's content. Its blocks must fill exactly `blocks_length` bytes.
    pub fn decode(content: &[u8], blocks_length: u64) -> Result<Self> {
        let mut fields = Fields::new(content, "trailer");
        fields.take(SALT)?;
        let kind = [Kind::Data, Kind::Metadata][fields.at_most(1)?];
        let mut blocks = Vec::new();
        let mut items_left = MAX_ITEMS;
        let mut filled = 0;
        for _ in 0..fields.at_most(MAX_ITEMS)? {
            let length = fields.at_most(MAX_RECORD)? as u32;
            let items = Self::decode_items(&mut fields, items_left)?;
            items_left -= items.len();
            filled += u64::from(length);
            blocks.push((length, items));
        }
        fields.require(filled == blocks_length && filled <= MAX_PACK)?;
        Ok(Self { kind, blocks })
    }

    /// The chunks of one block, of which there may be `most`.
    fn decode_items(fields: &mut Fields, most: usize) -> Result<Vec<Item>> {
        let mut items = Vec::new();
        let mut size = 0;
        for _ in 0..fields.at_most(most)? {
            let id = ChunkId(fields.array()?);
            let stored = fields.at_most(MAX_CHUNK)?;
            size += stored;
            fields.require(stored > 0 && size <= MAX_CONTENT)?;
            let form = Form::decode(fields)?;
            items.push(Item {
                id,
                stored: stored as u32,
                form,
            });
        }
        Ok(items)
    }

    /// Reads the trailer of a pack of `size` bytes, given a way to read a range of it.
    pub fn read(
        keys: &Keys,
        size: u64,
        range: impl Fn(u64, usize) -> Result<Vec<u8>>,
    ) -> Result<Self> {
        let cut_short = || Error::damaged("its trailer is cut short or overwritten");
        let tail_length = size.min(TAIL);
        let tail = range(size - tail_length, tail_length as usize)?;
        if tail.len() as u64 != tail_length || size > MAX_PACK {
            return Err(cut_short());
        }

        let (before, length) = tail.split_last_chunk::<4>().ok_or_else(cut_short)?;
        let length = u32::from_le_bytes(*length) as usize;
        if length > MAX_RECORD {
            return Err(cut_short());
        }
        let start = size.checked_sub(4 + length as u64).ok_or_else(cut_short)?;

        let record = match before.len().checked_sub(length) {
            Some(skip) => before[skip..].to_vec(),
            None => range(start, length)?,
        };
        let content = block::decode(keys, Purpose::Trailer, record)
            .map_err(|error| error.context("its trailer"))?;
        Self::decode(&content, start)
    }

    pub fn of_file(keys: &Keys, file: &[u8]) -> Result<Self> {
        Self::read(keys, file.len() as u64, |offset, length| {
            Ok(file[offset as usize..][..length].to_vec())
        })
    }
}

/// A pack being filled.
pub(crate) struct PackBuilder {
    file: AlignedBytes,
    trailer: Trailer,
    count: usize,
}

impl PackBuilder {
    pub fn new(kind: Kind, mut buffer: AlignedBytes) -> Self {
        buffer.clear();
        Self {
            file: buffer,
            trailer: Trailer {
                kind,
                blocks: Vec::new(),
            },
            count: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.file.len()
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn push(&mut self, record: &[u8], items: Vec<Item>) {
        self.file.extend_from_slice(record);
        let weight = |item: &Item| 1 + item.form.sources().count().saturating_sub(1) / MAX_BASES;
        self.count += items.iter().map(weight).sum::<usize>();
        self.trailer.blocks.push((record.len() as u32, items));
    }

    /// The entire file, with a trailer that has been read back.
    pub fn finish(mut self, keys: &Keys) -> Result<(AlignedBytes, Trailer)> {
        let mut record = Vec::new();
        let mut compressor = BlockCompressor::new(TRAILER_COMPRESSION)?;
        compressor.encode(keys, Purpose::Trailer, &self.trailer.encode()?, &mut record)?;
        self.file.extend_from_slice(&record);
        self.file
            .extend_from_slice(&(record.len() as u32).to_le_bytes());
        match Trailer::of_file(keys, &self.file) {
            Ok(trailer) if trailer == self.trailer => Ok((self.file, trailer)),
            _ => Err(block::miscomputed("a pack's trailer")),
        }
    }
}
