//! MinCDC: a chunk ends with the four bytes that score lowest between `min` and `max`.

use super::contract::{Cut, longest};
use crate::chunker::rule::Bounds;
use crate::chunker::scan::{Score, Tier};

pub(super) struct MinCdcCut {
    pub bounds: Bounds,
    pub score: Score,
    pub tier: Tier,
}

impl Cut for MinCdcCut {
    fn reset(&mut self) {}

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        let Bounds { min, max } = self.bounds;
        let longest = longest(data, eof, max)?;
        if longest <= min {
            return Some(longest);
        }
        let start = min - Score::WINDOW;
        Some(start + self.score.lowest(&data[start..longest], self.tier))
    }
}
