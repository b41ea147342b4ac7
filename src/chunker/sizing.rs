//! The mean chunk size on random data, and the keys that give a wanted one.
//!
//! Only exactly rounded floating-point operations are used, so `avg=SIZE` picks the same keys
//! everywhere.

use std::ops::RangeInclusive;

use super::rule::{Borg, Bounds, FastCdc, HashKind, LARGEST_STORED, Rule};

pub(super) const FASTCDC_MIN: RangeInclusive<usize> = 64..=1 << 20;
pub(super) const FASTCDC_AVG: RangeInclusive<usize> = 256..=4 << 20;
pub(super) const FASTCDC_MAX: RangeInclusive<usize> = 1 << 10..=16 << 20;
pub(super) const BUP_BITS: RangeInclusive<u32> = 13..=21;
pub(super) const BORG_EXPONENTS: RangeInclusive<u32> = 6..=23;

/// The variance of the step that a moving sum takes on random bytes.
const SUM_STEP_VARIANCE: f64 = 10922.5;

impl Rule {
    pub fn mean_size(&self) -> f64 {
        match *self {
            Self::FastCdc(rule @ FastCdc { min, avg, max, .. }) => {
                let (strict, loose) = rule.masks();
                let (strict, loose) = (spacing(strict.count_ones()), spacing(loose.count_ones()));
                mean(strict, Bounds { min, max: avg })
                    + no_match(strict, avg - min) * wait(loose, max - avg)
            }
            Self::MinCdc { min, max, .. } => (min + max) as f64 / 2.0,
            Self::Bup { bits } => mean(
                spacing(bits),
                Bounds {
                    min: 1,
                    max: 4 << bits,
                },
            ),
            Self::Borg(Borg {
                min_exp,
                max_exp,
                mask_bits,
                window,
                ..
            }) => {
                let bounds = Bounds {
                    min: 1 << min_exp,
                    max: (1 << max_exp) - window,
                };
                let forced = no_match(spacing(mask_bits), bounds.max - bounds.min);
                mean(spacing(mask_bits), bounds) + forced * window as f64
            }
            Self::Restic {
                polynomial,
                bounds,
                bits,
            } => mean(spacing(bits.min(polynomial.ilog2())), bounds),
            Self::Rdc { horizon, .. } => (2 * horizon + 1) as f64,
            Self::Gear { mask, bounds } => mean(spacing(mask.count_ones()), bounds),
            Self::Rsyncable {
                modulus, bounds, ..
            } => mean(sum_spacing(modulus.into()), bounds),
            Self::Hashsplit {
                hash,
                window,
                mask,
                value,
                bounds,
            } => {
                let tested = mask & low_bits(width(hash, window));
                let spacing = spacing(tested.count_ones());
                match hash {
                    _ if value & !tested != 0 => bounds.max as f64,
                    HashKind::Sum => mean(sum_spacing(spacing), bounds),
                    _ => mean(spacing, bounds),
                }
            }
            Self::Fixed { size } => size as f64,
        }
    }
}

/// The mean distance between matches of so many bits.
fn spacing(bits: u32) -> f64 {
    (1u128 << bits) as f64
}

/// A moving sum must first drift near a multiple of the modulus, which lengthens the wait.
fn sum_spacing(modulus: f64) -> f64 {
    modulus + modulus * modulus / (6.0 * SUM_STEP_VARIANCE)
}

/// The chance that all of `tests` fail. `powi` is avoided because its rounding varies by platform.
fn no_match(spacing: f64, tests: usize) -> f64 {
    let miss = 1.0 - 1.0 / spacing;
    (0..usize::BITS).rev().fold(1.0, |chance, bit| {
        chance * chance * if tests >> bit & 1 == 1 { miss } else { 1.0 }
    })
}

/// The mean number of failures before a match, or before `tests` run out.
fn wait(spacing: f64, tests: usize) -> f64 {
    // Beyond this the chance of a miss rounds to one.
    let spacing = spacing.min(1e12);
    (spacing - 1.0) * (1.0 - no_match(spacing, tests))
}

fn mean(spacing: f64, Bounds { min, max }: Bounds) -> f64 {
    min as f64 + wait(spacing, max - min)
}

/// How far apart two sizes are, as a ratio less one.
fn distance(a: f64, b: usize) -> f64 {
    (a / b as f64).max(b as f64 / a) - 1.0
}

fn cheapest<T>(candidates: impl Iterator<Item = T>, cost: impl Fn(&T) -> f64) -> Option<T> {
    candidates.min_by(|a, b| cost(a).total_cmp(&cost(b)))
}

/// The least size in `range` at which the rising function `mean` reaches `target`, or else the
/// last.
fn solve(range: RangeInclusive<usize>, target: usize, mean: impl Fn(usize) -> f64) -> usize {
    let (mut low, mut high) = range.into_inner();
    while low < high {
        let middle = low.midpoint(high);
        if mean(middle) < target as f64 {
            low = middle + 1
        } else {
            high = middle
        }
    }
    low
}

fn clamp(size: usize, range: RangeInclusive<usize>) -> usize {
    size.clamp(*range.start(), *range.end())
}

/// FastCDC overshoots its own `avg`, so this lowers that key, keeping `min` near half of the
/// target.
pub(super) fn fastcdc(shape: FastCdc, target: usize) -> FastCdc {
    let max = clamp(target.saturating_mul(4), FASTCDC_MAX);
    let mean = |rule| Rule::FastCdc(rule).mean_size();
    let candidates = (16..=64).map(|step| {
        let avg = clamp((target / 64 * step).max(target / 4), FASTCDC_AVG) & !1;
        let with_min = |min| FastCdc {
            min,
            avg,
            max,
            ..shape
        };
        let mins = *FASTCDC_MIN.start()..=avg.min(*FASTCDC_MIN.end());
        with_min(solve(mins, target, |min| mean(with_min(min))) & !1)
    });
    let cost = |rule: &FastCdc| {
        distance(mean(*rule), target) + distance(2.0 * rule.min as f64, target).min(9.0) / 100.0
    };
    cheapest(candidates, cost).expect("there are candidates")
}

pub(super) fn bup(target: usize) -> Rule {
    cheapest(BUP_BITS.map(|bits| Rule::Bup { bits }), |rule| {
        distance(rule.mean_size(), target)
    })
    .expect("there are candidates")
}

/// Among exponents about as near the target, prefers borg's own proportions. Keeps `shape` if none
/// fit.
pub(super) fn borg(shape: Borg, target: usize) -> Borg {
    let (least, most) = BORG_EXPONENTS.into_inner();
    let candidates = BORG_EXPONENTS
        .flat_map(|mask_bits| {
            (least..=mask_bits).map(move |min_exp| Borg {
                min_exp,
                mask_bits,
                ..shape
            })
        })
        .flat_map(|borg| (borg.mask_bits..=most).map(move |max_exp| Borg { max_exp, ..borg }))
        .filter(|borg| (1 << borg.min_exp) + borg.window < 1 << borg.max_exp);
    let cost = |borg: &Borg| {
        let oddness = (borg.min_exp + 2).abs_diff(borg.mask_bits)
            + 3 * (borg.mask_bits + 2).saturating_sub(borg.max_exp)
            + borg.max_exp.saturating_sub(borg.mask_bits + 2);
        distance(Rule::Borg(*borg).mean_size(), target) + f64::from(oddness) / 100.0
    };
    cheapest(candidates, cost).unwrap_or(shape)
}

/// Mask bits and bounds for a hash with `most_bits` evenly spread bits.
pub(super) fn fair_hash(target: usize, least_min: usize, most_bits: u32) -> (u32, Bounds) {
    let bits = search_bits(target, least_min).min(most_bits);
    (bits, bounds_for(target, least_min, spacing(bits)))
}

/// As [`fair_hash`], for a moving sum.
pub(super) fn moving_sum(target: usize, least_min: usize, window: usize) -> (u32, Bounds) {
    let bits = search_bits(target, least_min).min(fair_bits(HashKind::Sum, window));
    (
        bits,
        bounds_for(target, least_min, sum_spacing(spacing(bits))),
    )
}

/// The widest mask that leaves at least a quarter of the target for `min`.
fn search_bits(target: usize, least_min: usize) -> u32 {
    target
        .saturating_sub(least_min.max(target / 4))
        .max(1)
        .ilog2()
}

fn bounds_for(target: usize, least_min: usize, spacing: f64) -> Bounds {
    let ceiling = if target <= LARGEST_STORED {
        LARGEST_STORED
    } else {
        1 << 30
    };
    let max = target.saturating_mul(8).min(ceiling).max(least_min);
    Bounds {
        min: solve(least_min..=max, target, |min| {
            mean(spacing, Bounds { min, max })
        }),
        max,
    }
}

/// How many bits a hash has.
fn width(hash: HashKind, window: usize) -> u32 {
    match hash {
        HashKind::Rrs1 | HashKind::Rollsum | HashKind::Buzhash { .. } | HashKind::H3 => 32,
        HashKind::Rabin { polynomial } => polynomial.ilog2(),
        HashKind::RabinKarp { modulus, .. } => (modulus - 1).ilog2() + 1,
        HashKind::Gear => 64,
        HashKind::Sum => (255 * window).ilog2() + 1,
    }
}

/// How many of its bits are evenly spread on random data.
pub(super) fn fair_bits(hash: HashKind, window: usize) -> u32 {
    // A sum of random bytes has a standard deviation of 74 times the root of their number.
    let of_sum = (128 * window.isqrt()).ilog2();
    match hash {
        HashKind::Sum => of_sum,
        // FastCDC stops here too, and so does the vector code.
        HashKind::Gear => 48,
        HashKind::Rrs1 | HashKind::Rollsum => RRS_LOW_BITS + of_sum.min(16),
        HashKind::RabinKarp { modulus, .. } => modulus.ilog2(),
        _ => width(hash, window),
    }
}

/// The top bit of the weighted sum of 64 bytes is lopsided.
const RRS_LOW_BITS: u32 = 15;

/// A mask of the hash's best `bits` bits.
pub(super) fn mask(hash: HashKind, window: usize, bits: u32) -> u64 {
    match hash {
        HashKind::Gear | HashKind::RabinKarp { .. } => {
            low_bits(bits).unbounded_shl(fair_bits(hash, window) - bits)
        }
        HashKind::Rrs1 | HashKind::Rollsum => {
            low_bits(bits.min(RRS_LOW_BITS)) | low_bits(bits.saturating_sub(RRS_LOW_BITS)) << 16
        }
        _ => low_bits(bits),
    }
}

pub(super) fn low_bits(bits: u32) -> u64 {
    !u64::MAX.unbounded_shl(bits)
}
