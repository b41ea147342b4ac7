//! Rabin with AVX-512: the low 16 bits of 64 fingerprints at once.
//!
//! A step is `h' = h·t⁸ + new + old·c + q·P`, where `t⁵¹² = μ·P + c` and `q` is the next byte of
//! the quotient. Only `q` makes a step wait for the last. But the quotient is the input times `μ`,
//! a product that needs no earlier step, and given `q` the low bytes of `h'` are linear in a few
//! single bytes.

use std::arch::x86_64::*;

use super::drive::with_hints;
use super::load::load512;
use crate::chunker::hash::{Pattern, Rabin, Rolling};
use crate::chunker::scan::tier::Avx512;

/// With fewer mask bits in view, confirming the hints costs more than they save.
const LEAST_BITS: u32 = 10;

pub(in crate::chunker::scan) fn suits(rabin: &Rabin, pattern: Pattern) -> bool {
    rabin.window() == 64 && (pattern.mask as u16).count_ones() >= LEAST_BITS
}

pub(in crate::chunker::scan) fn find(
    _: Avx512,
    rabin: &Rabin,
    data: &[u8],
    pattern: Pattern,
) -> Option<usize> {
    // SAFETY: the first argument proves that the processor has these instructions.
    with_hints(rabin, data, pattern, |blocks| unsafe {
        hint(rabin, blocks, pattern)
    })
}

#[target_feature(enable = "avx512f,avx512bw,avx512vbmi,gfni,vpclmulqdq")]
fn hint(rabin: &Rabin, blocks: &[[u8; 64]], pattern: Pattern) -> Option<usize> {
    let division = rabin.division();
    let splat = |word: u64| _mm512_set1_epi64(word.cast_signed());
    let byte_of = |word: u64, byte: usize| _mm512_set1_epi8(word.to_le_bytes()[byte].cast_signed());
    let reversal =
        _mm512_broadcast_i32x4(_mm_set_epi64x(0x0809_0a0b_0c0d_0e0f, 0x0001_0203_0405_0607));
    let one_back = load512(&std::array::from_fn(|index| 63 + index as u8));
    let [mut old, mut old_words, mut old_spill, mut old_low] = [_mm512_setzero_si512(); 4];
    for (index, block) in blocks.iter().enumerate() {
        let new = load512(block);
        let words = _mm512_shuffle_epi8(new, reversal);
        let (upper, spill) = multiply(old_words, words, &division.quotient);
        let quotient = _mm512_xor_si512(upper, _mm512_alignr_epi64::<7>(spill, old_spill));
        let quotient = _mm512_shuffle_epi8(quotient, reversal);

        let added = |byte: usize| {
            _mm512_xor_si512(
                _mm512_gf2p8affine_epi64_epi8::<0>(old, splat(division.times_remainder[byte])),
                _mm512_gf2p8affine_epi64_epi8::<0>(
                    quotient,
                    splat(division.times_polynomial[byte]),
                ),
            )
        };
        let low = _mm512_xor_si512(added(0), new);
        let high = _mm512_xor_si512(added(1), _mm512_permutex2var_epi8(old_low, one_back, low));
        (old, old_words, old_spill, old_low) = (new, words, spill, low);

        let wrong = |bytes, byte| {
            _mm512_and_si512(
                _mm512_xor_si512(bytes, byte_of(pattern.value, byte)),
                byte_of(pattern.mask, byte),
            )
        };
        let wrong = _mm512_or_si512(wrong(low, 0), wrong(high, 1));
        let hits = _mm512_testn_epi8_mask(wrong, wrong);
        if hits != 0 && index > 0 {
            return Some(64 * index + hits.trailing_zeros() as usize);
        }
    }
    None
}

/// For each of `words`, the product of the eight words that end with it and the limbs of `factor`,
/// oldest and lowest first. Returns the upper halves and the lower ones, which spill into the next
/// word.
#[inline]
#[target_feature(enable = "avx512f,vpclmulqdq")]
fn multiply(old_words: __m512i, words: __m512i, factor: &[u64; 8]) -> (__m512i, __m512i) {
    let shifted = [
        old_words,
        _mm512_alignr_epi64::<2>(words, old_words),
        _mm512_alignr_epi64::<4>(words, old_words),
        _mm512_alignr_epi64::<6>(words, old_words),
        words,
    ];
    let (mut even, mut odd) = (_mm512_setzero_si512(), _mm512_setzero_si512());
    let add = |sum, a, b| _mm512_ternarylogic_epi64::<0x96>(sum, a, b);
    for pair in 0..4 {
        let limbs = _mm_set_epi64x(
            factor[2 * pair + 1].cast_signed(),
            factor[2 * pair].cast_signed(),
        );
        let (limbs, earlier, later) = (
            _mm512_broadcast_i32x4(limbs),
            shifted[pair],
            shifted[pair + 1],
        );
        even = add(
            even,
            _mm512_clmulepi64_epi128::<0x01>(earlier, limbs),
            _mm512_clmulepi64_epi128::<0x10>(later, limbs),
        );
        odd = add(
            odd,
            _mm512_clmulepi64_epi128::<0x00>(later, limbs),
            _mm512_clmulepi64_epi128::<0x11>(later, limbs),
        );
    }
    (
        _mm512_unpackhi_epi64(even, odd),
        _mm512_unpacklo_epi64(even, odd),
    )
}
