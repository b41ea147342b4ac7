//! A part of a chunk that one of its bases holds.

use super::compare::common_prefix;

/// A shorter run of equal bytes costs more as a copy than as it is.
const MIN_RUN: usize = 6;

/// Takes `length` bytes at `from` in one base for those at `to` in the chunk. Some may differ.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Stretch {
    pub to: usize,
    pub base: usize,
    pub from: usize,
    pub length: usize,
}

impl Stretch {
    pub fn end(&self) -> usize {
        self.to + self.length
    }

    /// Where in the base it would take this position of the chunk from, if it reached so far.
    pub fn source_of(&self, position: usize) -> usize {
        self.from + (position - self.to)
    }

    pub fn source<'a>(&self, bases: &[&'a [u8]]) -> &'a [u8] {
        &bases[self.base][self.from..][..self.length]
    }

    pub fn grow_backwards(&mut self, count: usize) {
        self.to -= count;
        self.from -= count;
        self.length += count;
    }

    /// The parts of it in which nothing differs.
    pub fn exact_runs(self, chunk: &[u8], bases: &[&[u8]]) -> impl Iterator<Item = Self> {
        let (wanted, source) = (&chunk[self.to..self.end()], self.source(bases));
        let mut done = 0;
        let runs = std::iter::from_fn(move || {
            let run = Self {
                to: self.to + done,
                base: self.base,
                from: self.from + done,
                length: common_prefix(wanted.get(done..)?, &source[done..]),
            };
            done += run.length + 1;
            Some(run)
        });
        runs.filter(|run| run.length >= MIN_RUN)
    }
}
