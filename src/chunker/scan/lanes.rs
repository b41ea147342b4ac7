//! Portable searches that hash several stretches of the data in turn.
//!
//! Each step of a rolling hash waits for the one before. Lanes give the processor other steps to do
//! meanwhile. A match in the first lane ends the block, so no search costs more than the lanes
//! times the plain one.

use std::array;
use std::hint::black_box;

use super::plain::plain;
use crate::chunker::hash::{Gear, Pattern, Rolling};

const LANES: usize = 4;
/// Windows for each lane. Constants keep the lanes' offsets out of registers, and these ones keep
/// the lanes out of each other's cache sets.
const SHORT: usize = 384;
const MEDIUM: usize = 2112;
const LONG: usize = 33 << 10;

/// The longest span that suits a search. Every lane first spends a window on warming up, which
/// favours long spans, and a match wastes the lanes after it, which favours short ones.
fn longest_span(window: usize, pattern: Pattern, lanes: usize) -> usize {
    let spacing = 1u64 << pattern.mask.count_ones().min(32);
    2 * (2 * window as u64 * spacing / lanes as u64)
        .isqrt()
        .min(LONG as u64) as usize
}

/// Searches block by block from `start`, and leaves `start` at the first window not yet tested.
#[inline(always)]
fn by_blocks(
    data: &[u8],
    start: &mut usize,
    window: usize,
    windows: usize,
    search: impl Fn(&[u8]) -> Option<usize>,
) -> Option<usize> {
    while let Some(block) = data.get(*start..*start + window + windows) {
        if let Some(end) = search(block) {
            return Some(*start + end);
        }
        *start += windows;
    }
    None
}

pub(super) fn find<H: Rolling>(hash: &H, data: &[u8], pattern: Pattern) -> Option<usize> {
    // Only a test for zeros leaves enough registers for the lanes.
    if pattern.value != 0 {
        return plain(hash, data, pattern);
    }
    let window = hash.window();
    let spans = 2 * window..=longest_span(window, pattern, LANES);
    let mut start = 0;
    let mut pass = |span: usize, search: fn(&H, &[u8], Pattern) -> Option<usize>| {
        let search = |block: &[u8]| search(hash, block, pattern);
        spans
            .contains(&span)
            .then(|| by_blocks(data, &mut start, window, LANES * span, search))?
    };
    pass(LONG, block::<H, LONG>)
        .or_else(|| pass(MEDIUM, block::<H, MEDIUM>))
        .or_else(|| pass(SHORT, block::<H, SHORT>))
        .or_else(|| plain(hash, &data[start..], pattern).map(|end| start + end))
}

#[inline(never)]
fn block<H: Rolling, const SPAN: usize>(hash: &H, data: &[u8], pattern: Pattern) -> Option<usize> {
    let (window, pattern) = (hash.window(), Pattern::zeros(pattern.mask));
    let mut states = [hash.start(); LANES];
    for bytes in data.windows((LANES - 1) * SPAN + 1).take(window) {
        for (lane, state) in states.iter_mut().enumerate() {
            *state = hash.roll(*state, 0, bytes[lane * SPAN]);
        }
    }
    if hash.matches(states[0], pattern) {
        return Some(window);
    }
    let (old, new) = (&data[..LANES * SPAN], &data[window..][..LANES * SPAN]);
    let mut first = None;
    'steps: for step in 0..SPAN {
        for (lane, state) in states.iter_mut().enumerate() {
            let index = lane * SPAN + step;
            *state = hash.roll(*state, old[index], new[index]);
            if hash.matches(*state, pattern) {
                note(&mut first, index);
                if lane == 0 {
                    break 'steps;
                }
            }
        }
    }
    first.map(|index| window + index + 1)
}

/// Keeps the earliest match. `black_box` makes this a rare branch rather than work at every byte.
#[cold]
#[inline(always)]
fn note(first: &mut Option<usize>, index: usize) {
    *first = Some(first.map_or(index, |first| first.min(index)));
    black_box(first);
}

const GEAR_LANES: usize = 3;

/// Gear that shifts once for several bytes, whose table entries and masks are shifted instead.
pub(super) fn find_gear(gear: &Gear, data: &[u8], pattern: Pattern) -> Option<usize> {
    let window = gear.window();
    if pattern.value != 0 || pattern.mask.leading_zeros() < Gear::GROUP as u32 - 1 {
        return find(gear, data, pattern);
    }
    let longest = longest_span(window, pattern, GEAR_LANES);
    let mut start = 0;
    let mut pass = |span: usize, search: fn(&Gear, &[u8], u64) -> Option<usize>| {
        let search = |block: &[u8]| search(gear, block, pattern.mask);
        (span <= longest).then(|| by_blocks(data, &mut start, window, GEAR_LANES * span, search))?
    };
    pass(MEDIUM, gear_block::<MEDIUM>)
        .or_else(|| pass(SHORT, gear_block::<SHORT>))
        .or_else(|| plain(gear, &data[start..], pattern).map(|end| start + end))
}

#[inline(never)]
fn gear_block<const SPAN: usize>(gear: &Gear, data: &[u8], mask: u64) -> Option<usize> {
    const GROUP: usize = Gear::GROUP;
    let window = gear.window();
    let mut states: [u64; GEAR_LANES] =
        array::from_fn(|lane| gear.absorb(&data[lane * SPAN..][..window]));
    if states[0] & mask == 0 {
        return Some(window);
    }
    let masks: [u64; GROUP] = array::from_fn(|place| mask << (GROUP - 1 - place));
    let new = &data[window..][..GEAR_LANES * SPAN];
    let mut first = None;
    'steps: for group in 0..SPAN / GROUP {
        for (lane, state) in states.iter_mut().enumerate() {
            *state <<= GROUP;
            for (place, mask) in masks.iter().enumerate() {
                let index = lane * SPAN + group * GROUP + place;
                *state = state.wrapping_add(gear.grouped_entry(place, new[index]));
                if *state & mask == 0 {
                    note(&mut first, index);
                    if lane == 0 {
                        break 'steps;
                    }
                }
            }
        }
    }
    first.map(|index| window + index + 1)
}
