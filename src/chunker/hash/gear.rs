//! Gear: shift left by one and add a table entry.

use std::array;

use super::rolling::{Planes, Rolling};
use crate::chunker::tables::GEAR;

/// Gear as it is usually run: old bytes are never removed, but shift out of the bits that matter.
///
/// Only as many low bits count as the window has bytes.
pub(in crate::chunker) struct Gear {
    /// For each place in a group of bytes, the table shifted by the number of places after it.
    grouped: [[u64; 256]; Self::GROUP],
    planes: Planes<6>,
    window: usize,
}

impl Gear {
    pub const GROUP: usize = 4;

    /// The window is at most 64.
    pub fn new(seed: u64, window: usize) -> Self {
        let grouped =
            array::from_fn(|place| GEAR.map(|entry| (entry ^ seed) << (Self::GROUP - 1 - place)));
        Self {
            grouped,
            planes: Planes::new(&GEAR.map(|entry| entry ^ seed)),
            window,
        }
    }

    #[inline(always)]
    pub fn push(&self, state: u64, new: u8) -> u64 {
        (state << 1).wrapping_add(self.grouped_entry(Self::GROUP - 1, new))
    }

    #[inline(always)]
    pub fn grouped_entry(&self, place: usize, byte: u8) -> u64 {
        self.grouped[place][usize::from(byte)]
    }

    #[inline]
    pub fn planes(&self) -> &Planes<6> {
        &self.planes
    }
}

impl Rolling for Gear {
    type State = u64;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u64 {
        0
    }

    #[inline(always)]
    fn roll(&self, state: u64, _: u8, new: u8) -> u64 {
        self.push(state, new)
    }

    /// Whole groups make a shorter chain of steps than single bytes.
    #[inline(always)]
    fn absorb(&self, bytes: &[u8]) -> u64 {
        let (groups, rest) = bytes.as_chunks::<{ Self::GROUP }>();
        let hash = groups.iter().fold(0, |hash: u64, group| {
            let entries = group
                .iter()
                .enumerate()
                .map(|(place, &byte)| self.grouped_entry(place, byte));
            (hash << Self::GROUP).wrapping_add(entries.fold(0, u64::wrapping_add))
        });
        rest.iter().fold(hash, |hash, &new| self.push(hash, new))
    }

    #[inline(always)]
    fn value(&self, state: u64) -> u64 {
        state
    }
}

/// Gear over any window, with all 64 bits exact.
pub(in crate::chunker) struct ShortGear {
    window: usize,
    leave: [u64; 256],
}

impl ShortGear {
    pub fn new(window: usize) -> Self {
        Self {
            window,
            leave: GEAR.map(|entry| entry.unbounded_shl(window as u32)),
        }
    }
}

impl Rolling for ShortGear {
    type State = u64;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u64 {
        self.leave[0].wrapping_sub(GEAR[0])
    }

    #[inline(always)]
    fn roll(&self, state: u64, old: u8, new: u8) -> u64 {
        (state << 1).wrapping_add(GEAR[usize::from(new)].wrapping_sub(self.leave[usize::from(old)]))
    }

    #[inline(always)]
    fn value(&self, state: u64) -> u64 {
        state
    }
}
