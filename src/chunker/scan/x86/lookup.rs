//! Looks 64 bytes up in a table that is held in registers, several times faster than a gather.

use std::arch::x86_64::*;

use super::load::load512;
use crate::chunker::hash::Planes;

/// Byte `i` of result `p` is byte `p` of the entry for byte `i`.
#[inline]
#[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
pub(super) fn look_up<const N: usize>(table: &Planes<N>, bytes: __m512i) -> [__m512i; N] {
    let upper = _mm512_movepi8_mask(bytes);
    let mut planes = [bytes; N];
    for (plane, [a, b, c, d]) in planes.iter_mut().zip(&table.0) {
        // A permutation reaches half of the table, and passes the bytes of the other half through.
        *plane = _mm512_mask2_permutex2var_epi8(load512(c), *plane, upper, load512(d));
        *plane = _mm512_mask2_permutex2var_epi8(load512(a), *plane, !upper, load512(b));
    }
    planes
}

/// Reads each 16 bytes as rows of `ROW` and writes them by columns. Unpacking planes into entries
/// then leaves the entry for byte `ROW * k + j` in lane `k` of vector `j`.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn by_columns<const ROW: usize>(bytes: &[u8; 64]) -> __m512i {
    let order = const {
        let (mut order, mut index) = ([0; 64], 0);
        while index < 64 {
            order[index] = (index % (16 / ROW) * ROW + index % 16 / (16 / ROW)) as u8;
            index += 1;
        }
        order
    };
    _mm512_shuffle_epi8(load512(bytes), load512(&order))
}

/// Joins four planes into 32-bit entries.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
pub(super) fn unpack([a, b, c, d]: [__m512i; 4]) -> [__m512i; 4] {
    let (first_low, first_high) = (_mm512_unpacklo_epi8(a, b), _mm512_unpacklo_epi8(c, d));
    let (last_low, last_high) = (_mm512_unpackhi_epi8(a, b), _mm512_unpackhi_epi8(c, d));
    [
        _mm512_unpacklo_epi16(first_low, first_high),
        _mm512_unpackhi_epi16(first_low, first_high),
        _mm512_unpacklo_epi16(last_low, last_high),
        _mm512_unpackhi_epi16(last_low, last_high),
    ]
}
