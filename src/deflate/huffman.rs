//! Canonical Huffman codes, which follow from the length of each symbol's code (RFC 1951, 3.2.2).

pub(super) const LONGEST_CODE: usize = 15;

/// The fixed code has two more symbols than can be used.
const MOST_SYMBOLS: usize = 288;

/// How many codes there are of each length.
type Counts = [u16; LONGEST_CODE + 1];

fn count(lengths: &[u8]) -> Counts {
    let mut counts = Counts::default();
    for &length in lengths {
        counts[usize::from(length)] += 1;
    }
    counts[0] = 0;
    counts
}

/// Whether every string of bits begins with exactly one code.
pub(super) fn is_complete(lengths: &[u8]) -> bool {
    let used = lengths.iter().filter(|&&length| length > 0);
    let share = |&length: &u8| 1 << (LONGEST_CODE - usize::from(length));
    used.map(share).sum::<usize>() == 1 << LONGEST_CODE
}

/// Whether a block may have this code. As in zlib, an incomplete one has at most one bit in all.
pub(super) fn is_allowed(lengths: &[u8]) -> bool {
    is_complete(lengths) || lengths.iter().copied().map(usize::from).sum::<usize>() <= 1
}

/// A symbol's code, with the bit that is written first in the lowest place.
#[derive(Clone, Copy, Default)]
pub(super) struct Code {
    pub bits: u16,
    /// Zero if the symbol has no code.
    pub length: u8,
}

/// The code of each symbol. `lengths` must be [allowed](is_allowed).
pub(super) fn codes(lengths: &[u8]) -> impl Iterator<Item = Code> {
    let counts = count(lengths);
    let mut next = [0_u32; LONGEST_CODE + 1];
    for length in 1..=LONGEST_CODE {
        next[length] = (next[length - 1] + u32::from(counts[length - 1])) << 1;
    }
    lengths.iter().map(move |&length| {
        if length == 0 {
            return Code::default();
        }
        let code = &mut next[usize::from(length)];
        let bits = (*code as u16).reverse_bits() >> (16 - length);
        *code += 1;
        Code { bits, length }
    })
}

/// Finds symbols by their codes. `SLOTS` is a power of two, and codes that fit it take one look.
pub(super) struct Decoder<const SLOTS: usize> {
    /// A symbol times 16 plus the length of its code, or zero for the start of a longer code.
    slots: [u16; SLOTS],
    counts: Counts,
    in_order_of_codes: [u16; MOST_SYMBOLS],
}

impl<const SLOTS: usize> Decoder<SLOTS> {
    /// `lengths` must be [allowed](is_allowed).
    pub fn new(lengths: &[u8]) -> Self {
        let mut decoder = Self {
            slots: [0; SLOTS],
            counts: count(lengths),
            in_order_of_codes: [0; MOST_SYMBOLS],
        };
        let mut places = [0; LONGEST_CODE + 1];
        for length in 1..=LONGEST_CODE {
            places[length] = places[length - 1] + usize::from(decoder.counts[length - 1]);
        }
        let symbols = (0_u16..).zip(codes(lengths));
        for (symbol, code) in symbols.filter(|(_, code)| code.length > 0) {
            let length = usize::from(code.length);
            decoder.in_order_of_codes[places[length]] = symbol;
            places[length] += 1;
            if 1 << length <= SLOTS {
                for slot in (code.bits.into()..SLOTS).step_by(1 << length) {
                    decoder.slots[slot] = symbol << 4 | u16::from(code.length);
                }
            }
        }
        decoder
    }

    /// The symbol whose code `bits` begins with, and that code's length. If there is none, it gives
    /// a symbol that is in no alphabet.
    #[inline]
    pub fn decode(&self, bits: u64) -> (usize, u32) {
        match self.slots[bits as usize % SLOTS] {
            0 => self.decode_bit_by_bit(bits),
            slot => (usize::from(slot >> 4), u32::from(slot & 15)),
        }
    }

    #[cold]
    fn decode_bit_by_bit(&self, bits: u64) -> (usize, u32) {
        // `rank` is the place of the bits so far among the codes of their length.
        let (mut rank, mut shorter_codes) = (0, 0);
        for length in 1..=LONGEST_CODE {
            rank = 2 * rank + (bits >> (length - 1) & 1) as usize;
            let count = usize::from(self.counts[length]);
            if rank < count {
                let symbol = self.in_order_of_codes[shorter_codes + rank];
                return (symbol.into(), length as u32);
            }
            rank -= count;
            shorter_codes += count;
        }
        // Only an incomplete code gets here, and its first bit tells.
        (MOST_SYMBOLS, 1)
    }
}
