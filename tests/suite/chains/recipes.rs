//! Unwrapped files, whose plain text is stored in chains.

use std::io::Read;

use backup::storage::{Distance, Storage};
use backup::{Repository, RewriteOptions, UnpackMode};

use super::folding::is_in_a_file;
use super::remote::other_bucket;
use super::{Nights, read, settings};
use crate::damage::disk::Disk;
use crate::damage::matrix::for_each_case;
use crate::support::compressed::{gzip, revised, table};
use crate::support::{World, check_all, prune_options};

/// The first night is stored as it is, the second as text, and the others as deltas of that.
fn dumps(count: u64) -> Nights {
    let mut nights = Nights::with(0, &settings("fastcdc:avg=8K"), Distance::Local, |options| {
        options.cache_dir = None;
    });
    let mut text = table(1, 70_000);
    for night in 0..count {
        text = revised(&text, night);
        nights.content = gzip(&text);
        let unwrapped = nights.snapshot().savings.unwrapped;
        assert_eq!(unwrapped > 0, night > 0);
    }
    nights
}

fn purge(repository: &Repository) {
    let mut options = prune_options();
    options.max_unused = 0.0;
    let plan = repository.plan_prune(&options).unwrap();
    repository.prune(plan).unwrap();
}

fn unwrapped_in(repository: &Repository) -> u64 {
    let snapshots = repository.snapshots().unwrap().snapshots;
    repository.stats(&snapshots).unwrap().savings.unwrapped
}

#[test]
fn a_purge_folds_the_text_and_keeps_the_recipes_of_the_files_that_stay() {
    let mut nights = dumps(9);
    let kept = |number| number >= 4 && number % 2 == 0;
    let before = nights.stats().savings;
    assert!(before.unwrapped_stored < before.unwrapped / 2, "{before:?}");
    nights.prune(0.0, kept);
    let after = nights.stats();
    assert_eq!(after.savings.unwrapped, after.savings.after_deduplication);
    assert!(after.savings.unwrapped_stored < 80_000, "{after:?}");
    assert_eq!(after.unused_bytes, 0);
    nights.assert_all_come_back();
}

#[test]
fn a_copy_keeps_recipes_also_through_a_purge_unless_the_target_cannot_take_them() {
    let nights = dumps(5);
    let ours = nights.stats().savings;
    for compatible in [false, true] {
        let mut settings = settings("fastcdc:avg=8K");
        settings.compatible = compatible;
        let (target, _) = other_bucket(&settings);
        let source = &nights.world.repository;
        let report = source.copy_to(&target, &nights.snapshots()).unwrap();
        purge(&target);
        nights.assert_all_come_back_from(&target);
        assert!(check_all(&target).unwrap().is_sound());
        if compatible {
            assert_eq!(unwrapped_in(&target), 0);
        } else {
            assert_eq!(unwrapped_in(&target), ours.unwrapped);
            assert!(report.added_bytes < ours.stored() * 11 / 10, "{report:?}");
        }
    }
}

/// The two files begin alike, so they share chunks. The last of those has parts that go on into
/// text which only the excluded file has.
#[test]
fn the_text_of_an_excluded_file_does_not_stay_behind_the_chunks_that_it_shares() {
    let (world, disk) = Disk::world(Distance::Local, &settings("fastcdc:avg=8K"), |_| {});
    let text = table(1, 200_000);
    let whole = gzip(&text);
    world.write("secret.gz", &whole);
    let always = |options: &mut backup::SnapshotOptions| options.unpack = UnpackMode::Always;
    let first = world.snapshot_with(always).unwrap().snapshot;
    // Up to a cut, so that it has no chunk of its own.
    let chunker: backup::Chunker = "fastcdc:avg=8K".parse().unwrap();
    let mut chunks = chunker.chunks(&whole[..]);
    let mut end = 0;
    while let Some(chunk) = chunks.next_chunk().unwrap()
        && end + chunk.len() < whole.len() / 2
    {
        end += chunk.len();
    }
    let start = &whole[..end];
    world.write("start", start);
    let mut shared = Vec::new();
    let _cut_short = flate2::read::GzDecoder::new(start).read_to_end(&mut shared);
    let secret = &text[shared.len() + 100..];
    let snapshot = world.snapshot().snapshot;

    let (copy, copied) = Disk::world(Distance::Local, &settings("fastcdc:avg=8K"), |_| {});
    world
        .repository
        .copy_to(&copy.repository, &[first, snapshot])
        .unwrap();
    let snapshots = |world: &World| world.repository.snapshots().unwrap().snapshots;
    let assert_only_start_is_left = |world: &World, disk: &Disk| {
        assert!(!is_in_a_file(disk, &secret[..60]));
        let (target, _) = world.restore(snapshots(world).last().unwrap());
        assert!(std::fs::read(target.path().join("data/start")).unwrap() == start);
        world.assert_sound();
    };
    for (world, disk) in [(&world, &disk), (&copy, &copied)] {
        assert!(is_in_a_file(&**disk, &secret[..60]));
        let ids: Vec<_> = snapshots(world)
            .iter()
            .map(|snapshot| snapshot.id)
            .collect();
        let options = RewriteOptions::new(["secret.gz"]);
        world.repository.rewrite(&ids, &options).unwrap();

        // A copy of what is left does not take it along, even before a purge.
        let (fresh, fresh_disk) = Disk::world(Distance::Local, &settings("fastcdc:avg=8K"), |_| {});
        world
            .repository
            .copy_to(&fresh.repository, &snapshots(world))
            .unwrap();
        assert_only_start_is_left(&fresh, &fresh_disk);

        // It is not unused space, which any other prune could free.
        world
            .prune_with(|options| options.max_unused = 0.001)
            .unwrap();
        assert!(is_in_a_file(&**disk, &secret[..60]));
        assert!(!is_in_a_file(&**disk, &text[text.len() - 60..]));
        purge(&world.repository);
        assert_only_start_is_left(world, disk);
    }
}

#[test]
fn whatever_befalls_a_pack_check_names_the_nights_that_fail_and_a_repair_brings_them_back() {
    let nights = dumps(4);
    let repository = &nights.world.repository;
    let (other, _) = other_bucket(&settings("fastcdc:avg=8K"));
    repository.copy_to(&other, &nights.snapshots()).unwrap();
    let intact = nights.disk.image();
    let packs = [1, 2, 3].map(|number| super::damage::data_pack(&nights, number));
    let stranger = super::damage::data_pack(&nights, 0);

    for_each_case(&packs, |pack, harm| {
        nights.disk.load(&intact);
        harm.apply(&nights.disk, pack, &stranger);
        let report = check_all(repository).unwrap();
        assert!(!report.is_sound());
        for night in &nights.kept {
            let is_named = report
                .hurt
                .iter()
                .any(|hurt| hurt.snapshot == night.snapshot.id);
            let content = read(repository, &night.snapshot).ok();
            assert!(content == (!is_named).then(|| night.content.clone()));
        }
        assert!(repository.repair(Some(&other)).unwrap().is_sound());
        nights.assert_all_come_back();
    });
}

#[test]
fn recipes_and_their_text_are_found_again_without_any_trailer() {
    let nights = dumps(4);
    for pack in [1, 2, 3].map(|number| super::damage::data_pack(&nights, number)) {
        let length = nights.disk.read(&pack, 0, usize::MAX).unwrap().len();
        nights.disk.flip(&pack, length - 30);
    }
    assert!(nights.world.repository.repair(None).unwrap().is_sound());
    nights.assert_all_come_back();
}
