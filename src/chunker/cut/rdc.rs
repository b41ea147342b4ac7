//! MS-RDC's FilterMax: a chunk starts at each byte whose H3 hash beats all others within the
//! horizon.

use std::iter;

use super::contract::{Cut, longest};
use crate::chunker::hash::{H3, Rolling};
use crate::chunker::rule::RDC_MAX;

/// Peaks do not depend on cuts, so positions here count from the oldest hash that is kept.
pub(super) struct RdcCut {
    hash: H3,
    horizon: usize,
    /// For each position, the hash of the window that ends with its byte.
    hashes: Vec<u32>,
    chunk_start: usize,
    /// The first position that may still be a peak.
    candidate: usize,
    /// The positions after the candidate and before this one have lower hashes than it.
    compared: usize,
}

impl RdcCut {
    pub fn new(window: usize, horizon: usize) -> Self {
        Self {
            hash: H3::new(window),
            horizon,
            hashes: Vec::new(),
            chunk_start: 0,
            candidate: 0,
            compared: 1,
        }
    }

    /// Hashes the rest of `data`. Hashing stays a horizon ahead of every cut, and a window is
    /// shorter than that, so only the first chunk has windows that start before it.
    fn hash_ahead(&mut self, data: &[u8]) {
        let (hash, window) = (&self.hash, self.hash.window());
        let mut state = self.hashes.last().copied().unwrap_or(hash.start());
        let done = self.hashes.len() - self.chunk_start;
        let mut roll = |(&old, &new)| {
            state = hash.roll(state, old, new);
            state
        };
        let (early, later) =
            data[done..].split_at(window.saturating_sub(done).min(data.len() - done));
        self.hashes
            .extend(iter::repeat(&0).zip(early).map(&mut roll));
        self.hashes.extend(
            data[done.saturating_sub(window)..]
                .iter()
                .zip(later)
                .map(roll),
        );
    }

    /// The next peak before position `limit`, as far as the hashes tell. Takes linear time over a
    /// stream.
    fn next_peak(&mut self, limit: usize, all_hashed: bool) -> Option<usize> {
        while self.candidate < limit.min(self.hashes.len()) {
            let (candidate, height) = (self.candidate, self.hashes[self.candidate]);
            let reach = candidate + self.horizon + 1;
            let known = reach.min(self.hashes.len());
            if let Some(rival) = first_at_least(&self.hashes[self.compared..known], height) {
                self.candidate = self.compared + rival;
                self.compared = self.candidate + 1;
                continue;
            }
            if known < reach && !all_hashed {
                self.compared = known;
                return None;
            }
            (self.candidate, self.compared) = (reach, reach + 1);
            if candidate > self.horizon.max(self.chunk_start)
                && first_at_least(&self.hashes[candidate - self.horizon..candidate], height)
                    .is_none()
            {
                return Some(candidate);
            }
        }
        None
    }

    fn pass(&mut self, length: usize) {
        self.chunk_start += length;
        // Keeping one hash more than a horizon leaves later positions clear of the rule for a
        // stream's start.
        let spent = self.chunk_start.saturating_sub(self.horizon + 1);
        if spent > 4 * RDC_MAX {
            self.hashes.drain(..spent);
            self.chunk_start -= spent;
            self.candidate -= spent;
            self.compared -= spent;
        }
    }
}

/// Whole groups are tested without a branch, which the compiler turns into vector code.
fn first_at_least(hashes: &[u32], height: u32) -> Option<usize> {
    let is_lower = |group: &&[u32; 32]| {
        group
            .iter()
            .fold(true, |lower, &hash| lower & (hash < height))
    };
    let start = 32 * hashes.as_chunks().0.iter().take_while(is_lower).count();
    hashes[start..]
        .iter()
        .position(|&hash| hash >= height)
        .map(|index| start + index)
}

impl Cut for RdcCut {
    fn reset(&mut self) {
        self.hashes.clear();
        (self.chunk_start, self.candidate, self.compared) = (0, 0, 1);
    }

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        let needed = RDC_MAX + self.horizon;
        self.hash_ahead(&data[..data.len().min(needed)]);
        let length = match self.next_peak(self.chunk_start + RDC_MAX, eof && data.len() <= needed) {
            Some(peak) => peak - self.chunk_start,
            None => longest(data, eof, needed)?.min(RDC_MAX),
        };
        self.pass(length);
        Some(length)
    }
}
