//! borg's rule: the first matching window starts the next chunk.

use super::contract::{Cut, longest};
use super::search::Search;
use crate::chunker::hash::{Buzhash, Pattern, Rolling};
use crate::chunker::rule::{Borg, Bounds};
use crate::chunker::scan::Tier;
use crate::chunker::sizing::low_bits;

pub(super) struct BorgCut {
    hash: Buzhash,
    pattern: Pattern,
    bounds: Bounds,
    /// A length below a window, and the hash of the window that follows it. Carrying this over a
    /// cut keeps short chunks from costing a whole window each.
    rolled: Option<(usize, u32)>,
    search: Search,
}

impl BorgCut {
    pub fn new(rule: Borg, tier: Tier) -> Self {
        Self {
            hash: Buzhash::new(rule.seed, rule.window),
            pattern: Pattern::zeros(low_bits(rule.mask_bits)),
            bounds: Bounds {
                min: 1 << rule.min_exp,
                max: 1 << rule.max_exp,
            },
            rolled: None,
            search: Search::new(tier),
        }
    }

    /// Tests the lengths below a window.
    fn find_short(&mut self, data: &[u8]) -> Option<usize> {
        let window = self.hash.window();
        if self.bounds.min >= window || data.len() < window {
            return None;
        }
        let (mut length, mut state) = self
            .rolled
            .unwrap_or_else(|| (0, self.hash.absorb(&data[..window])));
        while length + 1 < window && length + window < data.len() {
            state = self.hash.roll(state, data[length], data[length + window]);
            length += 1;
            if self.pattern.matches(state.into()) && length >= self.bounds.min {
                self.rolled = Some((0, state));
                return Some(length);
            }
        }
        self.rolled = Some((length, state));
        None
    }
}

impl Cut for BorgCut {
    fn reset(&mut self) {
        self.rolled = None;
        self.search.restart();
    }

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        let longest = longest(data, eof, self.bounds.max);
        // borg wants one more byte after the window.
        let data = &data[..longest.unwrap_or(data.len()) - 1];
        if let Some(length) = self.find_short(data) {
            return Some(length);
        }
        let window = self.hash.window();
        let first_end = self.bounds.min.max(window) + window;
        let end = self
            .search
            .find(&self.hash, self.pattern, data, first_end, longest.is_some());
        let length = end.map(|end| end - window).or(longest)?;
        self.reset();
        Some(length)
    }
}
