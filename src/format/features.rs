//! Resemblance features: two numbers that chunks with much in common probably share.
//!
//! Every eight-byte window is hashed. A feature is a hash of the bytes at the lowest window, or at
//! the highest. Edits elsewhere leave it alone, however they shift the content.

use crate::crypto::Keys;

/// Shorter chunks have too little to gain from a delta to be worth indexing.
const MIN_CHUNK: usize = 512;
const WINDOW: usize = 8;
/// How many bytes from the chosen window on make the feature.
const CONTEXT: usize = 32;
/// Windows are searched in runs that the compiler turns into vector instructions.
const RUN: usize = 2048;
const PART: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Features([[u8; 6]; 2]);

impl Features {
    pub const LENGTH: usize = 12;

    /// They are keyed like ids, since the cache holds them in the clear.
    pub fn of(keys: &Keys, chunk: &[u8]) -> Option<Self> {
        if chunk.len() < MIN_CHUNK {
            return None;
        }
        let feature = |start: usize| {
            let hash = keys.chunk_id(&chunk[start..start + CONTEXT]);
            std::array::from_fn(|index| hash.0[index])
        };
        Some(Self(
            extremes(&chunk[..chunk.len() - (CONTEXT - WINDOW)]).map(feature),
        ))
    }

    pub fn numbers(self) -> [i64; 2] {
        self.0.map(|bytes| {
            bytes
                .iter()
                .fold(0, |number, &byte| number << 8 | i64::from(byte))
        })
    }

    pub fn to_bytes(self) -> [u8; Self::LENGTH] {
        std::array::from_fn(|index| self.0[index / 6][index % 6])
    }

    pub fn from_bytes(bytes: [u8; Self::LENGTH]) -> Self {
        Self(std::array::from_fn(|half| {
            std::array::from_fn(|index| bytes[6 * half + index])
        }))
    }
}

/// Zeros, which unrelated chunks share, hash to the middle of the range and so are never chosen.
#[inline(always)]
fn mix(low: [u8; 4], high: [u8; 4]) -> i32 {
    i32::from_le_bytes(low)
        .wrapping_mul(0x2c1b_3c6d)
        .wrapping_add(i32::from_le_bytes(high).wrapping_mul(0x297a_2d39))
}

fn hashes(data: &[u8]) -> impl Iterator<Item = i32> {
    data.windows(WINDOW)
        .map(|w| mix([w[0], w[1], w[2], w[3]], [w[4], w[5], w[6], w[7]]))
}

/// The lowest and the highest hash of the windows in `run`.
#[inline(always)]
fn range(run: &[u8]) -> (i32, i32) {
    let (mut lowest, mut highest) = (i32::MAX, i32::MIN);
    for shift in 0..4 {
        let lows = run.get(shift..).unwrap_or_default().as_chunks().0;
        let highs = run.get(shift + 4..).unwrap_or_default().as_chunks().0;
        for (low, high) in lows.iter().zip(highs) {
            let hash = mix(*low, *high);
            (lowest, highest) = (lowest.min(hash), highest.max(hash));
        }
    }
    (lowest, highest)
}

/// Where the first lowest and the first highest window start.
#[inline(always)]
fn search(data: &[u8]) -> [usize; 2] {
    let run = |start: usize| &data[start..data.len().min(start + RUN + WINDOW - 1)];
    let (mut lowest, mut highest) = ((i32::MAX, 0), (i32::MIN, 0));
    for start in (0..data.len()).step_by(RUN) {
        let (low, high) = match data[start..].first_chunk::<{ RUN + WINDOW - 1 }>() {
            Some(full) => range(full),
            None => range(run(start)),
        };
        if low < lowest.0 {
            lowest = (low, start);
        }
        if high > highest.0 {
            highest = (high, start);
        }
    }
    [
        find(run(lowest.1), lowest.0) + lowest.1,
        find(run(highest.1), highest.0) + highest.1,
    ]
}

/// Where in `run` the first window with its lowest or its highest hash starts.
#[inline(always)]
fn find(run: &[u8], extreme: i32) -> usize {
    let mut start = 0;
    while let Some(part) = run[start..].first_chunk::<{ PART + WINDOW - 1 }>() {
        let (low, high) = range(part);
        if low == extreme || high == extreme {
            break;
        }
        start += PART;
    }
    start
        + hashes(&run[start..])
            .position(|hash| hash == extreme)
            .unwrap_or(0)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn search_avx2(data: &[u8]) -> [usize; 2] {
    search(data)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx512f")]
fn search_avx512(data: &[u8]) -> [usize; 2] {
    search(data)
}

fn extremes(data: &[u8]) -> [usize; 2] {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx512f") {
        // SAFETY: the processor has the feature that the function was compiled for.
        return unsafe { search_avx512(data) };
    } else if is_x86_feature_detected!("avx2") {
        // SAFETY: likewise.
        return unsafe { search_avx2(data) };
    }
    search(data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fast_search_agrees_with_the_plain_one() {
        #[cfg(target_arch = "x86_64")]
        if !is_x86_feature_detected!("avx512f") {
            crate::skip::skip(
                "AVX-512 for the fastest search",
                crate::skip::Remedy::OtherProcessor,
            );
        }
        let mut random = fastrand::Rng::with_seed(2);
        for _ in 0..200 {
            let (length, alphabet) = (random.usize(WINDOW..5000), random.u8(1..));
            let data: Vec<u8> = std::iter::repeat_with(|| random.u8(..alphabet))
                .take(length)
                .collect();
            let first = |extreme| {
                hashes(&data)
                    .position(|hash| Some(hash) == extreme)
                    .unwrap()
            };
            let plain = [first(hashes(&data).min()), first(hashes(&data).max())];
            assert_eq!((extremes(&data), search(&data)), (plain, plain));
        }
    }

    #[test]
    fn an_insertion_keeps_the_features_and_other_content_does_not_share_them() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut bytes = |length| {
            std::iter::repeat_with(|| random.u8(..))
                .take(length)
                .collect::<Vec<_>>()
        };
        let (original, other) = (bytes(30_000), bytes(30_000));
        let features = |chunk: &[u8]| Features::of(&Keys::plain(), chunk).unwrap();
        assert_eq!(
            features(&original),
            features(&[&original[..9], b"new", &original[9..]].concat())
        );
        assert_ne!(features(&original), features(&other));
        assert_eq!(
            Features::from_bytes(features(&other).to_bytes()),
            features(&other)
        );
    }
}
