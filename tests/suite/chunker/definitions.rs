//! The chunkers against their definitions, computed the slow way, and against the `fastcdc` crate.

use backup::Chunker;
use fastcdc::{v2016, v2020};
use fastrand::Rng;

use super::input::{lengths, lengths_by_reads, random};

/// Random bytes with a run, a short period and a stretch of few symbols in between.
fn mixed(seed: u64, part: usize) -> Vec<u8> {
    let few: Vec<_> = random(seed + 1, part).iter().map(|byte| byte & 3).collect();
    let period = random(seed + 2, 7).repeat(part / 7);
    [
        random(seed, part),
        vec![0; part],
        few,
        period,
        random(seed + 3, part + seed as usize % 2),
    ]
    .concat()
}

/// Applies `next_length`, which takes a chunk's offset and the bytes left, until the data is used
/// up.
fn expect(spec: &str, data: &[u8], next_length: impl Fn(usize, usize) -> usize) {
    let (mut expected, mut start) = (Vec::new(), 0);
    while start < data.len() {
        expected.push(next_length(start, data.len() - start));
        start += expected.last().unwrap();
    }
    let chunker: Chunker = spec.parse().unwrap();
    assert_eq!(lengths(&chunker, data), expected, "{spec}");
    assert_eq!(lengths_by_reads(&chunker, data, 9), expected, "{spec}");
}

/// The bytes of a window with their ages, the newest being 0.
fn by_age(window: &[u8]) -> impl Iterator<Item = (u32, u64)> {
    (0..).zip(window.iter().rev().map(|&byte| u64::from(byte)))
}

fn sum(window: &[u8]) -> u64 {
    by_age(window).map(|(_, byte)| byte).sum()
}

fn rrs1(window: &[u8]) -> u64 {
    let weighted: u64 = by_age(window)
        .map(|(age, byte)| u64::from(age + 1) * (byte + 31))
        .sum();
    ((sum(window) + 31 * window.len() as u64) % 65536) << 16 | (weighted % 65536)
}

fn rabin(window: &[u8], polynomial: u64) -> u64 {
    let bits = window
        .iter()
        .flat_map(|byte| (0..8).rev().map(move |bit| u64::from(byte >> bit & 1)));
    bits.fold(0, |rest, bit| {
        (rest << 1 | bit).min((rest << 1 | bit) ^ polynomial)
    })
}

fn rabin_karp(window: &[u8], base: u128, modulus: u128, init: u128) -> u64 {
    window.iter().fold(init, |hash, &byte| {
        (hash * base + u128::from(byte)) % modulus
    }) as u64
}

fn gear(window: &[u8]) -> u64 {
    let table = v2020::get_gear_with_seed(0).0;
    window.iter().fold(0, |hash: u64, &byte| {
        (hash << 1).wrapping_add(table[usize::from(byte)])
    })
}

#[test]
fn hashsplit_follows_its_definition() {
    type Hash = fn(&[u8]) -> u64;
    let hashes: [(&str, Hash); 8] = [
        ("rrs1", rrs1),
        ("sum", sum),
        ("gear", gear),
        ("rabin", |window| rabin(window, 0x3d_a335_8b4d_c173)),
        ("rabin,polynomial=0x11b", |window| rabin(window, 0x11b)),
        ("rabinkarp", |window| {
            rabin_karp(window, 0x0810_4225, 1 << 32, 1)
        }),
        ("rabinkarp,base=257,modulus=1000000007,init=5", |window| {
            rabin_karp(window, 257, 1_000_000_007, 5)
        }),
        (
            "rabinkarp,base=0xfffffffffffffff1,modulus=0x10000000000000000,init=0",
            |window| rabin_karp(window, 0xffff_ffff_ffff_fff1, 1 << 64, 0),
        ),
    ];
    let data = mixed(1, 2000);
    let patterns = [
        (0x7f, 0),
        (0x3_001f, 0x1_0009),
        (0xfc << 56, 0),
        (0xf, 0x10),
    ];
    for ((name, hash), window) in hashes
        .iter()
        .flat_map(|hash| [1, 17, 64, 100].map(|window| (hash, window)))
    {
        let values: Vec<_> = data.windows(window).map(hash).collect();
        for (mask, value) in patterns {
            let (min, max) = (window + window % 3, 700);
            let spec = format!(
                "hashsplit:hash={name},window={window},mask={mask},value={value},min={min},max={max}"
            );
            expect(&spec, &data, |start, left| {
                let matches = |length: &usize| values[start + length - window] & mask == value;
                (min..=left.min(max)).find(matches).unwrap_or(left.min(max))
            });
        }
    }
}

#[test]
fn gear_and_rsyncable_see_past_the_last_cut() {
    let data = mixed(2, 3000);
    for (min, max) in [(1, 100_000), (1, 20), (30, 90), (64, 500), (200, 300)] {
        let first_match = |left: usize, matches: &dyn Fn(usize) -> bool| {
            (min..=left.min(max))
                .find(|&length| matches(length))
                .unwrap_or(left.min(max))
        };
        expect(
            &format!("gear:mask=0xf800000000000000,min={min},max={max}"),
            &data,
            |start, left| {
                first_match(left, &|length| {
                    gear(&data[(start + length).saturating_sub(64)..start + length]) >> 59 == 0
                })
            },
        );
        for modulus in [1, 64, 100] {
            expect(
                &format!("rsyncable:window=200,modulus={modulus},min={min},max={max}"),
                &data,
                |start, left| {
                    first_match(left, &|length| {
                        start + length > 200
                            && sum(&data[start + length - 200..][..200]).is_multiple_of(modulus)
                    })
                },
            );
        }
    }
}

/// Read from the source, as no dependency has it.
fn h3_table() -> Vec<u32> {
    let source = include_str!("../../../src/chunker/tables.rs")
        .split("static H3")
        .nth(1)
        .unwrap();
    source
        .split("0x")
        .skip(1)
        .map(|entry| u32::from_str_radix(&entry[..8], 16).unwrap())
        .collect()
}

#[test]
fn rdc_cuts_at_strict_peaks_and_at_its_maximum() {
    let table = h3_table();
    let data = [mixed(3, 80_000), vec![9; 65_000], random(4, 900)].concat();
    for (window, rotation, horizon) in [(48, 2, 1024), (2, 16, 128), (95, 0, 128), (96, 1, 16383)] {
        let hashes: Vec<u32> = (1..=data.len())
            .map(|end| {
                let terms = by_age(&data[end.saturating_sub(window)..end]);
                terms.fold(0, |hash, (age, byte)| {
                    hash ^ (table[byte as usize] ^ table[0]).rotate_left((age + 1) * rotation)
                })
            })
            .collect();
        let is_peak = |at: usize| {
            let beats = |other: usize| hashes.get(other).is_none_or(|&hash| hash < hashes[at]);
            at > horizon
                && (1..=horizon).all(|distance| beats(at - distance) && beats(at + distance))
        };
        expect(
            &format!("rdc:window={window},horizon={horizon}"),
            &data,
            |start, left| {
                (1..left.min(65535))
                    .find(|length| is_peak(start + length))
                    .unwrap_or(left.min(65535))
            },
        );
    }
}

#[test]
fn mincdc_cuts_after_the_first_lowest_word() {
    let data = mixed(5, 20_000);
    for (min, max) in [(4, 4), (4, 64), (1000, 3000), (5001, 9000)] {
        expect(
            &format!("mincdc:min={min},max={max}"),
            &data,
            |start, left| {
                let score = |length: &usize| {
                    let word =
                        u32::from_le_bytes(data[start + length - 4..][..4].try_into().unwrap());
                    word.wrapping_mul(0x9e37_79b9).wrapping_add(0x7f4a_7c15)
                };
                (min..=left.min(max)).min_by_key(score).unwrap_or(left)
            },
        );
    }
}

#[test]
fn fastcdc_cuts_as_the_crate_does() {
    let mut random = Rng::with_seed(6);
    for case in 0..120 {
        let avg = 2 * random.usize(128..3000);
        let (min, max) = (
            2 * random.usize(32..=avg / 2),
            2 * random.usize(512.max(avg / 2)..4 * avg),
        );
        let (level, seed) = (case % 4, random.u64(..));
        let data = mixed(case as u64 / 4, random.usize(..8000));

        let new = [
            v2020::Normalization::Level0,
            v2020::Normalization::Level1,
            v2020::Normalization::Level2,
            v2020::Normalization::Level3,
        ];
        let chunks = v2020::FastCDC::with_level_and_seed(&data, min, avg, max, new[level], seed);
        let spec = format!("fastcdc:min={min},avg={avg},max={max},level={level},seed={seed}");
        expect(&spec, &data, |start, left| {
            chunks.cut(start, left).1 - start
        });

        let old = [
            v2016::Normalization::Level0,
            v2016::Normalization::Level1,
            v2016::Normalization::Level2,
            v2016::Normalization::Level3,
        ];
        let (min, avg, max) = (min + 1, avg + 1, max + 1);
        let chunks = v2016::FastCDC::with_level(&data, min, avg, max, old[level]);
        let spec = format!("fastcdc-2016:min={min},avg={avg},max={max},level={level}");
        expect(&spec, &data, |start, left| {
            chunks.cut(start, left).1 - start
        });
    }
}
