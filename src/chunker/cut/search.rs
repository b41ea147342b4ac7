//! A search for a matching window that resumes as a chunk's bytes arrive.

use crate::chunker::hash::Pattern;
use crate::chunker::scan::{self, Scan, Tier};

pub(super) struct Search {
    tier: Tier,
    /// Windows that end before this offset have been tested.
    next_end: usize,
}

impl Search {
    pub fn new(tier: Tier) -> Self {
        Self { tier, next_end: 0 }
    }

    pub fn restart(&mut self) {
        self.next_end = 0;
    }

    /// The end of the first matching window in `data` that ends at `first_end` or later.
    ///
    /// Resuming costs a window of hashing, so unless `data` is `complete` it waits for that many
    /// new bytes.
    pub fn find<H: Scan>(
        &mut self,
        hash: &H,
        pattern: Pattern,
        data: &[u8],
        first_end: usize,
        complete: bool,
    ) -> Option<usize> {
        let next_end = self.next_end.max(first_end);
        if data.len() < next_end + if complete { 0 } else { hash.window() } {
            return None;
        }
        self.next_end = data.len() + 1;
        let start = next_end - hash.window();
        scan::find(hash, &data[start..], pattern, self.tier).map(|end| start + end)
    }
}
