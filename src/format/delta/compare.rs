//! Measures of how far two runs of bytes agree.

/// A comparison gives up once it has fallen this far behind its best score.
const MOST_BEHIND: isize = 16;
/// Or once its best score lies this many bytes back.
const LONGEST_STALL: usize = 256;

pub(super) fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let mut equal = 0;
    for (a, b) in a.as_chunks().0.iter().zip(b.as_chunks().0) {
        let differences = u128::from_le_bytes(*a) ^ u128::from_le_bytes(*b);
        if differences != 0 {
            return equal + differences.trailing_zeros() as usize / 8;
        }
        equal += size_of::<u128>();
    }
    let rest = a[equal..].iter().zip(&b[equal..]);
    equal + rest.take_while(|(a, b)| a == b).count()
}

pub(super) fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    let pairs = a.iter().rev().zip(b.iter().rev());
    pairs.take_while(|(a, b)| a == b).count()
}

/// How many of the `wanted` bytes `offered` has wrong, or lacks.
pub(super) fn count_differences(wanted: &[u8], offered: &[u8]) -> usize {
    wanted.len() - wanted.iter().zip(offered).filter(|(a, b)| a == b).count()
}

/// How far from their start more bytes are equal than not.
pub(super) fn similar_prefix(a: &[u8], b: &[u8]) -> usize {
    best_length(a.iter().zip(b).map(|(a, b)| score(*a, *b)))
}

/// What it is worth to copy `offered` for `wanted`.
pub(super) fn score(wanted: u8, offered: u8) -> isize {
    if wanted == offered { 1 } else { -1 }
}

/// How many scores, from the first on, have the highest sum.
pub(super) fn best_length(scores: impl Iterator<Item = isize>) -> usize {
    let (mut sum, mut best, mut length) = (0, 0, 0);
    for (index, score) in scores.enumerate() {
        sum += score;
        if sum > best {
            best = sum;
            length = index + 1;
        } else if sum < best - MOST_BEHIND || index > length + LONGEST_STALL {
            break;
        }
    }
    length
}
