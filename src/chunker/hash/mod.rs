//! The rolling hashes, and the search for the first window whose hash matches.

mod gear;
mod rabin;
mod rabin_karp;
mod rotating;
mod sums;

pub(super) use gear::Gear;
pub(super) use rabin::Rabin;
pub(super) use rabin_karp::RabinKarp;
pub(super) use rotating::Rotating;
pub(super) use sums::{MovingSum, Rrs};

/// A hash matches when its bits under `mask` equal `value`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pattern {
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
pub(super) trait Rolling: Send + Sync + Sized + 'static {
    type State: Copy + Send + Sync;

    fn window(&self) -> usize;

    /// The state before any input, when the bytes that leave the window read as zero.
    fn start(&self) -> Self::State;

    fn roll(&self, state: Self::State, old: u8, new: u8) -> Self::State;

    fn value(&self, state: Self::State) -> u64;

    /// The state after `bytes`, which are at most a window.
    #[inline]
    fn absorb(&self, bytes: &[u8]) -> Self::State {
        bytes.iter().fold(self.start(), |state, &new| self.roll(state, 0, new))
    }
}

/// Where the first matching window that lies wholly in `data` ends.
pub(super) fn find_plain<H: Rolling>(hash: &H, data: &[u8], pattern: Pattern) -> Option<usize> {
    let (first, rest) = data.split_at_checked(hash.window())?;
    let mut state = hash.absorb(first);
    if pattern.matches(hash.value(state)) {
        return Some(first.len());
    }
    let steps = data.iter().zip(rest).position(|(&old, &new)| {
        state = hash.roll(state, old, new);
        pattern.matches(hash.value(state))
    })?;
    Some(first.len() + steps + 1)
}
