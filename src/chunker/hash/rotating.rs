//! Buzhash and H3: the XOR of table entries, each rotated by its age.

use super::Rolling;
use crate::chunker::tables::{BUZHASH, H3};

pub(in crate::chunker) struct Rotating {
    window: usize,
    rotation: u32,
    start: u32,
    enter: [u32; 256],
    leave: [u32; 256],
}

impl Rotating {
    pub fn buzhash(seed: u32, window: usize) -> Self {
        let enter = BUZHASH.map(|entry| entry ^ seed);
        // Every 64 equal bytes cancel.
        let start = (0..window % 64).fold(0, |hash: u32, _| hash.rotate_left(1) ^ enter[0]);
        Self { window, rotation: 1, start, enter, leave: enter.map(|entry| entry.rotate_left(window as u32)) }
    }

    pub fn h3(window: usize) -> Self {
        let rotation = (32 >> window.trailing_zeros().min(5)) % 32;
        let enter = H3.map(|entry| entry.rotate_left(rotation));
        Self { window, rotation, start: 0, enter, leave: enter }
    }
}

impl Rolling for Rotating {
    type State = u32;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u32 {
        self.start
    }

    #[inline(always)]
    fn roll(&self, state: u32, old: u8, new: u8) -> u32 {
        state.rotate_left(self.rotation) ^ (self.leave[usize::from(old)] ^ self.enter[usize::from(new)])
    }

    #[inline(always)]
    fn value(&self, state: u32) -> u64 {
        state.into()
    }
}
