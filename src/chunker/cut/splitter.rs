//! The rule of bup, restic, Gear, gzip and hashsplit: a chunk ends with the first matching window.

use std::collections::VecDeque;

use super::contract::{Cut, longest};
use super::search::Search;
use crate::chunker::hash::Pattern;
use crate::chunker::rule::Bounds;
use crate::chunker::scan::{Scan, Tier};

/// What a window sees when it reaches back past the start of the chunk.
#[derive(Clone, Copy)]
pub(super) enum Memory {
    /// Zeros.
    Chunk,
    /// The earlier chunks. No match counts before offset `first_cut` of the stream.
    Stream { first_cut: usize },
}

pub(super) struct Splitter<H: Scan> {
    hash: H,
    pattern: Pattern,
    bounds: Bounds,
    memory: Memory,
    /// How far `first_cut` lies past the start of this chunk.
    barred: usize,
    /// Up to a window of the bytes before this chunk.
    history: VecDeque<u8>,
    /// Lengths below a window are hashed one by one: `state` follows `rolled` bytes of this chunk.
    state: H::State,
    rolled: usize,
    search: Search,
}

impl<H: Scan> Splitter<H> {
    pub fn new(hash: H, pattern: Pattern, bounds: Bounds, memory: Memory, tier: Tier) -> Self {
        let (state, history, search) = (hash.start(), VecDeque::new(), Search::new(tier));
        let mut splitter = Self {
            hash,
            pattern,
            bounds,
            memory,
            barred: 0,
            history,
            state,
            rolled: 0,
            search,
        };
        splitter.reset();
        splitter
    }

    fn looks_back(&self) -> bool {
        self.bounds.min < self.hash.window()
    }

    /// Tests the lengths whose window starts before the chunk.
    fn find_short(&mut self, data: &[u8], shortest: usize) -> Option<usize> {
        let window = self.hash.window();
        let missing = window - self.history.len();
        let mut state = self.state;
        let mut length = self.rolled;
        let found = data[..data.len().min(window - 1)]
            .iter()
            .skip(length)
            .any(|&new| {
                let old = length
                    .checked_sub(missing)
                    .map_or(0, |index| self.history[index]);
                state = self.hash.roll(state, old, new);
                length += 1;
                self.pattern.matches(self.hash.value(state)) && length >= shortest
            });
        (self.state, self.rolled) = (state, length);
        found.then_some(length)
    }

    /// Prepares for the chunk after this one, in time proportional to this one's length.
    fn pass(&mut self, chunk: &[u8]) {
        let window = self.hash.window();
        match self.memory {
            _ if !self.looks_back() => {}
            Memory::Chunk => self.state = self.hash.start(),
            Memory::Stream { .. } => {
                let tail = &chunk[chunk.len().saturating_sub(window)..];
                if tail.len() == window {
                    self.state = self.hash.absorb(tail);
                }
                self.history
                    .drain(..(self.history.len() + tail.len()).saturating_sub(window));
                self.history.extend(tail);
            }
        }
        self.barred = self.barred.saturating_sub(chunk.len());
        self.rolled = 0;
        self.search.restart();
    }
}

impl<H: Scan> Cut for Splitter<H> {
    fn reset(&mut self) {
        self.barred = match self.memory {
            Memory::Chunk => 0,
            Memory::Stream { first_cut } => first_cut,
        };
        self.history.clear();
        (self.state, self.rolled) = (self.hash.start(), 0);
        self.search.restart();
    }

    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        let longest = longest(data, eof, self.bounds.max);
        let data = &data[..longest.unwrap_or(data.len())];
        let shortest = self.bounds.min.max(self.barred);
        let first_end = shortest.max(self.hash.window());
        let short = if self.looks_back() {
            self.find_short(data, shortest)
        } else {
            None
        };
        let length = short
            .or_else(|| {
                self.search
                    .find(&self.hash, self.pattern, data, first_end, longest.is_some())
            })
            .or(longest)?;
        self.pass(&data[..length]);
        Some(length)
    }
}
