//! A table that says where in the bases a few given bytes may be.

use crate::format::MAX_CHUNK;
use crate::format::chain::MAX_BASES;

/// How many bytes are looked up at once. In machine code, longer runs mostly hold an address.
pub(super) const WINDOW: usize = 8;
/// Bases up to this size are indexed densely, since edits to listings leave only short runs alone.
const SMALL_BASES: usize = 32 << 10;
/// An entry holds a position in a base in its lowest bits, then the base's number, and then a tag.
const BASE_SHIFT: u32 = MAX_CHUNK.ilog2();
const TAG_SHIFT: u32 = BASE_SHIFT + MAX_BASES.ilog2();

/// How finely the bases are searched.
#[derive(Clone, Copy)]
pub(super) struct Density {
    /// Every so many bytes of a base, a window goes into the table. It is a power of two.
    stride: usize,
    /// The least score of a match that is taken. Shorter ones are mostly chance, and cost more than
    /// their bytes would compressed.
    pub min_match: usize,
}

impl Density {
    pub fn of(bases: &[&[u8]]) -> Self {
        if total_length(bases) <= SMALL_BASES {
            Self {
                stride: 4,
                min_match: 16,
            }
        } else {
            Self {
                stride: 16,
                min_match: 24,
            }
        }
    }
}

fn total_length(bases: &[&[u8]]) -> usize {
    bases.iter().map(|base| base.len()).sum()
}

#[derive(Default)]
pub(super) struct WindowTable {
    /// By the hash of a window. There are about twice as many as are filled.
    entries: Vec<u32>,
    bits: u32,
}

impl WindowTable {
    pub fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn fill(&mut self, bases: &[&[u8]], density: Density) {
        let windows = total_length(bases) / density.stride;
        self.bits = (2 * windows).max(64).next_power_of_two().trailing_zeros();
        self.entries.resize(1 << self.bits, 0);
        let (entries, bits) = (&mut self.entries[..], self.bits);
        // Backwards, so that the first base and the start of a repeated run win.
        for (number, base) in bases.iter().enumerate().rev() {
            for index in (0..base.len().div_ceil(density.stride)).rev() {
                let from = index * density.stride;
                if let Some(window) = base[from..].first_chunk() {
                    let (slot, tag) = hash(window, bits);
                    entries[slot] = tag << TAG_SHIFT | (number as u32) << BASE_SHIFT | from as u32;
                }
            }
        }
    }

    /// A base, and a position in it, that may hold the start of `bytes`. An empty table has none.
    #[inline]
    pub fn find(&self, bytes: &[u8]) -> Option<(usize, usize)> {
        if self.is_empty() {
            return None;
        }
        let (slot, tag) = hash(bytes.first_chunk()?, self.bits);
        let entry = self.entries[slot];
        let base = (entry >> BASE_SHIFT) as usize % MAX_BASES;
        (entry >> TAG_SHIFT == tag).then_some((base, entry as usize % MAX_CHUNK))
    }
}

/// A window's slot, and its tag: further bits of its hash, which save most looks at the bases. No
/// tag is zero, as an empty entry's is.
#[inline]
fn hash(window: &[u8; WINDOW], bits: u32) -> (usize, u32) {
    let hash = u64::from_le_bytes(*window).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let slot = hash >> (u64::BITS - bits);
    let tag = (hash << bits) >> (u32::BITS + TAG_SHIFT);
    (slot as usize, tag as u32 | 1)
}
