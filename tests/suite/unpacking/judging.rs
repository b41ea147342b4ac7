//! `auto` gives up where unwrapping does not pay, and keeps to its budget.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use super::{assert_below, store, store_with, world};
use crate::support::compressed::{gzip, revised, table};
use crate::support::noise;

#[test]
fn a_file_that_never_pays_is_tried_ever_more_rarely_and_recovers_once_it_does() {
    let world = world();
    let mut text = Vec::new();
    let mut tried = Vec::new();
    for night in 0..7 {
        text = table(night, 60_000);
        if store(&world, &gzip(&text)).unwrapped > 0 {
            tried.push(night);
        }
    }
    assert_eq!(tried, [1, 2, 3]);
    for night in 7..11 {
        text = revised(&text, night);
        let savings = store(&world, &gzip(&text));
        assert_eq!(savings.unwrapped > 0, night >= 8, "{night}");
        if night >= 9 {
            assert_below(savings, savings.bytes as usize / 4);
        }
    }
}

#[test]
fn a_large_file_that_does_not_pay_is_given_up_on_the_way() {
    let world = world();
    let night = |seed| store(&world, &gzip(&table(seed, 1_600_000)));
    night(0);
    night(1);
    let savings = night(2);
    assert!(
        (1..savings.bytes / 4 * 3).contains(&savings.unwrapped),
        "{savings:?}"
    );
}

#[test]
fn the_budget_is_kept_and_mentioned_only_if_it_cost_something() {
    let (world, text) = (world(), table(1, 900_000));
    let warnings = || world.listener.warnings.lock().unwrap().clone();
    let within_budget = || store_with(&world, |options| options.unpack_budget = Some(300_000));
    world.write("file", gzip(&text));
    within_budget();
    assert!(warnings().is_empty());

    world.write("file", gzip(&revised(&text, 1)));
    let savings = within_budget();
    let unwrapped = savings.bytes / 4..savings.bytes / 2;
    assert!(unwrapped.contains(&savings.unwrapped), "{savings:?}");
    assert_eq!(warnings().len(), 1);
    assert!(
        warnings()[0].contains("were stored whole"),
        "{:?}",
        warnings()
    );
}

#[test]
fn a_long_log_that_only_grows_is_soon_left_alone() {
    let world = world();
    // Stored blocks make it long at little cost.
    let mut start = GzEncoder::new(Vec::new(), Compression::none());
    start.write_all(&noise(1, 24 << 20)).unwrap();
    let mut log = start.finish().unwrap();
    let mut tried = Vec::new();
    for night in 0..5 {
        log.extend(gzip(&table(night, 100_000)));
        world.write("log.gz", &log);
        if world.snapshot().savings.unwrapped > 0 {
            tried.push(night);
        }
    }
    assert_eq!(tried, [1, 2, 3]);
}
