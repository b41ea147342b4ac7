//! A table that says where in the bases a few given bytes may be.

/// How many bytes are looked up at once. In machine code, longer runs mostly hold an address.
pub(super) const WINDOW: usize = 8;
/// Bases up to this size are indexed densely, since edits to listings leave only short runs alone.
const SMALL_BASES: usize = 32 << 10;
/// A position in a base, which is a chunk, fits in the bits below these.
const BASE_SHIFT: u32 = 28;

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
    /// For each hash of a window: one more than its position, with its base's number in the top
    /// bits. There are about twice as many as are filled.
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
        // Backwards, so that the first base and the start of a repeated run win.
        for (number, base) in bases.iter().enumerate().rev() {
            for from in (0..base.len()).step_by(density.stride).rev() {
                if let Some(window) = base[from..].first_chunk() {
                    let slot = self.slot(window);
                    self.entries[slot] = ((number as u32) << BASE_SHIFT | from as u32) + 1;
                }
            }
        }
    }

    /// A base, and a position in it, that may hold the start of `bytes`. An empty table has none.
    pub fn find(&self, bytes: &[u8]) -> Option<(usize, usize)> {
        if self.is_empty() {
            return None;
        }
        let entry = self.entries[self.slot(bytes.first_chunk()?)].checked_sub(1)?;
        let base = entry >> BASE_SHIFT;
        let from = entry & ((1 << BASE_SHIFT) - 1);
        Some((base as usize, from as usize))
    }

    fn slot(&self, window: &[u8; WINDOW]) -> usize {
        let hash = u64::from_le_bytes(*window).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (hash >> (u64::BITS - self.bits)) as usize
    }
}
