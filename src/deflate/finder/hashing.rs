//! The hash functions of encoders. Places with equal hashes are each other's candidates.

use std::ops::Range;

use crate::deflate::settings::Hash;

/// zlib never matches a text's first byte, since it uses place 0 to end a chain.
pub(super) const FIRST_CANDIDATE: usize = 1;

/// How many values the widest hash has.
pub(super) const MOST_HASHES: usize = 1 << 17;

/// A number for each hash.
pub(super) type HashTable = Box<[u32; MOST_HASHES]>;

/// Shows `visit` each of `places` that has enough text after it to have a hash, and that hash.
#[inline(always)]
pub(super) fn for_each(
    hash: Hash,
    text: &[u8],
    places: Range<usize>,
    visit: impl FnMut(usize, usize),
) {
    let shifted = |[a, b, c]: [u8; 3], shift: u32| {
        u32::from(a) << (2 * shift) ^ u32::from(b) << shift ^ u32::from(c)
    };
    let zlib = |bytes| shifted(bytes, 5) & 0x7fff;
    let wide_zlib = |bytes| shifted(bytes, 6) & 0xffff;
    let zlib_ng = |bytes| u32::from_le_bytes(bytes).wrapping_mul(0x9e37_79b1) >> 16;
    let go = |bytes| u32::from_be_bytes(bytes).wrapping_mul(0x1e35_a7bd) >> 15;
    // Each gets a loop of its own.
    match hash {
        Hash::Zlib => for_each_by(zlib, text, places, visit),
        Hash::WideZlib => for_each_by(wide_zlib, text, places, visit),
        Hash::ZlibNg => for_each_by(zlib_ng, text, places, visit),
        Hash::Go => for_each_by(go, text, places, visit),
    }
}

#[inline(always)]
fn for_each_by<const WIDTH: usize>(
    hash: impl Fn([u8; WIDTH]) -> u32,
    text: &[u8],
    places: Range<usize>,
    mut visit: impl FnMut(usize, usize),
) {
    let strings = text.get(places.start..).unwrap_or_default().array_windows();
    for (place, bytes) in places.zip(strings) {
        visit(place, hash(*bytes) as usize);
    }
}

/// An array that is never on the stack, and whose pages take no memory until they are used.
pub(super) fn zeros<T: Clone + Default, const COUNT: usize>() -> Box<[T; COUNT]> {
    let array = vec![T::default(); COUNT].try_into();
    array.unwrap_or_else(|_| unreachable!("the vector has the array's length"))
}
