//! A gzip file that changes costs what changed in its text, from its third version on.

use std::io::Cursor;

use backup::{ImportOptions, Savings, SnapshotOptions, StreamSource};

use super::{always, assert_below, never, settings, store, store_with, world, world_with};
use crate::archive::handmade::Archive;
use crate::cli::sandbox::Sandbox;
use crate::support::World;
use crate::support::compressed::{gzip, revised, table};

/// Stores three versions of a text, which `compress` makes a file of.
#[track_caller]
fn assert_pays(
    length: usize,
    compress: impl Fn(&[u8]) -> Vec<u8>,
    mut store: impl FnMut(usize, &[u8]) -> Savings,
) {
    let mut text = table(1, length);
    let size = compress(&text).len();
    assert_eq!(store(0, &compress(&text)).unwrapped, 0);
    for night in 1..3 {
        text = revised(&text, night as u64);
        let savings = store(night, &compress(&text));
        assert!(savings.unwrapped as usize > size / 10 * 8, "{savings:?}");
        if night == 2 {
            assert_below(savings, size / 8);
        }
    }
}

#[test]
fn a_small_file_and_a_large_one_pay_from_their_third_version() {
    for length in [200_000, 900_000] {
        let world = world();
        assert_pays(length, gzip, |_, file| store(&world, file));
        world.assert_sound();
    }
}

#[test]
fn a_file_of_several_members_with_named_headers_pays() {
    let compress = |text: &[u8]| {
        let member = |text| {
            let mut member = gzip(text);
            // An extra field, a name, a comment and a checksum.
            member[3] = 0b11110;
            let fields = [&[0, 8][..], &[1; 2048], b"name\0comment\0\x12\x34"].concat();
            member.splice(10..10, fields);
            member
        };
        let (start, rest) = text.split_at(text.len() / 3);
        [member(start), member(b""), member(rest), vec![0; 100]].concat()
    };
    let world = world();
    assert_pays(600_000, compress, |_, file| store(&world, file));
}

#[test]
fn a_dated_dump_pays_whether_or_not_the_older_ones_stay() {
    for stays in [false, true] {
        let world = world();
        world.write("other", "so that the dump is not the only file");
        let name = |night| format!("dump-2026-01-{night:02}.sql.gz");
        assert_pays(400_000, gzip, |night, file| {
            if night > 0 && !stays {
                std::fs::remove_file(world.source.join(name(night - 1))).unwrap();
            }
            world.write(name(night), file);
            store_with(&world, |_| {})
        });
    }
}

fn store_stream(world: &World, file: &[u8]) -> Savings {
    let mut options = SnapshotOptions::default();
    let stream = StreamSource::new("dump.gz", Cursor::new(file.to_vec()));
    options.streams.push(stream);
    let report = world.repository.snapshot(options).unwrap();
    assert!(world.content_of(&report.snapshot, "dump.gz") == file);
    report.savings
}

#[test]
fn a_stream_pays() {
    let world = world();
    assert_pays(400_000, gzip, |_, file| store_stream(&world, file));
}

#[test]
fn an_imported_file_pays_under_a_dated_name_in_a_dated_folder() {
    for length in [200_000, 600_000] {
        let world = world();
        assert_pays(length, gzip, |night, file| {
            let path = format!("dumps/day-{night}/shop-{night}.gz");
            let mut archive = Archive::default().file("other", "x").file(&path, file).0;
            archive.extend([0; 1024]);
            let options = ImportOptions::new("archive");
            let report = world
                .repository
                .import(Cursor::new(archive), &options)
                .unwrap();
            assert!(world.content_of(&report.snapshot, &path) == file);
            report.savings
        });
    }
}

#[test]
fn a_file_whose_start_stays_has_only_the_rest_unwrapped() {
    for store in [store, store_stream] {
        let world = world();
        let (start, mut rest) = (table(1, 600_000), table(2, 300_000));
        let mut savings = Savings::default();
        for night in 0..3 {
            rest = revised(&rest, night);
            savings = store(&world, &gzip(&[&start[..], &rest].concat()));
        }
        let unwrapped = savings.bytes / 4..savings.bytes / 2;
        assert!(unwrapped.contains(&savings.unwrapped), "{savings:?}");
        assert_below(savings, savings.bytes as usize / 12);
    }
}

#[test]
fn rotated_touched_and_restamped_files_are_not_even_inflated() {
    let world = world();
    let logs = [1, 2].map(|seed| gzip(&table(seed, 500_000)));
    world.write("log.1.gz", &logs[0]);
    world.write("log.2.gz", &logs[1]);
    store_with(&world, |_| {});

    // The one new file comes last, and finds the budget unspent.
    world.write("a.gz", gzip(&table(3, 50_000)));
    world.write("log.2.gz", &logs[0]);
    world.write("log.3.gz", &logs[1]);
    world.write("z.gz", gzip(&table(4, 50_000)));
    store_with(&world, never);
    world.write("log.2.gz", &logs[1]);
    world.write("log.4.gz", &logs[0]);
    world.write("z.gz", gzip(&table(5, 50_000)));
    let savings = store_with(&world, |options| options.unpack_budget = Some(100_000));
    assert_eq!(savings.unwrapped, savings.after_deduplication);
    assert!((1..30_000).contains(&savings.unwrapped), "{savings:?}");

    let mut restamped = logs[0].clone();
    restamped[4] ^= 1;
    world.write("log.1.gz", restamped);
    let savings = store_with(&world, |_| {});
    assert_eq!(savings.unwrapped, 0);
    assert_below(savings, 3000);
}

#[test]
fn always_unwraps_a_first_snapshot_and_never_unwraps_nothing() {
    let (world, text) = (world(), table(1, 200_000));
    world.write("file", gzip(&text));
    let savings = store_with(&world, always);
    assert!(savings.unwrapped > savings.bytes / 10 * 9, "{savings:?}");
    world.write("file", gzip(&revised(&text, 1)));
    assert_eq!(store_with(&world, never).unwrapped, 0);
}

#[test]
fn a_repository_that_was_not_upgraded_gets_no_recipes() {
    let mut settings = settings();
    settings.compatible = true;
    let world = world_with(&settings);
    for seed in 0..2 {
        assert_eq!(store(&world, &gzip(&table(seed, 100_000))).unwrapped, 0);
    }
    assert!(world.listener.warnings.lock().unwrap().is_empty());
    world.write("file", gzip(&table(2, 100_000)));
    assert_eq!(store_with(&world, always).unwrapped, 0);
    assert!(world.listener.warnings.lock().unwrap()[0].contains("not been upgraded"));
}

#[test]
fn the_flag_and_the_config_key_choose_the_mode() {
    let sandbox = Sandbox::new();
    let text = table(1, 300_000);
    let added = |night, words: &str| {
        sandbox.write("data/dump.gz", gzip(&revised(&text, night)));
        sandbox.ok(words).summary()["added_bytes"].as_u64().unwrap()
    };
    let whole = added(0, "snapshot --json ~/data --name job --unpack always");
    assert!(added(1, "snapshot --json ~/data --name job") < whole / 5);
    assert!(added(2, "snapshot --json ~/data --name job --unpack never") > whole / 2);
    sandbox.configure("paths = ['~/data']\nname = 'job'\nunpack = 'never'\n");
    sandbox.write("data/dump.gz", gzip(&revised(&text, 3)));
    let lines = sandbox.ok("run --json").json();
    let summary = lines
        .iter()
        .find(|line| line["added_bytes"].is_u64())
        .unwrap();
    assert!(summary["added_bytes"].as_u64().unwrap() > whole / 2);
}
