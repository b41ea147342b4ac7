//! Buzhash with AVX-512: 64 steps at once, as a running XOR across the lanes of a vector.

use std::arch::x86_64::*;

use super::drive::{steps, with_skips};
use super::lookup::{by_columns, look_up, unpack};
use crate::chunker::hash::{Buzhash, Pattern, Rolling};
use crate::chunker::scan::tier::Avx512;

pub(in crate::chunker::scan) fn find(
    _: Avx512,
    hash: &Buzhash,
    data: &[u8],
    pattern: Pattern,
) -> Option<usize> {
    // SAFETY: the first argument proves that the processor has these instructions.
    with_skips(hash, data, pattern, |state, data| unsafe {
        skip(hash, state, data, pattern)
    })
}

#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
fn skip(hash: &Buzhash, state: u32, data: &[u8], pattern: Pattern) -> (usize, u32) {
    let (mask, value) = (
        _mm512_set1_epi32(pattern.mask as i32),
        _mm512_set1_epi32(pattern.value as i32),
    );
    let lane_ages = _mm512_setr_epi32(4, 8, 12, 16, 20, 24, 28, 0, 4, 8, 12, 16, 20, 24, 28, 0);
    let leave_rotation = _mm512_set1_epi32(hash.window() as i32);
    let zero = _mm512_setzero_si512();
    let push = |hash, change| _mm512_xor_si512(_mm512_rol_epi32::<1>(hash), change);
    let entries = |bytes| unpack(look_up(hash.planes(), by_columns::<4>(bytes)));
    let mut state = _mm512_set1_epi32(state.cast_signed());
    let mut skipped = 0;
    for (old, new) in steps(data, hash.window()) {
        let (old, new) = (entries(old), entries(new));
        let change = |place: usize| {
            _mm512_xor_si512(new[place], _mm512_rolv_epi32(old[place], leave_rotation))
        };
        let (a, b, c, d) = (change(0), change(1), change(2), change(3));

        // Each lane joins its own 4 steps, and then doubles its reach four times.
        let of4 = push(push(push(a, b), c), d);
        let of8 = _mm512_xor_si512(
            of4,
            _mm512_rol_epi32::<4>(_mm512_alignr_epi32::<15>(of4, zero)),
        );
        let of16 = _mm512_xor_si512(
            of8,
            _mm512_rol_epi32::<8>(_mm512_alignr_epi32::<14>(of8, zero)),
        );
        let of32 = _mm512_xor_si512(
            of16,
            _mm512_rol_epi32::<16>(_mm512_alignr_epi32::<12>(of16, zero)),
        );
        let of64 = _mm512_xor_si512(of32, _mm512_alignr_epi32::<8>(of32, zero));
        let fourth = _mm512_xor_si512(of64, _mm512_rolv_epi32(state, lane_ages));
        let first = push(_mm512_alignr_epi32::<15>(fourth, state), a);
        let second = push(first, b);
        let third = push(second, c);

        let miss = |hash| _mm512_xor_si512(_mm512_and_si512(hash, mask), value);
        let least = _mm512_min_epu32(
            _mm512_min_epu32(miss(first), miss(second)),
            _mm512_min_epu32(miss(third), miss(fourth)),
        );
        if _mm512_testn_epi32_mask(least, least) != 0 {
            break;
        }
        // 64 steps rotate the state right round.
        state = _mm512_xor_si512(state, _mm512_permutexvar_epi32(_mm512_set1_epi32(15), of64));
        skipped += 64;
    }
    (skipped, _mm512_cvtsi512_si32(state).cast_unsigned())
}
