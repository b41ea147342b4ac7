//! Gear with AVX-512: the low 48 bits of 64 hashes at once, or only the low 32 where they rule out
//! enough.

use std::arch::x86_64::*;
use std::hint::black_box;

use super::drive::with_hints;
use super::lookup::{by_columns, look_up, unpack};
use crate::chunker::hash::{Gear, Pattern, Rolling};
use crate::chunker::scan::tier::Avx512;

/// With fewer mask bits in the low half, confirming what passes the filter costs more than the
/// filter saves.
const LEAST_FILTER_BITS: u32 = 10;

pub(in crate::chunker::scan) fn suits(pattern: Pattern) -> bool {
    pattern.mask >> 48 == 0 && pattern.value == 0
}

pub(in crate::chunker::scan) fn find(
    _: Avx512,
    gear: &Gear,
    data: &[u8],
    pattern: Pattern,
) -> Option<usize> {
    let hint = if (pattern.mask as u32).count_ones() >= LEAST_FILTER_BITS {
        filtered_hint
    } else {
        exact_hint
    };
    // SAFETY: the first argument proves that the processor has these instructions.
    with_hints(gear, data, pattern, |blocks| unsafe {
        hint(gear, blocks, pattern.mask)
    })
}

#[target_feature(enable = "avx512f,avx512bw,avx512vbmi,avx512ifma")]
fn filtered_hint(gear: &Gear, blocks: &[[u8; 64]], mask: u64) -> Option<usize> {
    let low_mask = _mm512_set1_epi32(mask as i32);
    let push = |hash, entry| _mm512_add_epi32(_mm512_add_epi32(hash, hash), entry);
    let mut before = [_mm512_setzero_si512(); 4];
    let mut false_alarms = 0;
    for (index, block) in blocks.iter().enumerate() {
        // Each lane sums its own 4 bytes, and then doubles its reach three times.
        let [a, b, c, d, ..] = look_up(gear.planes(), by_columns::<4>(block));
        let [a, b, c, d] = unpack([a, b, c, d]);
        let ab = push(a, b);
        let of4 = _mm512_add_epi32(_mm512_slli_epi32::<2>(ab), push(c, d));
        let of8 = _mm512_add_epi32(
            of4,
            _mm512_slli_epi32::<4>(_mm512_alignr_epi32::<15>(of4, before[0])),
        );
        let of16 = _mm512_add_epi32(
            of8,
            _mm512_slli_epi32::<8>(_mm512_alignr_epi32::<14>(of8, before[1])),
        );
        let of32 = _mm512_add_epi32(
            of16,
            _mm512_slli_epi32::<16>(_mm512_alignr_epi32::<12>(of16, before[2])),
        );
        let to_a = push(_mm512_alignr_epi32::<15>(of32, before[3]), a);
        let to_b = push(to_a, b);
        before = [of4, of8, of16, of32];

        let mut misses = 0xffff;
        for hash in [of32, to_a, to_b, push(to_b, c)] {
            misses = _mm512_mask_test_epi32_mask(misses, hash, low_mask);
        }
        while misses != 0xffff && index > 0 {
            let start = 64 * index + 4 * misses.trailing_ones() as usize;
            if lane_matches(
                gear,
                &blocks.as_flattened()[start - gear.window()..start + 4],
                mask,
            ) {
                return Some(start);
            }
            misses |= misses + 1;
            false_alarms += 1;
        }
        // Repetitive data can pass the filter again and again.
        if false_alarms > 32 + index / 2 {
            return exact_hint(gear, &blocks[index..], mask).map(|offset| 64 * index + offset);
        }
    }
    None
}

/// Whether any window of `bytes` after the first matches.
#[inline]
fn lane_matches(gear: &Gear, bytes: &[u8], mask: u64) -> bool {
    let (first, lane) = bytes.split_at(gear.window());
    let mut hash = gear.absorb(first);
    lane.iter().any(|&new| {
        hash = gear.push(hash, new);
        hash & mask == 0
    })
}

#[target_feature(enable = "avx512f,avx512bw,avx512vbmi,avx512ifma")]
fn exact_hint(gear: &Gear, blocks: &[[u8; 64]], mask: u64) -> Option<usize> {
    let mask = _mm512_set1_epi64(mask.cast_signed());
    // One multiply-add does the work of a shift and an addition, if the compiler is kept from
    // undoing it.
    let [by1, by2, by4] = black_box([1, 2, 4].map(|bits| _mm512_set1_epi64(1 << bits)));
    let join = |earlier, by, later| _mm512_madd52lo_epu64(later, earlier, by);
    let mut before = [_mm512_setzero_si512(); 4];
    for (index, block) in blocks.iter().enumerate() {
        // Each lane sums its own 8 bytes, and then doubles its reach three times.
        let [a, b, c, d, e, f, g, h] = entries(gear, block);
        let (ab, ef) = (join(a, by1, b), join(e, by1, f));
        let abcd = join(ab, by2, join(c, by1, d));
        let of8 = join(abcd, by4, join(ef, by2, join(g, by1, h)));
        let of16 = _mm512_add_epi64(
            of8,
            _mm512_slli_epi64::<8>(_mm512_alignr_epi64::<7>(of8, before[0])),
        );
        let of32 = _mm512_add_epi64(
            of16,
            _mm512_slli_epi64::<16>(_mm512_alignr_epi64::<6>(of16, before[1])),
        );
        let of64 = _mm512_add_epi64(
            of32,
            _mm512_slli_epi64::<32>(_mm512_alignr_epi64::<4>(of32, before[2])),
        );
        let start = _mm512_alignr_epi64::<7>(of64, before[3]);
        before = [of8, of16, of32, of64];

        // The hashes inside a lane follow from the one before it.
        let (to_a, to_b, to_d) = (
            join(start, by1, a),
            join(start, by2, ab),
            join(start, by4, abcd),
        );
        let (to_c, to_e, to_f) = (join(to_b, by1, c), join(to_d, by1, e), join(to_d, by2, ef));
        let mut misses = 0xff;
        for hash in [of64, to_a, to_b, to_d, to_c, to_e, to_f, join(to_f, by1, g)] {
            misses = _mm512_mask_test_epi64_mask(misses, hash, mask);
        }
        if misses != 0xff && index > 0 {
            return Some(64 * index + 8 * misses.trailing_ones() as usize);
        }
    }
    None
}

/// Lane `k` of result `j` has the entry for `block[8 * k + j]` in its low 48 bits.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn entries(gear: &Gear, block: &[u8; 64]) -> [__m512i; 8] {
    let [a, b, c, d, e, f] = look_up(gear.planes(), by_columns::<8>(block));
    let (low, high) = (unpack([a, b, c, d]), unpack([e, f, e, f]));
    let mut entries = [a; 8];
    for index in 0..4 {
        entries[2 * index] = _mm512_unpacklo_epi32(low[index], high[index]);
        entries[2 * index + 1] = _mm512_unpackhi_epi32(low[index], high[index]);
    }
    entries
}
