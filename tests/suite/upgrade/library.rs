//! Today's program around an upgrade: opened before it, repairing, and finding it half done.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use backup::storage::{MemoryStorage, Storage};
use backup::{ErrorKind, OpenOptions, Password, Repository};

use super::{EXTENSIONS, FENCE};
use crate::faults::disk::{Disk, Tap, Verb};
use crate::faults::history::{open, settings};
use crate::support::{World, check_all, noise, small_settings};

const COPIES: [&str; 2] = ["config", "spare/config"];

/// A repository of the first release's format with one snapshot.
fn old_world(password: Option<&str>) -> World {
    let mut settings = small_settings();
    settings.compatible = true;
    let world = World::with(&settings, |_, options| {
        options.password = password.map(|text| Password::new(text).unwrap());
        Arc::new(MemoryStorage::default())
    });
    world.write("file", noise(1, 20_000));
    world.snapshot();
    world
}

fn read(storage: &dyn Storage, name: &str) -> Vec<u8> {
    storage.read(name, 0, usize::MAX).unwrap()
}

fn configs(storage: &dyn Storage) -> [Vec<u8>; 2] {
    COPIES.map(|name| read(storage, name))
}

#[track_caller]
fn assert_upgraded(storage: &dyn Storage) {
    let [original, spare] = configs(storage);
    assert_eq!(original, spare);
    let text = String::from_utf8(original).unwrap();
    assert!(EXTENSIONS.iter().all(|name| text.contains(name)), "{text}");
}

fn copy_of_files(world: &World) -> Repository {
    let copy = Arc::new(MemoryStorage::default());
    for file in world.storage.list("").unwrap() {
        let bytes = read(&*world.storage, &file.name);
        copy.write(&file.name, &bytes).unwrap();
    }
    Repository::open(copy, &OpenOptions::default()).unwrap()
}

#[test]
fn one_that_was_opened_before_takes_the_new_config_for_the_right_one() {
    for password in [None, Some("secret")] {
        let world = old_world(password);
        let (checker, mender) = (world.reopen(), world.reopen());
        let id = world.repository.id();
        assert_eq!(world.repository.upgrade().unwrap().extensions, EXTENSIONS);
        assert!(!world.repository.settings().unwrap().compatible);
        let upgraded = configs(&*world.storage);

        assert!(check_all(&checker).unwrap().is_sound());
        assert!(checker.upgrade().unwrap().extensions.is_empty());
        // Not even if no copy is left to tell of the upgrade.
        for name in COPIES {
            world.storage.remove(name).unwrap();
        }
        assert_eq!(mender.repair(None).unwrap().mended, COPIES);
        assert_eq!(configs(&*world.storage), upgraded);
        assert_eq!(world.reopen().id(), id);
        assert!(world.listener.warnings.lock().unwrap().is_empty());
    }
}

#[test]
fn a_repair_that_an_upgrade_overtakes_does_not_undo_it() {
    let (disk, mut settings) = (Disk::default(), settings(0));
    settings.compatible = true;
    Repository::init(disk.storage(), &settings, &OpenOptions::default()).unwrap();
    disk.spoil("config");
    let is_first = AtomicBool::new(true);
    let overtaken = Tap::new(&disk, move |call, disk| {
        if call.is(Verb::Write, "config") && is_first.swap(false, Ordering::Relaxed) {
            open(disk.storage())?.upgrade()?;
        }
        disk.apply(call)
    });
    assert!(open(overtaken).unwrap().repair(None).unwrap().is_sound());
    assert_upgraded(&*disk.storage());
}

#[test]
fn one_that_was_cut_short_is_no_damage_and_the_next_writer_finishes_it() {
    let world = old_world(None);
    let old = read(&*world.storage, "config");
    world.reopen().upgrade().unwrap();
    world.storage.write("spare/config", &old).unwrap();
    world.assert_sound();
    let plan = world.repository.plan_upgrade().unwrap();
    assert_eq!(plan.extensions, EXTENSIONS);

    let mut options = world.options.clone();
    options.append_only = true;
    let adder = Repository::open(world.storage.clone(), &options).unwrap();
    let request = backup::SnapshotOptions::new([&world.source]);
    adder.snapshot(request).unwrap();
    assert_eq!(adder.upgrade().unwrap_err().kind(), ErrorKind::Refused);
    assert_eq!(read(&*world.storage, "spare/config"), old);

    world.snapshot();
    assert_upgraded(&*world.storage);
}

#[test]
fn an_old_config_that_was_put_back_is_found_and_replaced() {
    for password in [None, Some("secret")] {
        let mut world = old_world(password);
        let old = read(&*world.storage, "config");
        world.repository.upgrade().unwrap();
        for name in COPIES {
            world.storage.write(name, &old).unwrap();
        }
        world.repository = world.reopen();
        let damage = check_all(&world.repository).unwrap().damage;
        assert!(damage.len() == 1 && damage[0].problem.contains("before the upgrade"));

        world.snapshot();
        assert!(world.listener.warnings.lock().unwrap()[0].contains("put back"));
        assert_upgraded(&*world.storage);
        world.assert_sound();
    }
}

#[test]
fn a_lost_config_comes_back_without_the_extensions_only_if_it_surely_had_none() {
    for (is_upgraded, has_copy) in [(false, false), (true, false), (false, true), (true, true)] {
        let world = old_world(None);
        let (old, copy) = (configs(&*world.storage), copy_of_files(&world));
        if is_upgraded {
            world.repository.upgrade().unwrap();
        }
        for name in COPIES {
            world.storage.remove(name).unwrap();
        }
        let repository = world.reopen();
        assert_eq!(repository.upgrade().unwrap_err().kind(), ErrorKind::Damaged);
        let report = repository.repair(has_copy.then_some(&copy)).unwrap();
        assert!(report.is_sound());
        if has_copy && !is_upgraded {
            assert_eq!(configs(&*world.storage), old);
        } else {
            assert_upgraded(&*world.storage);
        }
    }
}

#[test]
fn another_repositorys_config_is_not_overwritten() {
    let (world, other) = (old_world(None), old_world(None));
    let foreign = read(&*other.storage, "config");
    for name in COPIES {
        world.storage.write(name, &foreign).unwrap();
        let before = configs(&*world.storage);
        let error = world.repository.upgrade().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Damaged);
        assert_eq!(configs(&*world.storage), before);
    }
}

#[test]
fn the_upgrade_of_a_later_release_is_left_alone() {
    let world = old_world(None);
    let config = String::from_utf8(read(&*world.storage, "config")).unwrap();
    let line = config.split_inclusive('\n').next().unwrap();
    let mut later = line.replace("\"requires\":[]", "\"requires\":[\"telepathy\"]");
    later += &format!("{}\n", blake3::keyed_hash(&[0; 32], later.as_bytes()));
    later += &format!("{}\n", blake3::hash(later.as_bytes()));
    world.storage.write("config", later.as_bytes()).unwrap();
    for error in [
        world.repository.repair(None).unwrap_err(),
        world.repository.upgrade().unwrap_err(),
        check_all(&world.repository).unwrap_err(),
        world.snapshot_with(|_| {}).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Unsupported);
    }
    assert_eq!(read(&*world.storage, "config"), later.as_bytes());
}

#[test]
fn the_fence_is_renewed_and_holds_up_no_prune() {
    let world = old_world(None);
    world.repository.upgrade().unwrap();
    world.storage.remove(FENCE).unwrap();
    world.write("file", noise(2, 20_000));
    world.snapshot();
    assert_eq!(read(&*world.storage, FENCE), b"");

    let first = world.repository.snapshots().unwrap().snapshots[0].id;
    let report = world.prune_with(|options| options.remove = vec![first]);
    let report = report.unwrap();
    assert!(report.deleted_packs > 0 && report.waiting_bytes == 0);
    assert_eq!(read(&*world.storage, FENCE), b"");
}
