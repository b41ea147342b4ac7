//! The search for the lowest score, in wide vectors.

use crate::chunker::scan::lowest::Score;
use crate::chunker::scan::tier::Tier;

/// [`Score::by_blocks`] compiled for the widest vectors of `tier`, if it has any.
pub(in crate::chunker::scan) fn find(tier: Tier, score: Score, data: &[u8]) -> Option<usize> {
    #[target_feature(enable = "avx512f,avx512bw,avx512vbmi")]
    fn avx512(score: Score, data: &[u8]) -> usize {
        score.by_blocks(data)
    }
    #[target_feature(enable = "avx2")]
    fn avx2(score: Score, data: &[u8]) -> usize {
        score.by_blocks(data)
    }
    // SAFETY: each call is made only with the proof of its instructions.
    unsafe {
        tier.avx512()
            .map(|_| avx512(score, data))
            .or_else(|| tier.avx2().map(|_| avx2(score, data)))
    }
}
