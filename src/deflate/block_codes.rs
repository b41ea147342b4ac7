//! Writes tokens in the Huffman codes of a block.

use super::bits::BitWriter;
use super::header::CodeLengths;
use super::huffman::{self, Code};
use super::token::{
    DISTANCES, END_OF_BLOCK, FIRST_LENGTH, Group, LENGTHS, Token, distance_group, length_group,
};

/// The two codes, by symbol. By default no symbol has a code.
#[derive(Default)]
pub(super) struct BlockCodes {
    literals: Vec<Code>,
    distances: Vec<Code>,
}

impl BlockCodes {
    pub fn new(lengths: &CodeLengths) -> Self {
        Self {
            literals: huffman::codes(&lengths.literals).collect(),
            distances: huffman::codes(&lengths.distances).collect(),
        }
    }

    /// Fails if a token needs a symbol that has no code.
    pub fn write_tokens(&self, tokens: &[Token], out: &mut BitWriter) -> Option<()> {
        for &token in tokens {
            let (bits, count) = match token.as_literal() {
                Some(byte) => code_of(&self.literals, byte.into())?,
                None => self.spell_match(token)?,
            };
            out.put(bits, count);
        }
        Some(())
    }

    pub fn write_end(&self, out: &mut BitWriter) -> Option<()> {
        code_of(&self.literals, END_OF_BLOCK).map(|(bits, count)| out.put(bits, count))
    }

    #[inline]
    fn spell_match(&self, token: Token) -> Option<Spelling> {
        let group = length_group(token.length());
        let symbol = code_of(&self.literals, FIRST_LENGTH + group)?;
        let length = join(symbol, extra_bits(LENGTHS[group], token.length()));

        let group = distance_group(token.distance());
        let symbol = code_of(&self.distances, group)?;
        let distance = join(symbol, extra_bits(DISTANCES[group], token.distance()));
        Some(join(length, distance))
    }
}

/// Bits, and how many they are.
type Spelling = (u64, u32);

#[inline]
fn code_of(codes: &[Code], symbol: usize) -> Option<Spelling> {
    let code = codes.get(symbol).filter(|code| code.length > 0)?;
    Some((code.bits.into(), code.length.into()))
}

#[inline]
fn extra_bits(group: Group, value: usize) -> Spelling {
    (
        value as u64 - u64::from(group.first),
        group.extra_bits.into(),
    )
}

#[inline]
fn join((first, first_count): Spelling, (second, second_count): Spelling) -> Spelling {
    (first | second << first_count, first_count + second_count)
}
