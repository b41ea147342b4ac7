//! Gear: shift left by one and add a table entry.

use super::Rolling;
use crate::chunker::tables::GEAR;

/// Gear over 64 bytes, where old bytes fall off the top by themselves.
pub(in crate::chunker) struct Gear {
    table: [u64; 256],
    window: usize,
}

impl Gear {
    pub fn new(seed: u64, window: usize) -> Self {
        Self { table: GEAR.map(|entry| entry ^ seed), window }
    }

    /// Takes in a byte without removing one, which is exact in as many low bits as the window has bytes.
    #[inline(always)]
    pub fn push(&self, state: u64, new: u8) -> u64 {
        (state << 1).wrapping_add(self.table[usize::from(new)])
    }
}

impl Rolling for Gear {
    type State = u64;

    fn window(&self) -> usize {
        self.window
    }

    fn start(&self) -> u64 {
        if self.window < 64 { (0..self.window).fold(0, |state, _| self.push(state, 0)) } else { 0 }
    }

    #[inline(always)]
    fn roll(&self, state: u64, old: u8, new: u8) -> u64 {
        self.push(state, new).wrapping_sub(self.table[usize::from(old)].unbounded_shl(self.window as u32))
    }

    #[inline(always)]
    fn value(&self, state: u64) -> u64 {
        state
    }
}
