//! MS-RDC's FilterMax: a chunk starts at each byte whose H3 hash beats all others within the horizon.

use super::{Cut, longest};
use crate::chunker::hash::{Rolling, Rotating};
use crate::chunker::rule::RDC_MAX;

/// Peaks do not depend on cuts, so positions here count from the oldest hash that is kept.
pub(super) struct RdcCut {
    hash: Rotating,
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
            hash: Rotating::h3(window),
            horizon,
            hashes: Vec::new(),
            chunk_start: 0,
            candidate: 0,
            compared: 1,
        }
    }

    /// Hashes the rest of `data`. Hashing stays a horizon ahead of every cut, and a window is shorter than
    /// that, so only the first chunk has windows that start before it.
    fn hash_ahead(&mut self, data: &[u8]) {
        let (hash, window) = (&self.hash, self.hash.window());
        let mut state = self.hashes.last().copied().unwrap_or(hash.start());
        let done = self.hashes.len() - self.chunk_start;
        self.hashes.extend((done..data.len()).map(|index| {
            state = hash.roll(state, index.checked_sub(window).map_or(0, |old| data[old]), data[index]);
            state
        }));
    }

    /// The next peak before position `limit`, as far as the hashes tell. Takes linear time over a stream.
    fn next_peak(&mut self, limit: usize, all_hashed: bool) -> Option<usize> {
        while self.candidate < limit.min(self.hashes.len()) {
            let (candidate, height) = (self.candidate, self.hashes[self.candidate]);
            let reach = candidate + self.horizon + 1;
            let known = reach.min(self.hashes.len());
            if let Some(rival) = self.hashes[self.compared..known].iter().position(|&other| other >= height) {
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
                && self.hashes[candidate - self.horizon..candidate].iter().all(|&other| other < height)
            {
                return Some(candidate);
            }
        }
        None
    }

    fn pass(&mut self, length: usize) {
        self.chunk_start += length;
        // Keeping one hash more than a horizon leaves later positions clear of the rule for a stream's start.
        let spent = self.chunk_start.saturating_sub(self.horizon + 1);
        if spent > 4 * RDC_MAX {
            self.hashes.drain(..spent);
            self.chunk_start -= spent;
            self.candidate -= spent;
            self.compared -= spent;
        }
    }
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
