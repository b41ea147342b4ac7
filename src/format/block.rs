//! Solid blocks: many chunks joined, compressed as one zstd frame and sealed.

use std::cell::RefCell;
use std::io::{self, Read};
use std::ops::Range;

use bytes::Bytes;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::CParameter;

use super::MAX_CHUNK;
use super::item::{Form, Item, MAX_ITEMS};
use super::wire::{Fields, Put};
use crate::crypto::keys::Purpose;
use crate::crypto::{ChunkId, Keys};
use crate::error::{Doing, Error, ErrorKind, Result};

/// The most that a block or trailer holds before compression.
pub(crate) const MAX_CONTENT: usize = 2 * MAX_CHUNK;
/// The longest sealed record. Content that does not shrink is stored raw, so it adds only its
/// wrapping.
pub(crate) const MAX_RECORD: usize = MAX_CONTENT + 64;
const RAW: u8 = 0;
const ZSTD: u8 = 1;

/// The default level, with tables half the size and longer matches: about 2% larger and 11%
/// quicker.
const QUICK_LEVEL: i32 = 3;
const QUICK_PARAMETERS: [CParameter; 3] = [
    CParameter::HashLog(16),
    CParameter::ChainLog(15),
    CParameter::MinMatch(6),
];
/// For the few bytes that are worth four times the effort.
const THOROUGH_LEVEL: i32 = 7;
/// While blocks do not compress and look like noise, zstd still tries one in this many.
const RETRY_EVERY: u32 = 8;
/// Smaller blocks are always tried, and say nothing of those that follow.
const LARGE_BLOCK: usize = 1 << 20;

/// Whether samples from all over `content` have bytes as evenly spread as random ones.
fn looks_like_noise(content: &[u8]) -> bool {
    const SAMPLE: usize = 512;
    // Random bytes give about 511 equal pairs, give or take 23.
    const MOST_PAIRS: u32 = 640;
    content.chunks_exact(32 << 10).all(|stretch| {
        let mut seen = [0_u16; 256];
        let mut pairs = 0;
        for &byte in &stretch[..SAMPLE] {
            pairs += u32::from(seen[usize::from(byte)]);
            seen[usize::from(byte)] += 1;
        }
        pairs <= MOST_PAIRS
    })
}

fn start_zstd(level: i32) -> io::Result<Compressor<'static>> {
    let mut compressor = Compressor::new(level)?;
    if level == QUICK_LEVEL {
        for parameter in QUICK_PARAMETERS {
            compressor.set_parameter(parameter)?;
        }
    }
    Ok(compressor)
}

/// Compresses and seals.
pub(crate) struct BlockCompressor {
    compressor: Option<Compressor<'static>>,
    level: i32,
    /// How many large blocks in a row have been stored raw.
    raw_streak: u32,
}

impl BlockCompressor {
    /// Level 0 stores everything raw.
    pub fn new(level: i32) -> Result<Self> {
        let compressor = match level {
            0 => None,
            _ => Some(start_zstd(level).doing(|| "cannot start zstd")?),
        };
        Ok(Self {
            compressor,
            level,
            raw_streak: 0,
        })
    }

    /// One that compresses harder, unless this one was chosen for speed or is thorough already.
    pub fn more_thorough(&self) -> Result<Option<Self>> {
        let is_middling = (QUICK_LEVEL..THOROUGH_LEVEL).contains(&self.level);
        is_middling.then(|| Self::new(THOROUGH_LEVEL)).transpose()
    }

    /// Replaces `record` with the sealed form of `content`.
    pub fn encode(
        &mut self,
        keys: &Keys,
        purpose: Purpose,
        content: &[u8],
        record: &mut Vec<u8>,
    ) -> Result<()> {
        let header = keys.header_length();
        record.clear();
        // With room for the byte that names the compression, and for the seal's tag.
        record.reserve(header + 1 + zstd::zstd_safe::compress_bound(content.len()) + 16);
        record.resize(header, 0);
        record.push(ZSTD);
        let has_shrunk = self.try_compress(content, record)?;
        if !has_shrunk {
            record.truncate(header);
            record.push(RAW);
            record.extend_from_slice(content);
        }
        if content.len() >= LARGE_BLOCK {
            self.raw_streak = if has_shrunk {
                0
            } else {
                self.raw_streak.wrapping_add(1)
            };
        }
        keys.seal(purpose, record)
    }

    /// Appends a zstd frame unless that is hopeless, and says whether it is shorter than `content`.
    fn try_compress(&mut self, content: &[u8], record: &mut Vec<u8>) -> Result<bool> {
        let Some(compressor) = &mut self.compressor else {
            return Ok(false);
        };
        let must_try = content.len() < LARGE_BLOCK || self.raw_streak.is_multiple_of(RETRY_EVERY);
        if !must_try && looks_like_noise(content) {
            return Ok(false);
        }
        let start = record.len() as u64;
        let mut frame = io::Cursor::new(record);
        frame.set_position(start);
        let length = compressor
            .compress_to_buffer(content, &mut frame)
            .doing(|| "cannot compress")?;
        Ok(length < content.len())
    }
}

/// Where the content of an opened record lies.
enum Content {
    InRecord(Range<usize>),
    Expanded,
}

/// Opens a record in place. If it is compressed, its content replaces `expanded`.
fn open(
    keys: &Keys,
    purpose: Purpose,
    record: &mut [u8],
    expanded: &mut Vec<u8>,
) -> Result<Content> {
    let body = keys.open(purpose, record)?;
    match record[body.clone()].split_first() {
        Some((&RAW, _)) => Ok(Content::InRecord(body.start + 1..body.end)),
        Some((&ZSTD, frame)) => {
            decompress(frame, expanded)?;
            Ok(Content::Expanded)
        }
        _ => Err(Error::damaged("its compression is unknown")),
    }
}

fn decompress(frame: &[u8], expanded: &mut Vec<u8>) -> Result<()> {
    thread_local!(static DECOMPRESSOR: RefCell<Decompressor<'static>> = RefCell::default());
    let size = match zstd::zstd_safe::get_frame_content_size(frame) {
        Ok(Some(size)) if size <= MAX_CONTENT as u64 => size as usize,
        _ => return Err(Error::damaged("its size is beyond the limit")),
    };
    expanded.clear();
    expanded.reserve_exact(size);
    match DECOMPRESSOR.with_borrow_mut(|zstd| zstd.decompress_to_buffer(frame, expanded)) {
        Ok(_) => Ok(()),
        Err(cause) => {
            Err(Error::damaged(format!("it does not decompress: {cause}")).with_source(cause))
        }
    }
}

/// The content of a sealed block or trailer.
pub(crate) fn decode(keys: &Keys, purpose: Purpose, mut record: Vec<u8>) -> Result<Bytes> {
    let mut expanded = Vec::new();
    match open(keys, purpose, &mut record, &mut expanded)? {
        Content::InRecord(range) => Ok(Bytes::from(record).slice(range)),
        Content::Expanded => Ok(expanded.into()),
    }
}

/// A guess at the content of a block that does not [`decode`]. It may be short, and any of its
/// bytes may be wrong, so a part of it counts only if it matches a chunk's id.
pub(crate) fn guess_content(keys: &Keys, mut record: Vec<u8>) -> Bytes {
    let body = keys
        .decipher_damaged(Purpose::Block, &mut record)
        .unwrap_or_default();
    let Some((&compression, rest)) = body.split_first() else {
        return Bytes::new();
    };
    // The byte that names the compression may be the damaged one.
    let is_frame = rest.starts_with(&zstd::zstd_safe::MAGICNUMBER.to_le_bytes());
    if compression != RAW && is_frame {
        decompress_until_failure(rest).into()
    } else {
        Bytes::copy_from_slice(rest)
    }
}

fn decompress_until_failure(frame: &[u8]) -> Vec<u8> {
    let mut content = Vec::new();
    let Ok(decoder) = zstd::stream::read::Decoder::with_buffer(frame) else {
        return content;
    };
    let mut decoder = decoder.single_frame().take(MAX_CONTENT as u64);
    // A little at a time, since a read that fails gives nothing of what it had decoded.
    let mut piece = [0; 4096];
    while let Ok(length @ 1..) = decoder.read(&mut piece) {
        content.extend_from_slice(&piece[..length]);
    }
    content
}

/// Splits a block by its own table, for when the trailer is lost. Each item says whether it is a
/// delta.
pub(crate) fn split(content: &Bytes) -> Result<Vec<(Bytes, bool)>> {
    let malformed = || Error::damaged("malformed block");
    let (rest, table_length) = content.split_last_chunk().ok_or_else(malformed)?;
    let end = rest
        .len()
        .checked_sub(u32::from_le_bytes(*table_length) as usize)
        .ok_or_else(malformed)?;
    let mut table = Fields::new(&rest[end..], "block");
    let mut items = Vec::new();
    let mut start = 0;
    while !table.is_empty() {
        let entry = table.at_most(2 * (end - start) + 1)?;
        let length = entry / 2;
        let is_delta = entry % 2 == 1;
        table.require(length > 0 && items.len() < MAX_ITEMS)?;
        items.push((content.slice(start..start + length), is_delta));
        start += length;
    }
    Ok(items)
}

/// Buffers that sealing one block after another reuses.
#[derive(Default)]
pub(crate) struct Scratch {
    pub record: Vec<u8>,
    opened: Vec<u8>,
    expanded: Vec<u8>,
}

/// A block being filled.
#[derive(Default)]
pub(crate) struct BlockBuilder {
    content: Vec<u8>,
    items: Vec<Item>,
    /// What each item's stored bytes must hash to.
    checks: Vec<ChunkId>,
}

impl BlockBuilder {
    pub fn len(&self) -> usize {
        self.content.len()
    }

    pub fn count(&self) -> usize {
        self.items.len()
    }

    pub fn push(&mut self, id: ChunkId, form: Form, stored: &[u8], check: ChunkId) {
        self.content.extend_from_slice(stored);
        self.items.push(Item {
            id,
            stored: stored.len() as u32,
            form,
        });
        self.checks.push(check);
    }

    /// Seals the block into `scratch.record`, reads it back as a restore would, and starts a new
    /// one.
    pub fn seal(
        &mut self,
        keys: &Keys,
        compressor: &mut BlockCompressor,
        scratch: &mut Scratch,
    ) -> Result<Vec<Item>> {
        self.append_table();
        compressor.encode(keys, Purpose::Block, &self.content, &mut scratch.record)?;
        if !self.reads_back(keys, scratch) {
            return Err(miscomputed("a block"));
        }
        self.content.clear();
        self.checks.clear();
        Ok(std::mem::take(&mut self.items))
    }

    /// For each item, twice its length, and one more if it is a delta. Then the table's own length.
    fn append_table(&mut self) {
        let end = self.content.len();
        for item in &self.items {
            self.content
                .put_number(u64::from(item.stored) * 2 + u64::from(!item.form.is_whole()));
        }
        let table_length = (self.content.len() - end) as u32;
        self.content.extend(table_length.to_le_bytes());
    }

    fn reads_back(&self, keys: &Keys, scratch: &mut Scratch) -> bool {
        scratch.opened.clone_from(&scratch.record);
        let mut rest = match open(
            keys,
            Purpose::Block,
            &mut scratch.opened,
            &mut scratch.expanded,
        ) {
            Ok(Content::InRecord(range)) => &scratch.opened[range],
            Ok(Content::Expanded) => &scratch.expanded[..],
            Err(_) => return false,
        };
        for (item, check) in self.items.iter().zip(&self.checks) {
            let Some(stored) = rest.split_off(..item.stored as usize) else {
                return false;
            };
            if keys.chunk_id(stored) != *check {
                return false;
            }
        }
        true
    }
}

/// The error for something that this process made and that does not read back.
pub(crate) fn miscomputed(what: &str) -> Error {
    Error::new(
        ErrorKind::Other,
        format!("{what} did not read back as it was written, and was not stored"),
    )
    .with_hint("this points to faulty memory or a bug; test the machine's memory, and try again")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn builder(keys: &Keys, chunks: &[&[u8]]) -> BlockBuilder {
        let mut block = BlockBuilder::default();
        for chunk in chunks {
            block.push(
                keys.chunk_id(chunk),
                Form::Whole(None),
                chunk,
                keys.chunk_id(chunk),
            );
        }
        block
    }

    #[test]
    fn a_block_splits_without_its_trailer() {
        let (keys, mut scratch) = (Keys::plain(), Scratch::default());
        for level in [0, 3] {
            let chunks: [&[u8]; 2] = [&[1; 900], b"two"];
            builder(&keys, &chunks)
                .seal(
                    &keys,
                    &mut BlockCompressor::new(level).unwrap(),
                    &mut scratch,
                )
                .unwrap();
            assert_eq!(scratch.record.len() < 900, level > 0);
            let items =
                split(&decode(&keys, Purpose::Block, scratch.record.clone()).unwrap()).unwrap();
            assert_eq!(
                items
                    .iter()
                    .map(|(bytes, _)| &bytes[..])
                    .collect::<Vec<_>>(),
                chunks
            );
        }
    }

    #[test]
    fn text_amid_noise_is_still_compressed() {
        let (keys, mut compressor, mut record) =
            (Keys::plain(), BlockCompressor::new(3).unwrap(), Vec::new());
        let mut content = vec![0; 1 << 20];
        fastrand::Rng::with_seed(8).fill(&mut content);
        assert!(looks_like_noise(&content));
        compressor
            .encode(&keys, Purpose::Block, &content, &mut record)
            .unwrap();
        assert!(record.len() > content.len());
        content[500_000..][..40_000].copy_from_slice(&b"some words".repeat(4000));
        compressor
            .encode(&keys, Purpose::Block, &content, &mut record)
            .unwrap();
        assert!(record.len() < content.len() - 35_000);
        assert!(decode(&keys, Purpose::Block, record).unwrap() == content);
    }

    #[test]
    fn a_damaged_block_still_gives_what_lies_before_the_damage() {
        let mut random = fastrand::Rng::with_seed(9);
        let content: Vec<u8> = std::iter::repeat_with(|| random.u8(..16))
            .take(1 << 20)
            .collect();
        for keys in [Keys::plain(), Keys::new([7; 32].into())] {
            for level in [0, 3] {
                let mut record = Vec::new();
                let mut compressor = BlockCompressor::new(level).unwrap();
                compressor
                    .encode(&keys, Purpose::Block, &content, &mut record)
                    .unwrap();
                let damage = record.len() * 3 / 4;
                record[damage..].fill(0);
                assert!(decode(&keys, Purpose::Block, record.clone()).is_err());
                assert!(guess_content(&keys, record.clone()).starts_with(&content[..1 << 19]));
                for length in 0..60 {
                    assert!(guess_content(&keys, record[..length].to_vec()).len() <= length);
                }
            }
        }
    }

    #[test]
    fn a_bit_that_flips_in_memory_is_caught_before_the_block_is_stored() {
        let keys = Keys::plain();
        let mut block = builder(&keys, &[&[1; 900]]);
        block.content[17] ^= 4;
        assert!(
            block
                .seal(
                    &keys,
                    &mut BlockCompressor::new(3).unwrap(),
                    &mut Scratch::default()
                )
                .is_err()
        );
    }
}
