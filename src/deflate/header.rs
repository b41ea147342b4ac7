//! The header of a block (RFC 1951, sections 3.2.3 to 3.2.7).

use super::bits::BitReader;
use super::huffman::{self, Decoder};
use super::token::{DISTANCE_SYMBOLS, END_OF_BLOCK, LITERAL_SYMBOLS};

const STORED: u32 = 0;
pub(super) const FIXED: u32 = 1;
pub(super) const DYNAMIC: u32 = 2;

/// A dynamic header gives its code lengths in an alphabet of their own: 0 to 15, and these.
pub(super) const REPEAT: usize = 16;
pub(super) const FEW_ZEROS: usize = 17;
pub(super) const MANY_ZEROS: usize = 18;

/// The order in which a header gives the code lengths of that alphabet.
pub(super) const ORDER: [usize; 19] = [
    16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15,
];

/// What comes after a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Sequel {
    AnotherBlock = 0,
    EndOfStream = 1,
}

pub(super) struct Header {
    pub sequel: Sequel,
    pub content: Content,
}

pub(super) enum Content {
    /// So many bytes, as they are.
    Stored(usize),
    /// Tokens, in the codes that [`CodeLengths::fixed`] gives.
    Fixed,
    Dynamic(CodeLengths),
}

/// The two codes of a block, by symbol.
pub(super) struct CodeLengths {
    pub literals: Vec<u8>,
    pub distances: Vec<u8>,
}

impl CodeLengths {
    pub fn fixed() -> Self {
        Self {
            literals: [&[8; 144][..], &[9; 112], &[7; 24], &[8; 8]].concat(),
            distances: vec![5; 32],
        }
    }
}

impl Header {
    /// Gives nothing for a malformed header. Either answer counts only if `bits` is not overrun.
    pub fn read(bits: &mut BitReader) -> Option<Self> {
        let sequel = match bits.take(1) {
            0 => Sequel::AnotherBlock,
            _ => Sequel::EndOfStream,
        };
        let content = match bits.take(2) {
            STORED => Content::Stored(stored_length(bits)?),
            FIXED => Content::Fixed,
            DYNAMIC => Content::Dynamic(dynamic_lengths(bits)?),
            _ => return None,
        };
        Some(Self { sequel, content })
    }
}

fn stored_length(bits: &mut BitReader) -> Option<usize> {
    bits.skip_to_byte();
    let length = bits.take(16);
    (bits.take(16) == length ^ 0xffff).then_some(length as usize)
}

fn dynamic_lengths(bits: &mut BitReader) -> Option<CodeLengths> {
    let literal_count = bits.take(5) as usize + 257;
    let distance_count = bits.take(5) as usize + 1;
    if literal_count > LITERAL_SYMBOLS || distance_count > DISTANCE_SYMBOLS {
        return None;
    }
    let mut literals = read_lengths(bits, literal_count + distance_count)?;
    let distances = literals.split_off(literal_count);
    let is_sound = literals[END_OF_BLOCK] > 0
        && huffman::is_allowed(&literals)
        && huffman::is_allowed(&distances);
    is_sound.then_some(CodeLengths {
        literals,
        distances,
    })
}

fn read_lengths(bits: &mut BitReader, count: usize) -> Option<Vec<u8>> {
    let mut own_lengths = [0; ORDER.len()];
    for &symbol in &ORDER[..bits.take(4) as usize + 4] {
        own_lengths[symbol] = bits.take(3) as u8;
    }
    if !huffman::is_complete(&own_lengths) {
        return None;
    }
    let decoder = Decoder::<128>::new(&own_lengths);
    let mut lengths = Vec::with_capacity(count);
    while lengths.len() < count {
        let (symbol, used) = decoder.decode(bits.peek());
        bits.skip(used);
        let (length, times) = match symbol {
            REPEAT => (*lengths.last()?, 3 + bits.take(2)),
            FEW_ZEROS => (0, 3 + bits.take(3)),
            MANY_ZEROS => (0, 11 + bits.take(7)),
            length => (length as u8, 1),
        };
        lengths.resize(lengths.len() + times as usize, length);
    }
    (lengths.len() == count).then_some(lengths)
}
