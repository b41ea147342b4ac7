//! Dry runs, interruptions, edits during a run and lost packs, with files that are unwrapped.

use backup::{ErrorKind, Event, SnapshotOptions};

use super::zip_writer::{Style, zip};
use super::{always, assert_below, store, store_with, world};
use crate::support::compressed::{gzip, revised, table};
use crate::support::{World, check_all, noise, prune_options, tree};

#[test]
fn a_dry_run_foretells_the_cost_and_leaves_no_trace() {
    let (world, text) = (world(), table(1, 400_000));
    world.write("file", gzip(&text));
    store_with(&world, always);
    world.write("file", gzip(&revised(&text, 1)));
    let size = world.size_of("");
    let dry = world
        .snapshot_with(|options| options.dry_run = true)
        .unwrap();
    assert_eq!(world.size_of(""), size);
    let real = store_with(&world, |_| {});
    assert_eq!(dry.savings.unwrapped, real.unwrapped);
    assert_below(dry.savings, real.stored() as usize * 3 / 2);
}

/// Starts a snapshot, and stops it once it has written a pack.
fn interrupt(world: &World) {
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let storage = world.storage.clone();
    let packs = move || storage.list("packs").unwrap().len();
    let before = packs();
    let repository = world.hooked(move |_| packs() > before);
    let stopped = repository.snapshot(SnapshotOptions::new([&world.source]));
    assert_eq!(stopped.unwrap_err().kind(), ErrorKind::Interrupted);
}

#[test]
fn an_interrupted_file_is_unwrapped_to_its_end_by_the_next_run() {
    let mut settings = super::settings();
    settings.pack_size = 64 << 10;
    let (world, text) = (super::world_with(&settings), table(1, 1_200_000));
    store(&world, &gzip(b"an earlier version"));
    world.write("file", gzip(&text));
    interrupt(&world);
    store_with(&world, |_| {});
    let savings = store(&world, &gzip(&revised(&text, 1)));
    assert_below(savings, savings.bytes as usize / 8);
    world.assert_sound();
}

#[test]
fn a_zip_that_is_resumed_is_cut_as_if_it_had_not_been() {
    let world = world();
    let member = |number| (format!("{number}"), noise(number, 500 << (number % 9)));
    let archive = zip(&Vec::from_iter((0..200).map(member)), Style::Stored, 0);
    world.write("file", &archive);
    interrupt(&world);
    store_with(&world, |_| {});
    world.write("copy", &archive);
    assert_eq!(store_with(&world, |_| {}).after_deduplication, 0);
}

#[test]
fn a_file_that_is_replaced_while_it_is_unwrapped_is_read_again() {
    let (world, text) = (world(), table(1, 1_500_000));
    store(&world, &gzip(b"an earlier version"));
    world.write("file", gzip(&text));
    let path = world.source.join("file");
    let mut replacement = Some(gzip(&revised(&text[..400_000], 1)));
    let repository = world.hooked(move |event| {
        if matches!(event, Some(Event::Advance(work)) if work.bytes > 0)
            && let Some(content) = replacement.take()
        {
            std::fs::write(&path, content).unwrap();
        }
        false
    });
    let report = repository
        .snapshot(SnapshotOptions::new([&world.source]))
        .unwrap();
    assert!(report.snapshot.is_complete());
    world.assert_restores(&report.snapshot, &tree::read(&world.source));
}

#[test]
fn whichever_pack_is_lost_the_next_snapshot_heals_the_file() {
    let mut settings = super::settings();
    settings.pack_size = 64 << 10;
    let file = gzip(&table(1, 400_000));
    for lost in 0.. {
        let world = super::world_with(&settings);
        world.write("file", &file);
        std::thread::sleep(std::time::Duration::from_millis(1100));
        store_with(&world, always);
        let mut packs = world.storage.list("packs").unwrap();
        // The small one holds the listing.
        packs.retain(|pack| pack.size > 5000);
        let Some(pack) = packs.get(lost) else {
            return assert!(lost >= 2);
        };
        world.storage.remove(&pack.name).unwrap();
        assert!(!check_all(&world.repository).unwrap().is_sound());
        store_with(&world, always);
        world.assert_sound();
    }
}

#[test]
fn a_prune_during_a_snapshot_spares_the_old_parts_that_its_recipes_use() {
    let (world, text) = (world(), table(1, 900_000));
    world.write("file", gzip(&text));
    let first = world.snapshot_with(always).unwrap().snapshot.id;
    // No raw chunk stays the same, and nearly every part does.
    world.write("file", gzip(&[b"a new first row\n", &text[..]].concat()));

    let mut pruner = Some(world.reopen());
    let repository = world.hooked(move |event| {
        if matches!(event, Some(Event::Advance(work)) if work.bytes > 0)
            && let Some(pruner) = pruner.take()
        {
            let mut options = prune_options();
            options.remove = vec![first];
            pruner.prune(pruner.plan_prune(&options).unwrap()).unwrap();
        }
        false
    });
    let options = SnapshotOptions::new([&world.source]);
    let report = repository.snapshot(options).unwrap();
    assert!(report.savings.unwrapped > 0);
    assert_eq!(world.repository.snapshots().unwrap().snapshots.len(), 1);
    world.prune_with(|_| {}).unwrap();
    world.assert_sound();
    world.assert_restores(&report.snapshot, &tree::read(&world.source));
}
