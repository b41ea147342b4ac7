//! rrs1 and the moving sum, as running sums across the lanes of a vector. Each 16-bit lane takes
//! two steps.

use super::drive::with_skips;
use crate::chunker::hash::{MovingSum, Pattern, Rrs};
use crate::chunker::scan::tier::Avx2;
use crate::chunker::scan::tier::Tier;

pub(in crate::chunker::scan) fn find_rrs(
    _: Avx2,
    tier: Tier,
    hash: &Rrs,
    data: &[u8],
    pattern: Pattern,
) -> Option<usize> {
    let skip = match (tier.avx512(), pattern.mask > 0xffff) {
        (Some(_), true) => avx512::skip_rrs::<true>,
        (Some(_), false) => avx512::skip_rrs::<false>,
        (None, true) => avx2::skip_rrs::<true>,
        (None, false) => avx2::skip_rrs::<false>,
    };
    // SAFETY: the function was chosen with the proof of its instructions.
    with_skips(hash, data, pattern, |state, data| unsafe {
        skip(hash, state, data, pattern)
    })
}

/// The mask has at most 16 bits.
pub(in crate::chunker::scan) fn find_sum(
    _: Avx2,
    tier: Tier,
    hash: &MovingSum,
    data: &[u8],
    pattern: Pattern,
) -> Option<usize> {
    let skip = if tier.avx512().is_some() {
        avx512::skip_sum
    } else {
        avx2::skip_sum
    };
    // SAFETY: the function was chosen with the proof of its instructions.
    with_skips(hash, data, pattern, |sum, data| unsafe {
        skip(hash, sum, data, pattern)
    })
}

/// The two loops, over the vector operations of the module that it is used in.
macro_rules! skips {
    ($features:literal, $add:ident, $sub:ident, $mul:ident) => {
        #[target_feature(enable = $features)]
        pub(super) fn skip_rrs<const TESTS_SUM: bool>(
            hash: &Rrs,
            (sum, weighted): (u32, u32),
            data: &[u8],
            pattern: Pattern,
        ) -> (usize, (u32, u32)) {
            let (size, offset) = (splat(hash.window() as u64), splat(hash.sum_offset().into()));
            let (mut sum, mut weighted) = (splat(sum.into()), splat(weighted.into()));
            let mut skipped = 0;
            for (old, new) in steps(data, hash.window()) {
                let (old, new) = (widen(old), widen(new));
                let (sums, next_sum) = running(sum, [$sub(new[0], old[0]), $sub(new[1], old[1])]);
                let change = |step: usize| $sub(sums[step], $mul(old[step], size));
                let (weighteds, next_weighted) = running(weighted, [change(0), change(1)]);
                let hits = |step: usize| {
                    let low = matches(weighteds[step], pattern, 0);
                    if TESTS_SUM {
                        low & matches($add(sums[step], offset), pattern, 16)
                    } else {
                        low
                    }
                };
                if hits(0) | hits(1) != 0 {
                    break;
                }
                (sum, weighted, skipped) = (next_sum, next_weighted, skipped + size_of_val(&sum));
            }
            (skipped, (first_lane(sum), first_lane(weighted)))
        }

        /// Only the low 16 bits of the sum that it returns are right.
        #[target_feature(enable = $features)]
        pub(super) fn skip_sum(
            hash: &MovingSum,
            sum: u32,
            data: &[u8],
            pattern: Pattern,
        ) -> (usize, u32) {
            let mut sum = splat(sum.into());
            let mut skipped = 0;
            for (old, new) in steps(data, hash.window()) {
                let (old, new) = (widen(old), widen(new));
                let (sums, next_sum) = running(sum, [$sub(new[0], old[0]), $sub(new[1], old[1])]);
                if matches(sums[0], pattern, 0) | matches(sums[1], pattern, 0) != 0 {
                    break;
                }
                (sum, skipped) = (next_sum, skipped + size_of_val(&sum));
            }
            (skipped, first_lane(sum))
        }
    };
}

mod avx2 {
    use std::arch::x86_64::*;

    use crate::chunker::hash::{MovingSum, Pattern, Rolling, Rrs};
    use crate::chunker::scan::x86::drive::steps;
    use crate::chunker::scan::x86::load::load256;

    skips!(
        "avx2",
        _mm256_add_epi16,
        _mm256_sub_epi16,
        _mm256_mullo_epi16
    );

    /// The totals after each lane's first and second change, and the last total in every lane.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn running(start: __m256i, [first, second]: [__m256i; 2]) -> ([__m256i; 2], __m256i) {
        let pairs = _mm256_add_epi16(first, second);
        let of2 = _mm256_add_epi16(pairs, _mm256_slli_epi64::<16>(pairs));
        let of4 = _mm256_add_epi16(of2, _mm256_slli_epi64::<32>(of2));
        let fourth_to_later =
            _mm256_setr_epi64x(-1, 0x0706_0706_0706_0706, -1, 0x0706_0706_0706_0706);
        let of8 = _mm256_add_epi16(of4, _mm256_shuffle_epi8(of4, fourth_to_later));
        let halves = _mm256_shuffle_epi8(of8, splat(0x0f0e));
        let other_half = _mm256_permute4x64_epi64::<0b01_00_11_10>(halves);
        let of16 = _mm256_add_epi16(
            of8,
            _mm256_blend_epi32::<0x0f>(other_half, _mm256_setzero_si256()),
        );
        let totals = _mm256_add_epi16(of16, start);
        let end = _mm256_add_epi16(start, _mm256_add_epi16(halves, other_half));
        ([_mm256_sub_epi16(totals, second), totals], end)
    }

    /// The first and the second byte of each pair.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn widen(bytes: &[u8; 32]) -> [__m256i; 2] {
        let pairs = load256(bytes);
        [
            _mm256_and_si256(pairs, splat(0xff)),
            _mm256_srli_epi16::<8>(pairs),
        ]
    }

    /// The lanes that match the 16 bits of the pattern from `bit` up.
    #[inline]
    #[target_feature(enable = "avx2")]
    fn matches(lanes: __m256i, pattern: Pattern, bit: u32) -> i32 {
        let masked = _mm256_and_si256(lanes, splat(pattern.mask >> bit));
        _mm256_movemask_epi8(_mm256_cmpeq_epi16(masked, splat(pattern.value >> bit)))
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn splat(number: u64) -> __m256i {
        _mm256_set1_epi16(number as i16)
    }

    #[inline]
    #[target_feature(enable = "avx2")]
    fn first_lane(lanes: __m256i) -> u32 {
        _mm256_cvtsi256_si32(lanes).cast_unsigned() & 0xffff
    }
}

/// The same operations on vectors twice as wide.
mod avx512 {
    use std::arch::x86_64::*;

    use crate::chunker::hash::{MovingSum, Pattern, Rolling, Rrs};
    use crate::chunker::scan::x86::drive::steps;
    use crate::chunker::scan::x86::load::load512;

    skips!(
        "avx512f,avx512bw",
        _mm512_add_epi16,
        _mm512_sub_epi16,
        _mm512_mullo_epi16
    );

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn running(start: __m512i, [first, second]: [__m512i; 2]) -> ([__m512i; 2], __m512i) {
        let zero = _mm512_setzero_si512();
        let pairs = _mm512_add_epi16(first, second);
        let of2 = _mm512_add_epi16(pairs, _mm512_slli_epi64::<16>(pairs));
        let of4 = _mm512_add_epi16(of2, _mm512_slli_epi64::<32>(of2));
        // Each group of four lanes holds its own total, and then those of the groups before it too.
        let own = _mm512_shuffle_epi8(
            of4,
            _mm512_broadcast_i32x4(_mm_set_epi64x(0x0f0e_0f0e_0f0e_0f0e, 0x0706_0706_0706_0706)),
        );
        let groups = _mm512_add_epi16(own, _mm512_alignr_epi64::<7>(own, zero));
        let groups = _mm512_add_epi16(groups, _mm512_alignr_epi64::<6>(groups, zero));
        let groups = _mm512_add_epi16(groups, _mm512_alignr_epi64::<4>(groups, zero));
        let totals = _mm512_add_epi16(groups, _mm512_add_epi16(_mm512_sub_epi16(of4, own), start));
        let end = _mm512_add_epi16(
            start,
            _mm512_permutexvar_epi64(_mm512_set1_epi64(7), groups),
        );
        ([_mm512_sub_epi16(totals, second), totals], end)
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn widen(bytes: &[u8; 64]) -> [__m512i; 2] {
        let pairs = load512(bytes);
        [
            _mm512_and_si512(pairs, splat(0xff)),
            _mm512_srli_epi16::<8>(pairs),
        ]
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn matches(lanes: __m512i, pattern: Pattern, bit: u32) -> u32 {
        _mm512_cmpeq_epi16_mask(
            _mm512_and_si512(lanes, splat(pattern.mask >> bit)),
            splat(pattern.value >> bit),
        )
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw")]
    fn splat(number: u64) -> __m512i {
        _mm512_set1_epi16(number as i16)
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn first_lane(lanes: __m512i) -> u32 {
        _mm512_cvtsi512_si32(lanes).cast_unsigned() & 0xffff
    }
}
