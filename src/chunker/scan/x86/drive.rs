//! The loops that let vector code pass over what cannot match, and plain code place each match.

use crate::chunker::hash::{Pattern, Rolling};
use crate::chunker::scan::plain::{plain, roll_on};

/// The most bytes that a vector holds.
const STRIDE: usize = 64;

/// The bytes that leave and enter the window, `N` steps at a time.
#[inline]
pub(super) fn steps<const N: usize>(
    data: &[u8],
    window: usize,
) -> impl Iterator<Item = (&[u8; N], &[u8; N])> {
    data.as_chunks().0.iter().zip(data[window..].as_chunks().0)
}

/// Lets vector code `skip` the steps that cannot match, and leaves each match for the plain loop to
/// place.
///
/// `skip` takes the state of the first window of its data. It returns how many steps it passed and
/// the state after them, and stops less than `STRIDE` steps before a possible match or the end.
#[inline]
pub(super) fn with_skips<H: Rolling>(
    hash: &H,
    data: &[u8],
    pattern: Pattern,
    skip: impl Fn(H::State, &[u8]) -> (usize, H::State),
) -> Option<usize> {
    let window = hash.window();
    let mut state = hash.absorb(data.get(..window)?);
    if hash.matches(state, pattern) {
        return Some(window);
    }
    let mut start = 0;
    while start + window < data.len() {
        let skipped;
        (skipped, state) = skip(state, &data[start..]);
        start += skipped;
        let near = &data[start..data.len().min(start + window + STRIDE)];
        if let Some(end) = roll_on(hash, &mut state, near, pattern) {
            return Some(start + end);
        }
        start += STRIDE;
    }
    None
}

/// As [`with_skips`], for vector code that needs no state but warms itself up on its first block.
///
/// `hint` returns an offset past that block, such that no match has its last byte between the two.
/// The window is at most a block.
#[inline]
pub(super) fn with_hints<H: Rolling>(
    hash: &H,
    data: &[u8],
    pattern: Pattern,
    hint: impl Fn(&[[u8; STRIDE]]) -> Option<usize>,
) -> Option<usize> {
    let confirm = |first_end: usize, last_end: usize| {
        let start = first_end - hash.window();
        plain(hash, data.get(start..last_end.min(data.len()))?, pattern).map(|end| start + end)
    };
    let mut found = confirm(hash.window(), STRIDE);
    let mut tested = STRIDE;
    while found.is_none() && tested < data.len() {
        let blocks = data[tested - STRIDE..].as_chunks().0;
        tested += hint(blocks).unwrap_or(blocks.len() * STRIDE) - STRIDE;
        found = confirm(tested + 1, tested + STRIDE);
        tested += STRIDE;
    }
    found
}
