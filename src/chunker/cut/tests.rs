//! What a cutter promises to the store, beyond where it cuts.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;

use super::*;
use crate::chunker::Chunker;

const SPECS: &[&str] = &[
    "fastcdc:avg=1K",
    "fastcdc-2016:min=65,avg=257,max=1025",
    "mincdc:avg=1K",
    "bup",
    "borg:min_exp=6,mask_bits=9,max_exp=12,window=1023",
    "borg:min_exp=8,mask_bits=10,max_exp=12,window=31",
    "restic:avg=2K",
    "rdc:horizon=16384",
    "rdc:horizon=128",
    "gear:mask=0x1f0,min=1,max=1K",
    "rsyncable:window=512,modulus=256,min=1,max=1K",
    "hashsplit:hash=h3,avg=1K",
    "fixed:size=1000",
];

/// Offers `step` more bytes whenever the cutter asks, and returns the lengths and the most that it
/// needed.
fn feed(cutter: &mut Cutter, data: &[u8], step: usize) -> (Vec<usize>, usize) {
    let (mut lengths, mut start, mut end, mut most_refused) = (Vec::new(), 0, 0, 0);
    while start < data.len() {
        if let Some(length) = cutter.cut(&data[start..end], end == data.len()) {
            lengths.push(length);
            start += length;
        } else {
            assert!(end < data.len(), "no cut at the end of the input");
            most_refused = most_refused.max(end - start);
            end = data.len().min(end + step);
        }
    }
    (lengths, most_refused + 1)
}

fn noise_and_zeros() -> Vec<u8> {
    let mut data = vec![0; 250_000];
    Rng::with_seed(1).fill(&mut data[..70_000]);
    Rng::with_seed(2).fill(&mut data[230_000..]);
    data
}

#[test]
fn every_tier_cuts_alike_from_at_most_twice_the_largest_chunk() {
    let data = noise_and_zeros();
    for spec in SPECS {
        let chunker: Chunker = spec.parse().unwrap();
        let (expected, needed) = feed(&mut chunker.cutter_for(Tier::PLAIN), &data, 1);
        assert!(
            needed <= 2 * chunker.max_size(),
            "{spec} needed {needed} bytes"
        );
        for (tier, step) in Tier::to_test().flat_map(|tier| [(tier, 777), (tier, data.len())]) {
            assert_eq!(
                feed(&mut chunker.cutter_for(tier), &data, step).0,
                expected,
                "{spec}, {tier:?}"
            );
        }
    }
}

#[test]
fn a_reset_forgets_an_abandoned_stream() {
    let data = noise_and_zeros();
    for spec in SPECS {
        let mut cutter = spec.parse::<Chunker>().unwrap().cutter();
        let expected = feed(&mut cutter, &data, 5000).0;
        for abandoned in [
            &data[9..40],
            &data[9..700],
            &data[9..90_000],
            &data[80_000..80_900],
        ] {
            cutter.reset();
            let mut rest = abandoned;
            while let Some(length) = cutter.cut(rest, false) {
                rest = &rest[length..];
            }
            cutter.reset();
            assert_eq!(feed(&mut cutter, &data, 5000).0, expected, "{spec}");
        }
    }
}

/// A moving sum that counts its steps.
struct Counted(MovingSum, Arc<AtomicUsize>);

impl crate::chunker::hash::Rolling for Counted {
    type State = u32;

    fn window(&self) -> usize {
        self.0.window
    }

    fn start(&self) -> u32 {
        0
    }

    fn roll(&self, sum: u32, old: u8, new: u8) -> u32 {
        self.1.fetch_add(1, Relaxed);
        self.0.roll(sum, old, new)
    }

    fn value(&self, sum: u32) -> u64 {
        sum.into()
    }
}

impl Scan for Counted {}

#[test]
fn work_is_linear_whatever_the_data_and_the_reads() {
    let rare_gaps = [vec![1; 70], vec![0; 64]].concat().repeat(1500);
    for data in [
        vec![0; 200_000],
        vec![1; 200_000],
        rare_gaps,
        noise_and_zeros(),
    ] {
        for (window, min, step) in [
            (4096, 1, 1),
            (4096, 1, usize::MAX / 2),
            (4096, 4096, 1),
            (64, 64, 1 << 20),
        ] {
            let steps = Arc::new(AtomicUsize::new(0));
            let hash = Counted(
                MovingSum {
                    window,
                    modulus: None,
                },
                steps.clone(),
            );
            let (pattern, bounds) = (Pattern::zeros(u64::MAX), Bounds { min, max: 1 << 20 });
            let splitter = Splitter::new(
                hash,
                pattern,
                bounds,
                Memory::Stream { first_cut: 1 },
                Tier::best(),
            );
            feed(&mut Cutter(Box::new(splitter)), &data, step);
            assert!(
                steps.load(Relaxed) <= 5 * data.len(),
                "{steps:?} steps for {window}, {min}, {step}"
            );
        }
    }
}
