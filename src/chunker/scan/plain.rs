//! The search one byte at a time, with which every faster one must agree.

use crate::chunker::hash::{Pattern, Rolling};

pub(super) fn plain<H: Rolling>(hash: &H, data: &[u8], pattern: Pattern) -> Option<usize> {
    let mut state = hash.absorb(data.get(..hash.window())?);
    if hash.matches(state, pattern) {
        Some(hash.window())
    } else {
        roll_on(hash, &mut state, data, pattern)
    }
}

/// Tests the windows after the first, whose state is given.
#[inline]
pub(super) fn roll_on<H: Rolling>(
    hash: &H,
    state: &mut H::State,
    data: &[u8],
    pattern: Pattern,
) -> Option<usize> {
    let steps = data
        .iter()
        .zip(&data[hash.window()..])
        .position(|(&old, &new)| {
            *state = hash.roll(*state, old, new);
            hash.matches(*state, pattern)
        })?;
    Some(hash.window() + steps + 1)
}
