//! What a check reads, and what it passes over.

use std::collections::BTreeSet;
use std::fs;
use std::sync::Arc;

use backup::storage::{Distance, LocalStorage, Storage};
use backup::{CheckOptions, CheckReport, InitOptions};

use super::disk::Disk;
use super::scene::Scene;
use crate::support::{World, check_all, noise, small_settings, tree};

fn check(world: &World, percent: f64) -> CheckReport {
    let mut options = CheckOptions::default();
    options.read_data = percent;
    world.repository.check(&options).unwrap()
}

/// A repository of about nine packs of data, each too long for the read of its trailer to cover it.
fn many_packs(parity: u8) -> (World, Arc<Disk>, BTreeSet<String>) {
    let mut settings = small_settings();
    (settings.pack_size, settings.parity, settings.chunker) =
        (256 << 10, parity, "fixed:size=16K".parse().unwrap());
    let (world, disk) = Disk::world(Distance::Local, &settings, |_| {});
    world.write("file", noise(1, 2160 << 10));
    world.snapshot();
    let packs = disk
        .names("packs/")
        .into_iter()
        .filter(|name| disk.bytes(name).len() > 100 << 10)
        .collect();
    (world, disk, packs)
}

/// The long packs that a check of 5% reads from end to end.
fn next_share(world: &World, disk: &Disk) -> BTreeSet<String> {
    disk.traffic();
    check(world, 5.0);
    disk.traffic()
        .reads
        .into_iter()
        .filter(|(name, range)| name.starts_with("packs/") && range.len() > 100 << 10)
        .map(|(name, _)| name)
        .collect()
}

#[test]
fn a_share_is_what_was_checked_longest_ago() {
    let (world, disk, packs) = many_packs(0);
    let round = || {
        (0..packs.len())
            .map(|_| next_share(&world, &disk))
            .collect::<Vec<_>>()
    };
    let first = round();
    assert!(
        packs.len() >= 8 && first.iter().all(|share| share.len() == 1),
        "{first:?}"
    );
    assert_eq!(
        first.iter().flatten().cloned().collect::<BTreeSet<_>>(),
        packs
    );
    assert_eq!(round(), first);
}

#[test]
fn damage_that_is_left_alone_is_reported_each_time_and_holds_up_nothing() {
    for parity in [0, 5] {
        let (world, disk, packs) = many_packs(parity);
        let damaged = packs.first().unwrap();
        disk.flip(damaged, 100);
        assert!(check(&world, 0.0).is_sound());
        let read: BTreeSet<_> = (0..packs.len())
            .flat_map(|_| next_share(&world, &disk))
            .collect();
        assert_eq!(read, packs);
        assert_eq!(&check(&world, 0.0).damage[0].file, damaged);
    }
}

#[test]
fn a_pack_that_is_met_damaged_is_read_in_full() {
    let scene = Scene::plain();
    scene
        .data
        .iter()
        .for_each(|pack| scene.disk.flip(pack, 100));
    let (damaged, everything) = (
        scene.disk.image(),
        check_all(&scene.world.repository).unwrap(),
    );
    scene.disk.load(&damaged);
    // A retired pack is always read, and so are the bases of its deltas.
    scene
        .disk
        .write(
            &format!("retired/{}", scene.deltas.rsplit('/').next().unwrap()),
            &[],
        )
        .unwrap();
    let report = check(&scene.world, 0.0);
    assert_eq!(
        (report.damage, report.hurt),
        (everything.damage, everything.hurt)
    );
}

#[test]
fn stray_files_are_ignored_and_kept_and_empty_folders_are_not_needed() {
    let mut settings = small_settings();
    settings.parity = 5;
    let mut world = World::with(&settings, |scratch, _| {
        Arc::new(LocalStorage::new(scratch.join("repo")))
    });
    world.write("file", noise(1, 30_000));
    let (first, root) = (world.snapshot().snapshot, world.scratch.path().join("repo"));
    let mut strays = Vec::new();
    for entry in walkdir::WalkDir::new(&root)
        .into_iter()
        .flatten()
        .collect::<Vec<_>>()
    {
        let path = entry.path();
        if path.is_file() {
            for suffix in [" (conflicted copy)", ".sync-conflict-20260101-1", "~"] {
                strays.push(format!("{}{suffix}", path.display()).into());
                fs::copy(path, strays.last().unwrap()).unwrap();
            }
        } else if fs::remove_dir(path).is_err() {
            for name in [".DS_Store", "Thumbs.db", "._file"] {
                strays.push(path.join(name));
                fs::write(path.join(name), "stray").unwrap();
            }
        }
    }
    assert!(!root.join("running").exists() && !root.join("retired").exists());
    world.repository = world.reopen();
    world.assert_sound();
    world.write("file", noise(2, 30_000));
    let second = world.snapshot().snapshot;
    assert!(
        world
            .prune_with(|options| options.remove = vec![first.id])
            .unwrap()
            .deleted_packs
            > 0
    );
    assert_eq!(world.repository.repair(None).unwrap(), Default::default());
    world.assert_restores(&second, &tree::read(&world.source));
    assert_eq!(world.repository.snapshots().unwrap().snapshots, [second]);
    assert!(
        strays
            .iter()
            .all(|stray: &std::path::PathBuf| stray.exists())
    );
    assert_eq!(*world.listener.warnings.lock().unwrap(), [""; 0]);
}

#[test]
fn the_bases_of_many_snapshots_deltas_are_read_once() {
    let mut settings = InitOptions::default();
    settings.compression = 0;
    let (world, disk) = Disk::world(Distance::Local, &settings, |options| options.threads = 1);
    // More than the block cache holds.
    let mut content = noise(1, 24 << 20);
    for version in 0..5 {
        content
            .iter_mut()
            .step_by(500_000)
            .for_each(|byte| *byte = version);
        world.write("file", &content);
        world.snapshot();
    }
    let stored = world.size_of("packs") as usize;
    disk.traffic();
    assert!(check(&world, 100.0).is_sound());
    let read = disk.traffic().bytes_read();
    assert!(
        stored < 25 << 20 && read < stored * 5 / 2,
        "{read} of {stored}"
    );
}
