//! Upkeep costs the distinct data that it touches.

use std::sync::Arc;

use backup::storage::Distance;
use backup::{
    Event, InitOptions, Observer, OpenOptions, Repository, Revision, RewriteOptions, SnapshotId,
};
use parking_lot::Mutex;

use crate::damage::disk::Disk;
use crate::support::{World, noise, prune_options, small_settings};

/// Counts how often it is asked whether to stop. That is once for each page of a listing that is
/// gone through, and so shows work that a cache of blocks hides from the count of bytes read.
#[derive(Default)]
struct Polls(Mutex<u64>);

impl Observer for Polls {
    fn event(&self, _: Event<'_>) {}

    fn cancelled(&self) -> bool {
        *self.0.lock() += 1;
        false
    }
}

/// The polls and the bytes read from packs of each kind of upkeep, on this many nights of a tree
/// that barely changes.
fn upkeep(nights: u64) -> Vec<(&'static str, u64, usize)> {
    let (world, disk) = Disk::world(Distance::Local, &small_settings(), |_| {});
    (0..2000).for_each(|file| {
        world.write(
            format!("{}/{}/file", file / 45, file % 45),
            file.to_string(),
        )
    });
    world.write("7/7/secret", "secret");
    for night in 0..nights {
        // The first fills packs of its own, so that even the smaller prune has some to delete.
        world.write("log", noise(night, if night == 0 { 200_000 } else { 2 }));
        let absent = world.scratch.path().join("absent");
        world
            .snapshot_with(|options| options.paths.push(absent))
            .unwrap();
    }
    let ids: Vec<SnapshotId> = world
        .repository
        .snapshots()
        .unwrap()
        .snapshots
        .iter()
        .map(|one| one.id)
        .collect();
    let (polls, mut options) = (Arc::new(Polls::default()), OpenOptions::default());
    options.observer = polls.clone();
    let repository = Repository::open(world.storage.clone(), &options).unwrap();
    let measure = |name, work: &dyn Fn()| {
        disk.traffic();
        *polls.0.lock() = 0;
        work();
        (name, *polls.0.lock(), disk.traffic().bytes_read())
    };
    let (mut tag, mut pin, mut prune) = (Revision::default(), Revision::default(), prune_options());
    (tag.add_tags, pin.pinned) = (vec!["kept".into()], Some(true));
    (prune.retention.last, prune.max_unused) = (Some(nights.div_ceil(2) as u32), 100.0);
    vec![
        measure("tag", &|| drop(repository.revise_all(&ids, &tag).unwrap())),
        measure("rewrite", &|| {
            drop(
                repository
                    .rewrite(&ids, &RewriteOptions::new(["secret"]))
                    .unwrap(),
            )
        }),
        measure("prune", &|| {
            _ = repository
                .prune(repository.plan_prune(&prune).unwrap())
                .unwrap()
        }),
        measure("pin", &|| {
            drop(repository.revise_all(&ids[ids.len() / 2..], &pin).unwrap())
        }),
    ]
}

#[test]
fn thirty_snapshots_of_one_tree_cost_little_more_than_two() {
    for ((name, polls, bytes), (_, more_polls, more_bytes)) in upkeep(2).into_iter().zip(upkeep(30))
    {
        assert!(
            polls > 2000 && more_polls < 2 * polls,
            "{name}: {polls} polls, and then {more_polls}"
        );
        assert!(
            more_bytes < 2 * bytes + 28 * 8000,
            "{name}: {bytes} bytes, and then {more_bytes}"
        );
    }
}

#[test]
fn merging_small_packs_reads_each_block_of_bases_about_once() {
    // Larger than the cache of blocks.
    const SIZE: usize = 24 << 20;
    let (world, disk): (World, _) =
        Disk::world(Distance::Local, &InitOptions::default(), |options| {
            options.threads = 1
        });
    let (mut content, mut random) = (noise(1, SIZE), fastrand::Rng::with_seed(1));
    for _ in 0..66 {
        (0..14).for_each(|_| content[random.usize(..SIZE)] ^= 1);
        world.write("db", &content);
        world.snapshot();
    }
    disk.traffic();
    let report = world.prune_with(|_| {}).unwrap();
    let read = disk.traffic().bytes_read();
    assert!(
        report.repacked_packs >= 64 && read < SIZE * 5 / 4,
        "{read} bytes for {report:?}"
    );
    world.assert_sound();
}
