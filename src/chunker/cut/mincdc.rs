//! MinCDC: a chunk ends with the four bytes that score lowest between `min` and `max`.

use super::{Cut, longest};
use crate::chunker::rule::Bounds;

const WINDOW: usize = 4;

pub(super) struct MinCdcCut {
    bounds: Bounds,
    multiplier: u32,
    addend: u32,
}

impl MinCdcCut {
    pub fn new(bounds: Bounds, seed: u64) -> Self {
        // Mixing keeps a small seed from giving a weak multiplier.
        let mixed = (seed ^ seed >> 32).wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        Self { bounds, multiplier: (mixed >> 32) as u32 | 1, addend: mixed as u32 }
    }
}

impl Cut for MinCdcCut {
    fn reset(&mut self) {}

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        let Bounds { min, max } = self.bounds;
        let longest = longest(data, eof, max)?;
        if longest < max {
            return Some(longest);
        }
        let score = |&length: &usize| {
            let word = u32::from_le_bytes(std::array::from_fn(|i| data[length - WINDOW + i]));
            word.wrapping_mul(self.multiplier).wrapping_add(self.addend)
        };
        (min..=max).min_by_key(score)
    }
}
