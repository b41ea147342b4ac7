//! Every tier must cut where the plain loops do.

use fastrand::Rng;

use super::*;
use crate::chunker::sizing::low_bits;

/// Stretches of random bytes, few symbols, runs and short periods.
fn sample(random: &mut Rng, longest: usize) -> Vec<u8> {
    let length = random.usize(..=longest) >> random.choice([0, 0, 0, 4, 8]).unwrap();
    let mut data = Vec::new();
    while data.len() < length {
        let mut part = vec![0; random.usize(1..=length)];
        random.fill(&mut part);
        match random.u8(..8) {
            0 => part.fill(0),
            1 => part.iter_mut().for_each(|byte| *byte &= 0x81),
            2 => {
                let period = random.usize(1..70);
                (period..part.len()).for_each(|index| part[index] = part[index - period]);
            }
            _ => {}
        }
        data.append(&mut part);
    }
    data.truncate(length);
    data
}

/// A mask within `width` bits. Its value is zero, or that of some window, so that wide masks match
/// too.
fn pattern<H: Rolling>(random: &mut Rng, hash: &H, data: &[u8], width: u32) -> Pattern {
    let mask = match random.u8(..3) {
        0 => low_bits(random.u32(..=width)),
        1 => low_bits(random.u32(8..14)) | 1 << random.u32(..width) | 1 << random.u32(..width),
        _ => (0..random.u32(6..22)).fold(0, |mask, _| mask | 1 << random.u32(..width)),
    };
    let window = data[random.usize(..=data.len())..].get(..hash.window());
    match window {
        Some(window) if random.bool() => Pattern {
            mask,
            value: hash.value(hash.absorb(window)) & mask,
        },
        _ => Pattern::zeros(mask),
    }
}

fn tiers_agree<H: Scan>(width: u32, make: impl Fn(&mut Rng, usize) -> H) {
    let mut random = Rng::with_seed(width.into());
    let mut matches = 0;
    for case in 0..500 {
        let any = random.usize(1..200);
        let window = random.choice([any, any, 64, 64, 4095]).unwrap();
        let hash = make(&mut random, window);
        let data = sample(&mut random, if case % 10 == 0 { 400_000 } else { 40_000 });
        let pattern = pattern(&mut random, &hash, &data, width);
        let expected = plain(&hash, &data, pattern);
        // Cutting the data at the match, and just before it, puts the match on every kind of edge.
        let end = expected.unwrap_or(data.len().max(1));
        for tier in Tier::to_test().skip(1) {
            let found = |data| find(&hash, data, pattern, tier);
            assert_eq!(found(&data), expected, "case {case}, {tier:?}");
            assert_eq!(
                found(&data[..end.min(data.len())]),
                expected,
                "case {case}, {tier:?}"
            );
            assert_eq!(found(&data[..end - 1]), None, "case {case}, {tier:?}");
        }
        matches += usize::from(expected.is_some_and(|end| end > window + 64));
    }
    assert!(
        matches > 50,
        "only {matches} cases got past the first block"
    );
}

#[test]
fn tiers_agree_on_gear() {
    tiers_agree(48, |random, _| Gear::new(random.u64(..), 48));
    tiers_agree(64, |_, _| Gear::new(0, 64));
    tiers_agree(64, |_, window| ShortGear::new(window % 63 + 1));
}

#[test]
fn tiers_agree_on_rotating_hashes() {
    tiers_agree(34, |random, window| Buzhash::new(random.u32(..), window));
    tiers_agree(32, |_, window| H3::new(window));
}

#[test]
fn tiers_agree_on_sums() {
    tiers_agree(34, |_, window| Rrs::rrs1(window));
    tiers_agree(16, |_, window| Rrs::rollsum(window));
    tiers_agree(18, |_, window| MovingSum {
        window,
        modulus: None,
    });
}

#[test]
fn tiers_agree_on_polynomial_hashes() {
    tiers_agree(53, |random, window| {
        Rabin::new(random.u64(1 << 53..1 << 54), window)
    });
    tiers_agree(24, |random, window| {
        Rabin::new(random.u64(1 << 53..1 << 54) >> random.u32(..46), window)
    });
    tiers_agree(32, |random, window| {
        RabinKarp::new(random.u64(1..), random.u128(2..1 << 33), 1, window)
    });
}

#[test]
fn tiers_agree_on_data_that_always_passes_the_gear_filter() {
    // With this seed a run of zeros hashes to minus 2^40.
    let gear = Gear::new(crate::chunker::tables::GEAR[0] ^ 1 << 40, 48);
    let pattern = Pattern::zeros(1 << 47 | 0x3ff << 12);
    for zeros in (0..3000).step_by(7) {
        let mut data = vec![0; 30_000];
        Rng::with_seed(zeros as u64).fill(&mut data[zeros..]);
        let expected = plain(&gear, &data, pattern);
        assert!(expected > Some(zeros));
        for tier in Tier::to_test() {
            assert_eq!(
                find(&gear, &data, pattern, tier),
                expected,
                "{zeros} zeros, {tier:?}"
            );
        }
    }
}

#[test]
fn tiers_agree_on_the_lowest_score() {
    let mut random = Rng::with_seed(4);
    for case in 0..2000 {
        let (score, data) = (
            Score::new(random.u64(..)),
            [sample(&mut random, 9000), vec![7; 4]].concat(),
        );
        let expected = score.lowest(&data, Tier::PLAIN);
        for tier in Tier::to_test().skip(1) {
            assert_eq!(score.lowest(&data, tier), expected, "case {case}, {tier:?}");
        }
    }
}
