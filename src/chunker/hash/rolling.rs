//! What every rolling hash provides, and what it means for one to match.

use std::array::from_fn;

/// A hash matches when its bits under `mask` equal `value`.
#[derive(Clone, Copy, Debug)]
pub(in crate::chunker) struct Pattern {
    pub mask: u64,
    pub value: u64,
}

impl Pattern {
    pub fn zeros(mask: u64) -> Self {
        Self { mask, value: 0 }
    }

    #[inline(always)]
    pub fn matches(self, hash: u64) -> bool {
        hash & self.mask == self.value
    }
}

/// A hash of the last few bytes that takes constant time to move on by one.
pub(in crate::chunker) trait Rolling: Send + Sync + Sized + 'static {
    type State: Copy + Send + Sync;

    fn window(&self) -> usize;

    /// The state before any input, when the bytes that leave the window read as zero.
    fn start(&self) -> Self::State;

    fn roll(&self, state: Self::State, old: u8, new: u8) -> Self::State;

    fn value(&self, state: Self::State) -> u64;

    #[inline(always)]
    fn matches(&self, state: Self::State, pattern: Pattern) -> bool {
        pattern.matches(self.value(state))
    }

    /// The state after `bytes`, which are at most a window.
    #[inline]
    fn absorb(&self, bytes: &[u8]) -> Self::State {
        bytes
            .iter()
            .fold(self.start(), |state, &new| self.roll(state, 0, new))
    }
}

/// The low `N` bytes of a table's entries as `N` tables of bytes, each in the pieces that a vector
/// holds.
#[repr(align(64))]
pub(in crate::chunker) struct Planes<const N: usize>(pub [[[u8; 64]; 4]; N]);

impl<const N: usize> Planes<N> {
    pub(super) fn new(table: &[u64; 256]) -> Self {
        Self(from_fn(|plane| {
            from_fn(|piece| from_fn(|index| table[64 * piece + index].to_le_bytes()[plane]))
        }))
    }
}
