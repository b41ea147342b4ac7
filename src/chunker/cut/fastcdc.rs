//! FastCDC: Gear from `min` on, with a strict mask up to `avg` and a loose one after it.
//!
//! The matching byte starts the next chunk, so a window that ends at `e` gives a length of `e - 1`.

use super::contract::{Cut, longest};
use super::search::Search;
use crate::chunker::hash::{Gear, Pattern};
use crate::chunker::rule::{Edition, FastCdc};
use crate::chunker::scan::Tier;

/// No mask has a higher bit than this many bytes reach.
const WINDOW: usize = 48;

pub(super) struct FastCdcCut {
    rule: FastCdc,
    gear: Gear,
    strict: Pattern,
    loose: Pattern,
    /// Whether the lengths that see less than a window have been tested.
    warm: bool,
    search: Search,
}

impl FastCdcCut {
    pub fn new(rule: FastCdc, tier: Tier) -> Self {
        let (strict, loose) = rule.masks();
        let (strict, loose) = (Pattern::zeros(strict), Pattern::zeros(loose));
        Self {
            rule,
            gear: Gear::new(rule.seed, WINDOW),
            strict,
            loose,
            warm: false,
            search: Search::new(tier),
        }
    }

    fn find(&mut self, data: &[u8], complete: bool) -> Option<usize> {
        let FastCdc { min, avg, .. } = self.rule;
        let first_end = min + WINDOW;
        if !self.warm {
            if !complete && data.len() < first_end {
                return None;
            }
            self.warm = true;
            let mut hash = 0;
            let early = (min..data.len().min(first_end - 1)).find(|&length| {
                hash = self.gear.push(hash, data[length]);
                if length < avg {
                    self.strict
                } else {
                    self.loose
                }
                .matches(hash)
            });
            if early.is_some() {
                return early;
            }
        }
        let below_avg = &data[..data.len().min(avg)];
        self.search
            .find(
                &self.gear,
                self.strict,
                below_avg,
                first_end,
                complete || data.len() >= avg,
            )
            .or_else(|| {
                self.search.find(
                    &self.gear,
                    self.loose,
                    data,
                    first_end.max(avg + 1),
                    complete,
                )
            })
            .map(|end| end - 1)
    }
}

impl Cut for FastCdcCut {
    fn reset(&mut self) {
        self.warm = false;
        self.search.restart();
    }

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        let longest = longest(data, eof, self.rule.max);
        let available = longest.unwrap_or(data.len());
        let tested = match self.rule.edition {
            Edition::V2016 => available,
            Edition::V2020 => available & !1,
        };
        let length = self.find(&data[..tested], longest.is_some()).or(longest)?;
        self.reset();
        Some(length)
    }
}
