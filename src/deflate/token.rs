//! Literals and matches, and the symbols that stand for them (RFC 1951, section 3.2.5).

/// How far back a match can reach.
pub(super) const WINDOW: usize = 32 << 10;
pub(super) const SHORTEST_MATCH: usize = 3;
pub(super) const LONGEST_MATCH: usize = 258;

/// The first alphabet holds the 256 literals, then this, then the lengths.
pub(super) const END_OF_BLOCK: usize = 256;
pub(super) const FIRST_LENGTH: usize = 257;
pub(super) const LITERAL_SYMBOLS: usize = 286;
pub(super) const DISTANCE_SYMBOLS: usize = 30;

/// A literal or a match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Token {
    length: u16,
    /// The byte of a literal, or the distance of a match.
    value: u16,
}

impl Token {
    #[inline]
    pub fn literal(byte: u8) -> Self {
        Self {
            length: 1,
            value: byte.into(),
        }
    }

    #[inline]
    pub fn matching(length: usize, distance: usize) -> Self {
        Self {
            length: length as u16,
            value: distance as u16,
        }
    }

    #[inline]
    pub fn as_literal(self) -> Option<u8> {
        (self.length == 1).then_some(self.value as u8)
    }

    /// How much text it stands for.
    #[inline]
    pub fn length(self) -> usize {
        self.length.into()
    }

    /// Only a match has one.
    #[inline]
    pub fn distance(self) -> usize {
        self.value.into()
    }
}

/// The lengths or distances that share a symbol. Extra bits after the symbol say which is meant.
#[derive(Clone, Copy)]
pub(super) struct Group {
    pub first: u16,
    pub extra_bits: u8,
}

/// By symbol, counted from [`FIRST_LENGTH`].
pub(super) static LENGTHS: [Group; LITERAL_SYMBOLS - FIRST_LENGTH] = {
    let mut lengths = groups(SHORTEST_MATCH as u16, 4);
    lengths[28] = Group {
        first: LONGEST_MATCH as u16,
        extra_bits: 0,
    };
    lengths
};

pub(super) static DISTANCES: [Group; DISTANCE_SYMBOLS] = groups(1, 2);

/// Groups double in size after every `step` of them, except after the first `step`.
const fn groups<const COUNT: usize>(mut first: u16, step: usize) -> [Group; COUNT] {
    let mut groups = [Group {
        first,
        extra_bits: 0,
    }; COUNT];
    let mut index = 0;
    while index < COUNT {
        let extra_bits = (index / step).saturating_sub(1) as u8;
        groups[index] = Group { first, extra_bits };
        first += 1 << extra_bits;
        index += 1;
    }
    groups
}

/// The place of a length in [`LENGTHS`].
#[inline]
pub(super) fn length_group(length: usize) -> usize {
    if length == LONGEST_MATCH {
        return LENGTHS.len() - 1;
    }
    let above = length - SHORTEST_MATCH;
    let extra_bits = (above | 4).ilog2() as usize - 2;
    4 * extra_bits + (above >> extra_bits)
}

/// The place of a distance in [`DISTANCES`], which is its symbol.
#[inline]
pub(super) fn distance_group(distance: usize) -> usize {
    let above = distance - 1;
    let extra_bits = (above | 2).ilog2() as usize - 1;
    2 * extra_bits + (above >> extra_bits)
}
