//! Buzhash and H3: the XOR of table entries, each rotated by its age.

use super::rolling::{Planes, Rolling};
use crate::chunker::tables;

pub(in crate::chunker) struct Buzhash {
    window: usize,
    start: u32,
    enter: [u32; 256],
    leave: [u32; 256],
    planes: Planes<4>,
}

impl Buzhash {
    pub fn new(seed: u32, window: usize) -> Self {
        let enter = tables::BUZHASH.map(|entry| entry ^ seed);
        let leave = enter.map(|entry| entry.rotate_left(window as u32));
        // Every 64 equal bytes cancel.
        let start = (0..window % 64).fold(0, |hash: u32, _| hash.rotate_left(1) ^ enter[0]);
        Self {
            window,
            start,
            enter,
            leave,
            planes: Planes::new(&enter.map(u64::from)),
        }
    }

    #[inline]
    pub fn planes(&self) -> &Planes<4> {
        &self.planes
    }
}

impl Rolling for Buzhash {
    type State = u32;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u32 {
        self.start
    }

    #[inline(always)]
    fn roll(&self, state: u32, old: u8, new: u8) -> u32 {
        state.rotate_left(1) ^ (self.leave[usize::from(old)] ^ self.enter[usize::from(new)])
    }

    #[inline(always)]
    fn value(&self, state: u32) -> u64 {
        state.into()
    }
}

/// The rotation takes an entry right round within a window, so the same entry removes it.
pub(in crate::chunker) struct H3 {
    window: usize,
    rotation: u32,
    table: [u32; 256],
}

impl H3 {
    pub fn new(window: usize) -> Self {
        let rotation = (32 >> window.trailing_zeros().min(5)) % 32;
        Self {
            window,
            rotation,
            table: tables::H3.map(|entry| entry.rotate_left(rotation)),
        }
    }
}

impl Rolling for H3 {
    type State = u32;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u32 {
        0
    }

    #[inline(always)]
    fn roll(&self, state: u32, old: u8, new: u8) -> u32 {
        state.rotate_left(self.rotation)
            ^ (self.table[usize::from(old)] ^ self.table[usize::from(new)])
    }

    #[inline(always)]
    fn value(&self, state: u32) -> u64 {
        state.into()
    }
}
