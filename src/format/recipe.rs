//! A recipe's item: a header that names its parts, and then the body that `deflate` understands.

use super::MAX_CHUNK;
use super::wire::{Fields, Put};
use crate::crypto::ChunkId;
use crate::error::Result;

pub(crate) const MAX_PARTS: usize = 128;
/// The most bytes that a recipe's parts have together.
pub(crate) const MAX_PLAIN: usize = 16 << 20;
/// No delta begins with this byte.
const MARK: u8 = 0x80;

/// The file that a recipe was made from.
///
/// Parts reach beyond their recipe's chunk, into the text of its neighbours. If only another file
/// still needs that chunk, they may thus hold text of a file that is meant to be gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// How many chunks after its own the parts reach into.
    pub ahead: u32,
    /// [`add`](Self::add), over the file's chunks from its first to the last of those.
    pub sum: u64,
}

impl Origin {
    /// A recipe that reaches further counts as made from a file that is gone.
    pub const MAX_AHEAD: u32 = 1024;

    pub fn add(sum: u64, id: ChunkId) -> u64 {
        sum.wrapping_mul(3)
            .wrapping_add(u64::from_le_bytes(id.prefix()))
    }
}

pub(crate) struct Recipe<'a> {
    /// How the parts' ids begin, which finds them when the pack's trailer is lost.
    pub part_prefixes: &'a [[u8; 8]],
    /// The length of the chunk that it makes.
    pub length: usize,
    pub body: &'a [u8],
}

impl<'a> Recipe<'a> {
    pub fn is_in(item: &[u8]) -> bool {
        item.first() == Some(&MARK)
    }

    pub fn encode(parts: &[ChunkId], length: usize, body: &[u8]) -> Vec<u8> {
        let mut item = vec![MARK];
        item.put_number(parts.len() as u64);
        item.extend(parts.iter().flat_map(|part| part.prefix()));
        item.put_number(length as u64);
        item.extend(body);
        item
    }

    pub fn decode(item: &'a [u8]) -> Result<Self> {
        let mut fields = Fields::new(item, "recipe");
        let mark = fields.byte()?;
        fields.require(mark == MARK)?;
        let count = fields.at_most(MAX_PARTS)?;
        Ok(Self {
            part_prefixes: fields.take(8 * count)?.as_chunks().0,
            length: fields.at_most(MAX_CHUNK)?,
            body: fields.rest(),
        })
    }
}
