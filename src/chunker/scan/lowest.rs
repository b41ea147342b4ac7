//! The search for the four bytes that score lowest, for MinCDC.

/// Scores four bytes by a multiplication and an addition. The multiplier is odd, so only equal
/// bytes tie.
#[derive(Clone, Copy)]
pub(in crate::chunker) struct Score {
    multiplier: u32,
    addend: u32,
}

impl Score {
    pub const WINDOW: usize = 4;

    pub fn new(seed: u64) -> Self {
        // Mixing keeps a small seed from giving a weak multiplier.
        let mixed = (seed ^ seed >> 32)
            .wrapping_add(1)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self {
            multiplier: (mixed >> 32) as u32 | 1,
            addend: mixed as u32,
        }
    }

    #[inline(always)]
    fn of(self, window: &[u8]) -> u32 {
        let word = u32::from_le_bytes([window[0], window[1], window[2], window[3]]);
        word.wrapping_mul(self.multiplier).wrapping_add(self.addend)
    }

    #[inline(always)]
    pub(super) fn plain(self, data: &[u8]) -> usize {
        let windows = data.windows(Self::WINDOW).enumerate();
        Self::WINDOW
            + windows
                .min_by_key(|(_, window)| self.of(window))
                .map_or(0, |(start, _)| start)
    }

    /// Narrows the search to ever smaller blocks, in loops that the compiler turns into vector
    /// code.
    #[inline(always)]
    pub(super) fn by_blocks(self, data: &[u8]) -> usize {
        let (outer, data) = self.lowest_block::<1024>(data);
        let (inner, data) = self.lowest_block::<64>(data);
        outer + inner + self.plain(data)
    }

    /// The first block of `WINDOWS` windows that holds the lowest score, and its offset.
    #[inline(always)]
    fn lowest_block<const WINDOWS: usize>(self, data: &[u8]) -> (usize, &[u8]) {
        let size = WINDOWS + Self::WINDOW - 1;
        let Some(last) = data.len().checked_sub(size) else {
            return (0, data);
        };
        let (mut best, mut best_start) = (u32::MAX, 0);
        for block in 0..=last.div_ceil(WINDOWS) {
            // The last block overlaps the one before rather than run short.
            let start = last.min(block * WINDOWS);
            let bytes = &data[start..][..size];
            let mut low = u32::MAX;
            for word in 0..WINDOWS / 4 {
                for phase in 0..4 {
                    low = low.min(self.of(&bytes[4 * word + phase..][..4]));
                }
            }
            if low < best {
                (best, best_start) = (low, start);
            }
        }
        (best_start, &data[best_start..][..size])
    }
}
