//! A snapshot costs about the bytes that changed, however they came to change.

use std::fs;
use std::io::Cursor;
use std::sync::Arc;

use backup::storage::MemoryStorage;
use backup::{DeltaMode, InitOptions, SnapshotOptions, SnapshotReport, StreamSource};
use fastrand::Rng;

use crate::support::{World, noise, tree};

const SIZE: usize = 6 << 20;

/// With the default chunker, whose chunks are far larger than the edits.
fn world() -> World {
    World::with(&InitOptions::default(), |_, _| {
        Arc::new(MemoryStorage::default())
    })
}

/// Changes a few bytes in every 20,000 or so, so that no chunk is as it was; with `shifts`, their
/// number too.
fn edited(bytes: &[u8], seed: u64, shifts: bool) -> Vec<u8> {
    let mut random = Rng::with_seed(seed);
    let mut result = Vec::new();
    for stretch in bytes.chunks(20_000) {
        let (before, after) = stretch.split_at(random.usize(..stretch.len()));
        let removed = after.len().min(random.usize(1..10));
        let added = if shifts { random.usize(..10) } else { removed };
        result.extend([before, &noise(random.u64(..), added), &after[removed..]].concat());
    }
    result
}

/// Takes a snapshot that must cost no more than 1% of [`SIZE`] beside `new` bytes, and must
/// restore.
#[track_caller]
fn assert_cheap(world: &World, new: usize) -> SnapshotReport {
    let before = world.size_of("");
    let report = world.snapshot();
    assert_eq!(report.savings.stored(), world.size_of("") - before);
    assert!(
        report.savings.after_deduplication > SIZE as u64 / 2,
        "the edits did not touch enough chunks"
    );
    assert!(
        report.savings.stored() < (new + SIZE / 100) as u64,
        "{:?}",
        report.savings
    );
    world.assert_restores(&report.snapshot, &tree::read(&world.source));
    report
}

#[test]
fn scattered_edits_cost_little_version_after_version() {
    for shifts in [false, true] {
        let (world, mut content) = (world(), noise(1, SIZE));
        world.write("file", &content);
        world.snapshot();
        for seed in 0..3 {
            content = edited(&content, seed, shifts);
            world.write("file", &content);
            assert_cheap(&world, 0);
        }
    }
}

#[test]
fn bases_are_found_again_after_large_insertions_deletions_and_moves() {
    let (old, new) = (noise(2, SIZE), noise(3, 1 << 20));
    let changed = edited(&old, 4, true);
    let (start, middle, end) = (
        &changed[..1 << 20],
        &changed[1 << 20..3 << 20],
        &changed[3 << 20..],
    );
    for (parts, added) in [
        ([start, &new, middle, end], new.len()),
        ([start, &[], &[], end], 0),
        ([end, start, middle, &[]], 0),
    ] {
        // The allowance for the seams is a few chunks of this size.
        let mut settings = InitOptions::default();
        settings.chunker = "fastcdc".parse().unwrap();
        let world = World::with(&settings, |_, _| Arc::new(MemoryStorage::default()));
        world.write("file", &old);
        world.snapshot();
        world.write("file", parts.concat());
        // A chunk that straddles a seam may be stored whole.
        assert_cheap(&world, added + 300_000);
    }
}

#[test]
fn a_file_that_was_renamed_or_copied_and_edited_finds_its_bases_without_the_cache() {
    for keeps_original in [false, true] {
        let (mut world, old) = (world(), noise(5, SIZE));
        world.write("dumps/dump-2026-03-01.sql", &old);
        world.write("other", "so that the dump is not the only file");
        world.snapshot();
        fs::remove_dir_all(world.options.cache_dir.as_ref().unwrap()).unwrap();
        world.repository = world.reopen();
        if !keeps_original {
            fs::remove_dir_all(world.source.join("dumps")).unwrap();
        }
        world.write("elsewhere/dump-2026-03-02.sql", edited(&old, 6, true));
        // Without a previous version, nothing helps a chunk whose features were both edited away.
        assert_cheap(&world, SIZE / 25);
    }
}

#[test]
fn streams_are_delta_coded_also_under_a_new_name() {
    let world = world();
    let store = |name: &str, content: &[u8]| {
        let mut options = SnapshotOptions::default();
        options
            .streams
            .push(StreamSource::new(name, Cursor::new(content.to_vec())));
        world.repository.snapshot(options).unwrap().savings.stored()
    };
    let old = noise(7, SIZE);
    store("dump", &old);
    assert!(store("dump", &edited(&old, 8, true)) < SIZE as u64 / 100);
    assert!(store("dump-2", &edited(&old, 9, true)) < SIZE as u64 / 20);
}

#[test]
fn touching_a_whole_tree_costs_a_fraction_of_its_listings() {
    let world = world();
    let names: Vec<_> = (0..3000)
        .map(|number| format!("{}/file-{number}", number / 1000))
        .collect();
    names.iter().for_each(|name| world.write(name, name));
    world.snapshot();
    let touch = |seconds| {
        let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
        names.iter().for_each(|name| {
            fs::File::open(world.source.join(name))
                .unwrap()
                .set_modified(time)
                .unwrap()
        });
    };
    touch(1_700_000_000);
    let with_deltas = world.snapshot();
    world.assert_restores(&with_deltas.snapshot, &tree::read(&world.source));
    touch(1_800_000_000);
    let without = world
        .snapshot_with(|options| options.deltas = DeltaMode::Never)
        .unwrap()
        .savings;
    assert_eq!(with_deltas.savings.after_deduplication, 0);
    assert!(
        with_deltas.savings.stored() < without.stored() / 4,
        "{:?} {without:?}",
        with_deltas.savings
    );
}

#[test]
fn the_chunk_list_of_a_long_file_is_delta_coded() {
    let overhead = |deltas| {
        let (world, mut content) = (World::new(), noise(10, SIZE));
        world.write("file", &content);
        world.snapshot();
        content
            .iter_mut()
            .step_by(100_000)
            .for_each(|byte| *byte ^= 1);
        world.write("file", &content);
        world
            .snapshot_with(|options| options.deltas = deltas)
            .unwrap()
            .savings
            .overhead
    };
    assert!(overhead(DeltaMode::Auto) < overhead(DeltaMode::Never) / 2);
}

#[test]
fn unrelated_content_gets_no_deltas_and_neither_does_anything_when_they_are_off() {
    let (world, old) = (world(), noise(11, SIZE));
    world.write("file", &old);
    world.snapshot();
    for (content, deltas) in [
        (edited(&old, 12, false), DeltaMode::Never),
        (noise(13, SIZE), DeltaMode::Auto),
    ] {
        world.write("file", content);
        let savings = world
            .snapshot_with(|options| options.deltas = deltas)
            .unwrap()
            .savings;
        assert_eq!(savings.after_deltas, savings.after_deduplication);
        assert!(savings.stored() < SIZE as u64 + SIZE as u64 / 200);
    }
}

/// Machine code after a relink: every 12 to 28 bytes, an address has moved by `amount`.
fn relinked(program: &[u8], amount: u32) -> Vec<u8> {
    let (mut random, mut result) = (Rng::with_seed(11), program.to_vec());
    let mut at = 0;
    while let Some(address) = result.get_mut(at..).and_then(<[u8]>::first_chunk_mut) {
        *address = u32::from_le_bytes(*address)
            .wrapping_add(amount)
            .to_le_bytes();
        at += random.usize(12..=28);
    }
    result
}

#[test]
fn a_relinked_program_costs_a_fraction_of_its_addresses_unless_the_first_release_must_read_it() {
    let old = noise(12, 2 << 20);
    let addresses = old.len() as u64 / 20;
    let [new, compatible] = [false, true].map(|compatible| {
        let mut settings = InitOptions::default();
        settings.compatible = compatible;
        let world = World::with(&settings, |_, _| Arc::new(MemoryStorage::default()));
        world.write("program", &old);
        world.snapshot();
        let moved = relinked(&old, 0x12340);
        world.write(
            "program",
            [&moved[..5000], &noise(13, 900), &moved[5000..]].concat(),
        );
        let report = world.snapshot();
        world.assert_restores(&report.snapshot, &tree::read(&world.source));
        let stats = world.repository.stats(&[report.snapshot]).unwrap();
        assert_eq!(stats.saved_by_approximate_copies == 0, compatible);
        report.savings.stored()
    });
    assert!(new < addresses * 3 / 4, "{new}");
    assert!(compatible > addresses * 3, "{compatible}");
}
