//! A repository whose disk goes away while it is open.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use backup::storage::{LocalStorage, Reach, Storage};
use backup::{ErrorKind, Repository};

use super::servers::Remote;
use crate::files::users::{Mount, with_own_mounts};
use crate::support::{World, check_all, noise, small_settings};

fn world_on(storage: Arc<dyn Storage>) -> World {
    let world = World::with(&small_settings(), |_, _| storage);
    world.write("file", noise(1, 100_000));
    world.snapshot();
    world.write("file", noise(2, 100_000));
    world
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

#[track_caller]
fn assert_gone(world: &World) {
    let outcomes = [
        world.snapshot_with(|_| {}).map(drop),
        world.repository.snapshots().map(drop),
        check_all(&world.repository).map(drop),
        world.prune_with(|_| {}).map(drop),
        world.repository.repair(None).map(drop),
    ];
    for outcome in outcomes {
        let error = outcome.unwrap_err();
        assert!(
            error.kind() == ErrorKind::NoRepository && error.to_string().contains("gone away"),
            "{error}"
        );
    }
}

/// Takes the folder away, and then leaves an empty one in its place, as the two kinds of mount
/// point do.
fn vanishes_without_a_trace(storage: Arc<dyn Storage>, folder: &Path) {
    let (world, away) = (world_on(storage), folder.with_file_name("away"));
    fs::rename(folder, &away).unwrap();
    assert_gone(&world);
    assert!(!folder.exists());
    fs::create_dir(folder).unwrap();
    assert_gone(&world);
    assert!(is_empty(folder));
    fs::rename(&away, folder).unwrap();
    world.snapshot();
    world.assert_sound();
}

#[test]
fn nothing_is_written_or_judged_in_place_of_a_local_folder() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("repo");
    vanishes_without_a_trace(Arc::new(LocalStorage::new(&folder)), &folder);
}

#[test]
fn nothing_is_written_or_judged_in_place_of_a_servers_folder() {
    let Some(remote) = Remote::sftp() else { return };
    vanishes_without_a_trace(remote.open(), &remote.files);
}

#[test]
fn a_share_that_has_become_empty_is_gone() {
    let (folder, away) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let world = world_on(Arc::new(LocalStorage::new(folder.path())));
    for entry in fs::read_dir(&folder).unwrap().flatten() {
        fs::rename(entry.path(), away.path().join(entry.file_name())).unwrap();
    }
    assert_gone(&world);
    assert!(is_empty(folder.path()));
}

#[test]
fn a_copy_writes_nothing_in_place_of_its_target() {
    let scratch = tempfile::tempdir().unwrap();
    let (world, folder) = (World::new(), scratch.path().join("repo"));
    world.write("file", "content");
    let snapshot = world.snapshot().snapshot;
    let target = Repository::init(
        Arc::new(LocalStorage::new(&folder)),
        &small_settings(),
        &world.options,
    )
    .unwrap();
    fs::rename(&folder, scratch.path().join("away")).unwrap();
    assert_eq!(
        world
            .repository
            .copy_to(&target, &[snapshot])
            .unwrap_err()
            .kind(),
        ErrorKind::NoRepository
    );
    assert!(!folder.exists());
}

#[test]
fn a_disk_that_is_unmounted_between_a_write_and_its_sync_is_an_error() {
    with_own_mounts(|| {
        let point = tempfile::tempdir().unwrap();
        let _disk = Mount::memory(point.path());
        let storage = LocalStorage::new(point.path().join("repo")).tied().unwrap();
        storage.write("snapshots/a", b"a").unwrap();
        assert!(
            Command::new("umount")
                .arg("-l")
                .arg(point.path())
                .status()
                .unwrap()
                .success()
        );
        assert_eq!(
            storage.sync("snapshots", Reach::Folder).unwrap_err().kind(),
            ErrorKind::NoRepository
        );
        assert_eq!(
            storage.write("snapshots/b", b"b").unwrap_err().kind(),
            ErrorKind::NoRepository
        );
        assert!(is_empty(point.path()));
    });
}

#[test]
fn packs_on_a_second_disk_that_goes_away_are_not_missing() {
    with_own_mounts(|| {
        let folder = tempfile::tempdir().unwrap();
        let mut world = world_on(Arc::new(LocalStorage::new(folder.path())));
        let (packs, moved) = (
            folder.path().join("packs"),
            world.scratch.path().join("packs"),
        );
        fs::rename(&packs, &moved).unwrap();
        let disk = Mount::memory(&packs);
        assert!(
            Command::new("cp")
                .arg("-aT")
                .args([&moved, &packs])
                .status()
                .unwrap()
                .success()
        );
        world.repository = world.reopen();
        world.assert_sound();
        drop(disk);
        assert_gone(&world);
        assert!(is_empty(&folder.path().join("packs")));
    });
}

#[test]
fn a_broken_link_is_not_an_empty_folder_and_a_failed_listing_gives_its_cause() {
    let folder = tempfile::tempdir().unwrap();
    let storage = LocalStorage::new(folder.path());
    std::os::unix::fs::symlink("unmounted/packs", folder.path().join("packs")).unwrap();
    assert!(
        storage
            .list("packs")
            .unwrap_err()
            .to_string()
            .contains("disk is mounted")
    );
    std::os::unix::fs::symlink("keys", folder.path().join("keys")).unwrap();
    assert!(
        storage
            .list("keys")
            .unwrap_err()
            .to_string()
            .ends_with("Too many levels of symbolic links")
    );
}
