//! Hash chains: for a place in a text, the earlier places with the same hash, nearest first.

use std::ops::Range;

use super::settings::Hash;
use super::token::WINDOW;

/// Enough for the widest hash.
const HEADS: usize = 1 << 17;
const LINKS: usize = 2 * WINDOW;
/// How far places may be entered ahead of the one that is searched from.
pub(super) const MOST_AHEAD: usize = 2 << 10;

/// The tables, which serve one text after another.
pub(super) struct Chains {
    /// For each hash, the last place that was entered, plus `offset`.
    heads: Box<[u32; HEADS]>,
    /// For each recent place, how far back the one before it is. `u16::MAX` is out of any reach.
    links: Box<[u16; LINKS]>,
    /// This puts the places of earlier texts out of reach, which is quicker than clearing them.
    offset: u32,
    next_offset: u32,
}

impl Default for Chains {
    fn default() -> Self {
        Self {
            heads: zeros(),
            links: zeros(),
            offset: 0,
            next_offset: LINKS as u32,
        }
    }
}

/// An array that is never on the stack.
fn zeros<T: Clone + Default, const COUNT: usize>() -> Box<[T; COUNT]> {
    let array = vec![T::default(); COUNT].try_into();
    array.unwrap_or_else(|_| unreachable!("the vector has the array's length"))
}

impl Chains {
    /// Forgets all places, for a new text of `length` bytes.
    pub fn restart(&mut self, length: usize) {
        if self.next_offset > u32::MAX / 2 {
            *self = Self::default();
        }
        self.offset = self.next_offset;
        self.next_offset += (length + LINKS) as u32;
    }

    /// Enters those of `places` that have enough text after them to have a hash.
    #[inline]
    pub fn enter(&mut self, hash: Hash, text: &[u8], places: Range<usize>) {
        let three = |[a, b, c]: [u8; 3], shift: u32| {
            u32::from(a) << (2 * shift) ^ u32::from(b) << shift ^ u32::from(c)
        };
        match hash {
            Hash::Zlib => self.enter_by(text, places, |bytes| three(bytes, 5) & 0x7fff),
            Hash::WideZlib => self.enter_by(text, places, |bytes| three(bytes, 6) & 0xffff),
            Hash::ZlibNg => self.enter_by(text, places, |bytes| {
                u32::from_le_bytes(bytes).wrapping_mul(0x9e37_79b1) >> 16
            }),
            Hash::Go => self.enter_by(text, places, |bytes| {
                u32::from_be_bytes(bytes).wrapping_mul(0x1e35_a7bd) >> 15
            }),
        }
    }

    #[inline]
    fn enter_by<const WIDTH: usize>(
        &mut self,
        text: &[u8],
        places: Range<usize>,
        hash: impl Fn([u8; WIDTH]) -> u32,
    ) {
        let strings = text.get(places.start..).unwrap_or_default().array_windows();
        for (place, bytes) in places.zip(strings) {
            let entry = self.offset + place as u32;
            let before = std::mem::replace(&mut self.heads[hash(*bytes) as usize % HEADS], entry);
            self.links[place % LINKS] = (entry - before).min(u16::MAX.into()) as u16;
        }
    }

    /// The places before `place`, which must have been entered, that are at most `reach` back.
    #[inline]
    pub fn candidates(&self, place: usize, reach: usize) -> impl Iterator<Item = usize> {
        let earliest = place.saturating_sub(reach) as isize;
        let mut place = place as isize;
        std::iter::from_fn(move || {
            place -= self.links[place as usize % LINKS] as isize;
            (place >= earliest).then_some(place as usize)
        })
    }
}
