//! Hashes that only add: rrs1, bup's variant of it, and gzip's moving sum.

use super::rolling::{Pattern, Rolling};

/// The sum of the window in the high half, and its sum weighted by age in the low half.
pub(in crate::chunker) struct Rrs {
    window: usize,
    weighted_start: u16,
}

impl Rrs {
    /// Added to every byte.
    const OFFSET: u64 = 31;

    /// As the hashsplit specification defines it.
    pub fn rrs1(window: usize) -> Self {
        let bytes = window as u64;
        Self {
            window,
            weighted_start: (Self::OFFSET * bytes * (bytes + 1) / 2) as u16,
        }
    }

    #[inline(always)]
    pub fn sum_offset(&self) -> u32 {
        Self::OFFSET as u32 * self.window as u32
    }

    /// As bup computes it, which differs by a constant.
    pub fn rollsum(window: usize) -> Self {
        let bytes = window as u64;
        Self {
            window,
            weighted_start: (Self::OFFSET * bytes * (bytes - 1)) as u16,
        }
    }
}

impl Rolling for Rrs {
    /// The sum without its offsets, and the weighted sum. Only the low 16 bits of each count.
    type State = (u32, u32);

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> Self::State {
        (0, self.weighted_start.into())
    }

    #[inline(always)]
    fn roll(&self, (sum, weighted): Self::State, old: u8, new: u8) -> Self::State {
        let sum = sum.wrapping_add(u32::from(new).wrapping_sub(old.into()));
        (
            sum,
            weighted.wrapping_add(sum.wrapping_sub(self.window as u32 * u32::from(old))),
        )
    }

    #[inline(always)]
    fn value(&self, (sum, weighted): Self::State) -> u64 {
        (sum.wrapping_add(self.sum_offset()) << 16 | weighted & 0xffff).into()
    }

    /// The low half nearly always settles it, which saves joining the halves.
    #[inline(always)]
    fn matches(&self, state: Self::State, pattern: Pattern) -> bool {
        state.1 as u16 & pattern.mask as u16 == pattern.value as u16
            && pattern.matches(self.value(state))
    }
}

/// The sum of the window, reduced by `modulus` if there is one.
pub(in crate::chunker) struct MovingSum {
    pub window: usize,
    pub modulus: Option<u32>,
}

impl Rolling for MovingSum {
    type State = u32;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn roll(&self, sum: u32, old: u8, new: u8) -> u32 {
        sum.wrapping_add(u32::from(new).wrapping_sub(old.into()))
    }

    #[inline(always)]
    fn value(&self, sum: u32) -> u64 {
        self.modulus.map_or(sum, |modulus| sum % modulus).into()
    }
}
