//! Finds the stretches of a chunk that its bases hold, exactly or nearly.
//!
//! The search follows an *alignment*: a base, and how far the chunk is shifted against it. Where
//! bytes differ, it looks for the alignment to resume, as it does after a value has changed in
//! place. Meanwhile it asks a table of the bases for an alignment that fits clearly better.

use super::compare::{
    best_length, common_prefix, common_suffix, count_differences, score, similar_prefix,
};
use super::stretch::Stretch;
use super::windows::{Density, WINDOW, WindowTable};

/// How many positions may match nothing before a table of the bases is worth making.
const PATIENCE: usize = 192;
/// Beyond those, one in this many may, since values that change in place need no table.
const TOLERATED_MISSES: usize = 64;
/// A gap in an alignment up to this long stays in its stretch, whatever it holds.
const SHORT_GAP: usize = 16;
/// How far beyond its equal bytes a match from the table is judged.
const LOOKAHEAD: usize = 64;
/// A match this long is taken without comparing it with the present alignment.
const CONVINCING: usize = 4096;
/// About what a stretch costs to write, in bytes that differ.
const STRETCH_COST: usize = 8;
/// The search goes faster each time that this many more bytes have matched nothing.
const HURRY_AFTER: usize = 256;
const LONGEST_STEP: usize = 15;

/// One pass over a chunk.
pub(super) struct Search<'a> {
    chunk: &'a [u8],
    bases: &'a [&'a [u8]],
    table: &'a mut WindowTable,
    density: Density,
    found: Vec<Stretch>,
    /// The stretch that is still growing, whose alignment is followed.
    open: Stretch,
    /// Where a match is being looked for.
    at: usize,
    /// How many bytes before the open stretch are in none.
    uncovered: usize,
    /// How many positions have matched nothing.
    misses: usize,
}

impl<'a> Search<'a> {
    pub fn new(chunk: &'a [u8], bases: &'a [&'a [u8]], table: &'a mut WindowTable) -> Self {
        table.clear();
        Self {
            chunk,
            bases,
            table,
            density: Density::of(bases),
            found: Vec::new(),
            // Chunks often start as their first base does.
            open: Stretch::default(),
            at: 0,
            uncovered: 0,
            misses: 0,
        }
    }

    /// The stretches in order, unless what lies between them is sure to exceed `limit` bytes.
    pub fn run(mut self, limit: usize) -> Option<Vec<Stretch>> {
        loop {
            if self.table.is_empty() && self.needs_table() {
                self.table.fill(self.bases, self.density);
                // What the alignment could not match may be in the table.
                self.at = self.open.end();
            } else if self.is_exhausted() {
                self.grow_towards(self.chunk.len());
                self.close();
                return Some(self.found);
            } else if self.uncovered + self.gap() > limit + PATIENCE {
                return None;
            } else if let Some(run) = self.run_at(self.open.base, self.open.source_of(self.at)) {
                self.resume(run);
            } else if let Some(run) = self.better_alignment() {
                self.switch_to(run);
            } else {
                self.misses += 1;
                // Odd steps still meet the table's windows, whose stride is a power of two.
                self.at += (1 + 2 * (self.gap() / HURRY_AFTER)).min(LONGEST_STEP);
            }
        }
    }

    /// How far the search is beyond the open stretch.
    fn gap(&self) -> usize {
        self.at - self.open.end()
    }

    fn is_exhausted(&self) -> bool {
        self.at + WINDOW > self.chunk.len()
    }

    fn needs_table(&self) -> bool {
        let rest = self.chunk.len() - self.open.end();
        self.gap() > PATIENCE
            || self.misses > PATIENCE + self.at / TOLERATED_MISSES
            || (self.is_exhausted() && rest > self.density.min_match)
    }

    /// What the present alignment gives from this position of the chunk on.
    fn aligned(&self, position: usize) -> &'a [u8] {
        let base = self.bases[self.open.base];
        base.get(self.open.source_of(position)..)
            .unwrap_or_default()
    }

    /// The run of equal bytes around the present position and `from` in a base, if there is one.
    #[inline(always)]
    fn run_at(&self, base: usize, from: usize) -> Option<Stretch> {
        let (before, source) = self.bases[base].split_at_checked(from)?;
        let rest = &self.chunk[self.at..];
        if source.first_chunk::<WINDOW>()? != rest.first_chunk()? {
            return None;
        }
        let mut run = Stretch {
            to: self.at,
            base,
            from,
            length: common_prefix(rest, source),
        };
        run.grow_backwards(common_suffix(&self.chunk[self.open.end()..self.at], before));
        Some(run)
    }

    /// Goes on with a run in the present alignment. A gap that holds new content ends the stretch.
    fn resume(&mut self, run: Stretch) {
        let gap = &self.chunk[self.open.end()..run.to];
        let is_alike =
            || count_differences(gap, self.aligned(self.open.end())) <= gap.len() * 3 / 4;
        if gap.len() <= SHORT_GAP || is_alike() {
            self.open.length = run.end() - self.open.to;
            self.at = run.end();
        } else {
            self.switch_to(run);
        }
    }

    /// A run from the table that is worth leaving the present alignment for.
    fn better_alignment(&self) -> Option<Stretch> {
        let (base, from) = self.table.find(&self.chunk[self.at..])?;
        let run = self.run_at(base, from)?;
        if run.length >= CONVINCING {
            return Some(run);
        }
        let ahead = &self.chunk[run.end()..self.chunk.len().min(run.end() + LOOKAHEAD)];
        let source = &self.bases[base][run.from + run.length..];
        let similar = similar_prefix(ahead, source);
        let flaws = count_differences(&ahead[..similar], source);
        let judged = &self.chunk[run.to..run.end() + similar];
        let is_better = judged.len() >= self.density.min_match + 2 * flaws
            && count_differences(judged, self.aligned(run.to)) > flaws + STRETCH_COST;
        is_better.then_some(run)
    }

    /// Ends the open stretch, and opens `next`. Each first takes the bytes between them that suit it.
    fn switch_to(&mut self, mut next: Stretch) {
        self.grow_towards(next.to);
        next.grow_backwards(self.reach_backwards(next));
        self.open.length = self.open.length.min(next.to - self.open.to);
        self.uncovered += next.to - self.open.end();
        self.close();
        self.open = next;
        self.at = next.end();
    }

    fn grow_towards(&mut self, limit: usize) {
        let end = self.open.end();
        self.open.length += similar_prefix(&self.chunk[end..limit], self.aligned(end));
    }

    /// How many bytes before `next` it should take. They may be the open stretch's, if they suit
    /// `next` better.
    fn reach_backwards(&self, next: Stretch) -> usize {
        let open = self.open;
        let held = open.source(self.bases);
        let offered = self.bases[next.base][..next.from].iter().rev();
        let gains = (open.to..next.to)
            .rev()
            .zip(offered)
            .map(|(position, &offered)| {
                let wanted = self.chunk[position];
                let loss = held
                    .get(position - open.to)
                    .map_or(0, |&held| score(wanted, held));
                // Taking all of the open stretch saves writing it.
                let saving = if position == open.to {
                    STRETCH_COST as isize / 2
                } else {
                    0
                };
                score(wanted, offered) - loss + saving
            });
        best_length(gains)
    }

    fn close(&mut self) {
        if self.open.length > 0 {
            self.found.push(self.open);
        }
    }
}
