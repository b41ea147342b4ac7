//! The cache is never the authority: whatever has become of it, the results are those of a fresh
//! one.

use std::fs;
use std::path::PathBuf;

use backup::Repository;
use backup::storage::Distance;

use super::disk::Disk;
use super::scene::{Scene, edited, listing_packs};
use crate::support::{World, noise, small_settings, tree};

pub fn cache_files(world: &World) -> Vec<PathBuf> {
    let entries = walkdir::WalkDir::new(world.options.cache_dir.as_ref().unwrap())
        .into_iter()
        .flatten();
    entries
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.into_path())
        .collect()
}

fn cached_packs(world: &World, kind: &str) -> u64 {
    let files = cache_files(world)
        .into_iter()
        .filter(|path| path.parent().unwrap().ends_with(kind));
    files.map(|path| path.metadata().unwrap().len()).sum()
}

#[test]
fn a_cache_that_is_deleted_cut_or_garbled_changes_no_result() {
    let (world, disk) = Disk::world(Distance::Metered, &small_settings(), |_| {});
    (0..20).for_each(|number| world.write(format!("{}/{number}", number % 4), noise(number, 9000)));
    let (snapshot, expected) = (world.snapshot().snapshot, tree::read(&world.source));
    world.repository.snapshots().unwrap();
    let (intact, saved) = (
        disk.image(),
        cache_files(&world)
            .into_iter()
            .map(|path| (fs::read(&path).unwrap(), path)),
    );
    let saved: Vec<_> = saved.filter(|(bytes, _)| !bytes.is_empty()).collect();
    let mut random = fastrand::Rng::with_seed(1);
    for round in 0..60 {
        println!("round {round}");
        disk.load(&intact);
        for (bytes, path) in &saved {
            let (mut bytes, place) = (bytes.clone(), random.usize(..bytes.len()));
            match round {
                0 => {}
                1 => bytes.clear(),
                2..6 => bytes.truncate(place),
                6 => random.fill(&mut bytes),
                7..20 => bytes.chunks_mut(4096).nth(place / 4096).unwrap().fill(0),
                _ => (0..round)
                    .for_each(|_| *random.choice(&mut bytes).unwrap() ^= 1 << random.u8(..8)),
            }
            if round == 0 {
                fs::remove_file(path)
            } else {
                fs::write(path, bytes)
            }
            .unwrap();
        }
        assert_eq!(
            world.repository.snapshots().unwrap().snapshots,
            std::slice::from_ref(&snapshot)
        );
        if round % 2 == 0 {
            world.assert_restores(&snapshot, &expected);
        }
        world.assert_restores(&world.snapshot().snapshot, &expected);
        world.assert_sound();
        assert_eq!(disk.names("retired/"), [""; 0]);
    }
}

#[test]
fn a_repository_that_was_rolled_back_or_pruned_from_elsewhere_is_taken_as_it_is() {
    let scene = Scene::plain();
    let (world, disk) = (&scene.world, &scene.disk);
    let mut options = world.options.clone();
    options.cache_dir = None;
    let elsewhere = Repository::open(disk.clone(), &options).unwrap();
    world.write("new", noise(20, 40_000));
    let expected = tree::read(&world.source);
    world.snapshot();
    disk.load(&scene.intact);
    let snapshot = world.snapshot().snapshot;
    world.assert_sound();

    let mut prune = crate::support::prune_options();
    (prune.remove, prune.max_unused) = (vec![snapshot.id, scene.versions[0].0.id], 0.0);
    assert!(
        elsewhere
            .prune(elsewhere.plan_prune(&prune).unwrap())
            .unwrap()
            .deleted_packs
            > 0
    );
    assert!(scene.restore(1).is_empty());
    world.assert_restores(&world.snapshot().snapshot, &expected);
    world.assert_sound();
}

#[test]
fn two_copies_used_in_turn_at_one_place_do_not_confuse_the_index() {
    let (world, disk) = Disk::world(Distance::Remote, &small_settings(), |_| {});
    let mut images = [disk.image(), disk.image()];
    for round in 0..6 {
        disk.load(&images[round % 2]);
        world.write(format!("file{round}"), noise(round as u64, 20_000));
        world.assert_restores(&world.snapshot().snapshot, &tree::read(&world.source));
        world.assert_sound();
        images[round % 2] = disk.image();
    }
}

#[test]
fn the_cache_of_a_remote_repository_stays_within_its_size() {
    const LIMIT: u64 = 150 << 10;
    let (mut world, disk) = Disk::world(Distance::Metered, &small_settings(), |options| {
        options.cache_size = LIMIT
    });
    let size = |world: &World| -> u64 {
        let folders = ["data", "bases", "metadata"].into_iter();
        folders.map(|folder| cached_packs(world, folder)).sum()
    };
    for round in 0..5 {
        (0..100).for_each(|number| {
            world.write(
                format!("{round}/{number}"),
                noise(100 * round + number, 3000),
            )
        });
        let snapshot = world.snapshot().snapshot;
        assert!((LIMIT / 2..=LIMIT).contains(&size(&world)));
        assert_eq!(
            listing_packs(&world.repository, &disk, &snapshot).len(),
            0,
            "listings are cached first"
        );
    }
    world.options.cache_size = LIMIT / 10;
    world.repository = world.reopen();
    world.assert_restores(&world.snapshot().snapshot, &tree::read(&world.source));
    assert!(size(&world) <= LIMIT / 10);
}

#[test]
fn on_metered_storage_only_the_bases_that_the_cache_lacks_are_fetched() {
    for (cache_size, expects_reads) in [(1 << 20, false), (30 << 10, true)] {
        let (world, disk) = Disk::world(Distance::Metered, &small_settings(), |options| {
            options.cache_size = cache_size
        });
        world.write("file", noise(1, 260_000));
        world.snapshot();
        let data: Vec<_> = disk
            .names("packs/")
            .into_iter()
            .filter(|pack| disk.bytes(pack).len() > 30 << 10)
            .collect();
        world.write("file", edited(noise(1, 260_000), 1));
        disk.traffic();
        let savings = world.snapshot().savings;
        let read = disk.traffic().packs_read();
        assert_eq!(data.iter().any(|pack| read.contains(pack)), expects_reads);
        assert!(
            savings.after_deltas < savings.after_deduplication / 2,
            "{savings:?}"
        );
    }
}
