//! A late night costs about what an early one did, and so does reading it.

use std::collections::HashSet;

use backup::storage::Distance;

use super::{Nights, settings};
use crate::support::noise;

#[test]
fn the_nights_of_a_year_cost_a_few_times_the_second_and_chains_stay_short() {
    let mut nights = Nights::new(40_000);
    nights.snapshot();
    let mut costs = Vec::new();
    for _ in 0..6 {
        costs.extend(nights.pass(50));
        assert!((10..=16).contains(&nights.stats().longest_chain));
        // All but the last, so that the chains' bases outlive their snapshots.
        let last = nights.kept.len() - 1;
        nights.prune(100.0, |number| number == last || number % 20 == 7);
    }
    let mean = costs.iter().sum::<u64>() / costs.len() as u64;
    assert!(mean < 3 * costs[0], "{mean} against {}", costs[0]);
    nights.assert_all_come_back();
}

#[test]
fn a_large_edit_is_paid_for_once_wherever_in_a_run_it_comes() {
    for nights_before in 0..7 {
        let mut nights = Nights::new(40_000);
        nights.snapshot();
        nights.pass(nights_before);
        nights.edit(1000, 4000);
        let large = nights.snapshot().savings.after_deltas;
        let dearest = nights.pass(13).into_iter().max().unwrap();
        assert!(dearest < large / 3, "{nights_before}: {dearest} of {large}");
    }
}

#[test]
fn chains_that_fan_out_every_night_stay_within_what_a_reader_takes() {
    // With cuts at fixed places, an insertion gives every chunk two bases.
    let mut nights = Nights::with(40_000, &settings("fixed:size=4K"), Distance::Local, |_| {});
    nights.snapshot();
    for night in 0..25 {
        nights.content.splice(..0, noise(night, 300));
        let savings = nights.snapshot().savings;
        assert!(savings.after_deltas < savings.after_deduplication / 3);
    }
    let stats = nights.stats();
    let by_deltas = stats.savings.after_deduplication - stats.savings.after_deltas;
    assert!(stats.longest_chain >= 4);
    assert!((by_deltas / 2..by_deltas).contains(&stats.saved_by_chains));
    nights.assert_all_come_back();
}

#[test]
fn a_repository_for_the_first_release_gets_no_chains_even_from_a_prune() {
    let mut settings = settings("fastcdc:avg=8K");
    settings.compatible = true;
    let mut nights = Nights::with(40_000, &settings, Distance::Local, |_| {});
    nights.snapshot();
    nights.pass(8);
    assert_eq!(nights.stats().longest_chain, 1);
    nights.prune(0.0, |number| number > 1);
    assert_eq!(nights.stats().longest_chain, 1);
    nights.assert_all_come_back();
}

#[test]
fn a_restore_reads_each_block_of_a_long_chain_once() {
    let mut nights = Nights::new(600_000);
    nights.snapshot();
    nights.pass(17);
    let last = nights.snapshots().pop().unwrap();
    nights.world.restore(&last);
    nights.disk.traffic();
    let (target, _) = nights.world.restore(&last);
    let restored = std::fs::read(target.path().join(super::FILE)).unwrap();
    assert!(restored == nights.content);

    let mut reads = nights.disk.traffic().reads;
    reads.retain(|(name, _)| name.starts_with("packs/"));
    assert_eq!(HashSet::<_>::from_iter(&reads).len(), reads.len());
}
