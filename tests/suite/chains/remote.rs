//! Deltas in a bucket, and through `copy`.

use std::sync::Arc;

use backup::storage::Distance;
use backup::{DeltaMode, InitOptions, Repository};

use super::{Nights, settings};
use crate::damage::disk::Disk;
use crate::damage::scene::{edited, with_password};
use crate::support::noise;

const SIZE: usize = 2 << 20;

fn in_bucket(cache_size: usize) -> Nights {
    let settings = settings("fastcdc:avg=16K");
    Nights::with(SIZE, &settings, Distance::Metered, |options| {
        options.cache_size = cache_size as u64;
    })
}

/// A bucket with other keys, and no cache.
pub(super) fn other_bucket(settings: &InitOptions) -> (Repository, Arc<Disk>) {
    let mut options = backup::OpenOptions::default();
    with_password(&mut options);
    let disk = Disk::new(Distance::Metered);
    let repository = Repository::init(disk.clone(), settings, &options).unwrap();
    (repository, disk)
}

#[test]
fn data_larger_than_the_cache_keeps_its_deltas_and_the_report_has_their_price() {
    let mut nights = in_bucket(SIZE / 2);
    nights.snapshot();
    for _ in 0..3 {
        nights.edit(16, 4000);
        nights.disk.traffic();
        let savings = nights.snapshot().savings;
        assert!(savings.stored() < SIZE as u64 / 20, "{savings:?}");

        let mut reads = nights.disk.traffic().reads;
        reads.retain(|(name, _)| name.starts_with("packs/"));
        let read: usize = reads.iter().map(|(_, range)| range.len()).sum();
        let downloads = savings.downloads;
        assert_eq!(downloads.requests, reads.len() as u64);
        assert_eq!(downloads.bytes, read as u64);
        assert!((SIZE / 3..SIZE).contains(&read), "{read}");
        assert!(downloads.saved_bytes > SIZE as u64 / 10 * 9 && downloads.forgone_bytes == 0);
    }
    nights.assert_all_come_back();
}

/// Each file's one edit takes the download of a block that is many times its size.
#[test]
fn where_downloads_do_not_pay_they_stop_unless_deltas_are_demanded() {
    const FILES: u64 = 400;
    let mut settings = InitOptions::default();
    settings.compression = 0;
    let (world, disk) = Disk::world(Distance::Metered, &settings, |options| {
        options.cache_size = 1 << 20;
        options.threads = 1;
    });
    let path = |number: u64, name| format!("{number:03}/{name}");
    for number in 0..FILES {
        world.write(path(number, "large"), noise(number, 256 << 10));
        world.write(path(number, "small"), noise(FILES + number, 4000));
    }
    crate::damage::scene::settle();
    world.snapshot();
    for number in 0..FILES {
        world.write(
            path(number, "small"),
            edited(noise(FILES + number, 4000), 1),
        );
    }
    let first = disk.image();
    let [weighed, demanded] = [DeltaMode::Auto, DeltaMode::Always].map(|deltas| {
        disk.load(&first);
        let report = world.snapshot_with(|options| options.deltas = deltas);
        report.unwrap().savings.downloads
    });
    assert!(
        weighed.bytes < 75 << 20 && weighed.forgone_bytes > 100_000,
        "{weighed:?}"
    );
    assert!(
        demanded.bytes > 90 << 20 && demanded.forgone_bytes == 0,
        "{demanded:?}"
    );
}

#[test]
fn the_bases_of_a_file_that_changes_displace_data_that_does_not() {
    let mut nights = in_bucket(2 * SIZE);
    nights.world.write("photos", noise(9, 3 * SIZE));
    nights.world.snapshot();
    nights.snapshot();
    let mut downloaded = || {
        nights.edit(16, 4000);
        nights.snapshot().savings.downloads.bytes
    };
    assert!(downloaded() > SIZE as u64 / 2);
    // From then on, only the deltas of the night before.
    assert!(downloaded() < SIZE as u64 / 20);
    assert!(downloaded() < SIZE as u64 / 20);
}

#[test]
fn a_copy_has_the_same_chains_without_reading_the_targets_data() {
    let mut nights = Nights::new(100_000);
    nights.snapshot();
    nights.pass(14);
    let (target, _) = other_bucket(&settings("fastcdc:avg=8K"));
    let source = &nights.world.repository;
    let report = source.copy_to(&target, &nights.snapshots()).unwrap();
    assert_eq!(report.downloads.bytes, 0);

    let copies = target.stats(&target.snapshots().unwrap().snapshots);
    let (ours, theirs) = (nights.stats(), copies.unwrap());
    assert_eq!(theirs.longest_chain, ours.longest_chain);
    assert!(theirs.savings.after_deltas < ours.savings.after_deltas * 101 / 100);
    nights.assert_all_come_back_from(&target);
}

#[test]
fn a_copy_sends_deltas_although_the_source_keeps_only_its_last_snapshot() {
    for compatible in [false, true] {
        let mut nights = Nights::new(400_000);
        let mut settings = settings("fastcdc:avg=8K");
        settings.compatible = compatible;
        let (target, _) = other_bucket(&settings);
        for night in 0..4 {
            nights.pass(2);
            let last = nights.kept.len() - 1;
            nights.prune(0.0, |number| number == last);
            let source = &nights.world.repository;
            let added = source
                .copy_to(&target, &nights.snapshots())
                .unwrap()
                .added_bytes;
            assert!(night == 0 || added < 40_000, "{added}");
            nights.assert_all_come_back_from(&target);
        }
        let copies = target
            .stats(&target.snapshots().unwrap().snapshots)
            .unwrap();
        assert_eq!(copies.longest_chain == 1, compatible);
    }
}
