//! Damage in several places at once, and the ways back from it.

use std::collections::BTreeSet;
use std::path::PathBuf;

use backup::storage::{Distance, Storage};
use backup::{DeltaMode, ErrorKind, OpenOptions, Repository, RewriteOptions};

use super::disk::Disk;
use super::scene::{Scene, edited, listing_packs, with_password};
use crate::support::{check_all, noise, small_settings, tree};

fn remove_with_spare(disk: &Disk, name: &str) {
    [name, &format!("spare/{name}")]
        .iter()
        .for_each(|name| disk.remove(name).unwrap());
}

#[test]
fn blocks_behind_a_damaged_one_are_salvaged_without_the_trailer() {
    for adjust in [with_password as fn(&mut OpenOptions), |_| {}] {
        let scene = Scene::new(0, adjust);
        let pack = &scene.data[0];
        scene.disk.edit(pack, |bytes| bytes[..100].fill(0));
        let block_alone = check_all(&scene.world.repository).unwrap().hurt;
        scene
            .disk
            .edit(pack, |bytes| bytes.truncate(bytes.len() - 10));
        assert_ne!(
            check_all(&scene.world.repository).unwrap().hurt,
            block_alone
        );
        let repaired = scene.world.repository.repair(None).unwrap();
        assert_eq!(
            (repaired.hurt, repaired.remaining),
            (block_alone, vec![pack.clone()])
        );
        // A second repair finds nothing new to store.
        assert_eq!(
            scene.world.repository.repair(None).unwrap().salvaged_bytes,
            0
        );
    }
}

#[test]
fn a_bad_sector_costs_no_more_than_a_flipped_bit_in_it() {
    let scene = Scene::new(0, |options| options.cache_dir = None);
    scene.disk.flip(&scene.data[0], 100);
    let flipped = scene.restore(0);
    scene.reset();
    scene
        .disk
        .files()
        .get_mut(&scene.data[0])
        .unwrap()
        .unreadable = 100..101;
    assert_eq!(scene.restore(0), flipped);
}

#[test]
fn damaged_parity_still_mends_and_its_use_is_reported() {
    let scene = Scene::new(50, |_| {});
    let (pack, parity) = (&scene.data[0], scene.data[0].replace("packs", "parity"));
    scene.disk.flip(pack, 5000);
    scene.disk.files().get_mut(&parity).unwrap().unreadable = 0..1;
    assert_eq!(scene.restore(0), BTreeSet::new());
    assert!(
        scene
            .warnings()
            .contains(&format!("{pack} is damaged; parity made up for it"))
    );
    assert!(scene.world.repository.repair(None).unwrap().is_sound());
    scene.assert_whole();
}

#[test]
fn full_parity_brings_a_deleted_pack_back() {
    let scene = Scene::new(100, |_| {});
    scene.disk.remove(&scene.data[0]).unwrap();
    assert_eq!(
        scene.world.repository.repair(None).unwrap().mended,
        [scene.data[0].clone()]
    );
    scene.assert_whole();
}

#[test]
fn one_lost_snapshot_hides_no_other_and_comes_back_from_a_copy() {
    let scene = Scene::plain();
    let (repository, lost) = (&scene.world.repository, scene.versions[0].0.id);
    for other in [
        scene.file_copy(),
        scene.copy_with_other_keys(&scene.snapshots()),
    ] {
        scene.reset();
        let name = scene.disk.names(&format!("snapshots/{lost}")).remove(0);
        scene.disk.flip(&name, 50);
        scene.disk.edit(&format!("spare/{name}"), Vec::clear);
        scene.disk.remove(&scene.metadata[0]).unwrap();
        let list = repository.snapshots().unwrap();
        assert_eq!(
            (list.unreadable, &list.snapshots[..]),
            (vec![lost], &scene.snapshots()[1..])
        );
        let report = check_all(repository).unwrap();
        assert_eq!(scene.named(&report.hurt, 0), [PathBuf::new()].into());
        assert!(
            report
                .damage
                .iter()
                .all(|damage| damage.file.ends_with(&name) && !damage.is_mendable)
        );
        assert_eq!(repository.repair(None).unwrap().remaining, [name]);
        assert!(repository.repair(Some(&other)).unwrap().is_sound());
        scene.assert_whole();
    }
}

#[test]
fn a_lost_snapshot_comes_back_from_the_cache_of_a_remote_repository() {
    let (world, disk) = Disk::world(Distance::Remote, &small_settings(), |_| {});
    world.write("file", "content");
    world.snapshot();
    world.repository.snapshots().unwrap();
    [disk.names("snapshots/"), disk.names("spare/snapshots/")]
        .concat()
        .iter()
        .for_each(|name| disk.flip(name, 9));
    assert!(!check_all(&world.repository).unwrap().is_sound());
    assert!(world.repository.repair(None).unwrap().is_sound());
    world.assert_sound();
}

#[test]
fn losing_both_configs_loses_no_data() {
    for adjust in [with_password as fn(&mut OpenOptions), |_| {}] {
        let mut scene = Scene::new(7, adjust);
        let (copy, original) = (scene.file_copy(), scene.disk.bytes("config"));
        for other in [None, Some(&copy)] {
            scene.reset();
            remove_with_spare(&scene.disk, "config");
            scene.world.repository = scene.world.reopen();
            assert!(scene.warnings().contains("both lost"));
            assert_eq!(scene.restore(1), BTreeSet::new());
            assert_eq!(check_all(&scene.world.repository).unwrap().damage.len(), 2);
            assert_eq!(
                scene.world.snapshot_with(|_| {}).unwrap_err().remedy(),
                Some(&backup::Remedy::Repair)
            );
            assert_eq!(
                scene.world.repository.repair(other).unwrap().mended,
                ["config", "spare/config"]
            );
            assert_eq!(scene.disk.bytes("config") == original, other.is_some());
            scene.world.repository = scene.world.reopen();
            assert_eq!(scene.world.repository.settings().unwrap().parity, 7);
            scene.assert_whole();
        }
    }
}

#[test]
fn an_encrypted_repository_without_config_or_keys_does_not_pass_for_a_plain_one() {
    let scene = Scene::new(0, with_password);
    ["config", &scene.disk.names("keys/")[0]]
        .iter()
        .for_each(|name| remove_with_spare(&scene.disk, name));
    let error = Repository::open(scene.disk.clone(), &OpenOptions::default())
        .err()
        .unwrap();
    assert_eq!(error.kind(), ErrorKind::Damaged);
}

#[test]
fn neither_of_two_sound_plain_configs_is_overwritten() {
    let (mut world, disk) = Disk::world(Distance::Local, &small_settings(), |_| {});
    world.write("file", "content");
    world.snapshot();
    let (_, foreign) = Disk::world(Distance::Local, &small_settings(), |_| {});
    let own = disk.bytes("config");
    disk.write("config", &foreign.bytes("config")).unwrap();
    world.repository = world.reopen();
    assert!(
        check_all(&world.repository).unwrap().damage[0]
            .problem
            .contains("differs from spare/config")
    );
    assert_eq!(world.repository.repair(None).unwrap().remaining, ["config"]);
    disk.remove("config").unwrap();
    assert!(world.reopen().repair(None).unwrap().is_sound());
    assert_eq!(disk.bytes("config"), own);
}

#[test]
fn an_older_copy_gives_the_bases_of_newer_deltas() {
    let scene = Scene::plain();
    let (old, new) = (&scene.versions[0].0, &scene.versions[1].0);
    let (plain, _) = Disk::world(Distance::Local, &small_settings(), |_| {});
    scene
        .world
        .repository
        .copy_to(&plain.repository, std::slice::from_ref(old))
        .unwrap();
    for other in [
        plain.repository.clone(),
        scene.copy_with_other_keys(std::slice::from_ref(old)),
    ] {
        scene.reset();
        remove_with_spare(
            &scene.disk,
            &scene.disk.names(&format!("snapshots/{}", old.id))[0],
        );
        scene
            .data
            .iter()
            .for_each(|pack| scene.disk.remove(pack).unwrap());
        assert_eq!(
            check_all(&scene.world.repository).unwrap().hurt[0].snapshot,
            new.id
        );
        let repaired = scene.world.repository.repair(Some(&other)).unwrap();
        assert!(repaired.is_sound(), "{repaired:?}");
        assert_eq!(scene.restore(1), BTreeSet::new());
    }
}

#[test]
fn two_copies_that_are_damaged_in_different_places_mend_each_other() {
    let scene = Scene::plain();
    let twin = scene.disk.duplicate();
    twin.remove(&scene.data[1]).unwrap();
    twin.remove(&scene.deltas).unwrap();
    scene.disk.remove(&scene.data[0]).unwrap();
    scene.disk.remove(&scene.metadata[0]).unwrap();
    let twin = Repository::open(twin, &OpenOptions::default()).unwrap();
    assert!(
        scene
            .world
            .repository
            .repair(Some(&twin))
            .unwrap()
            .is_sound()
    );
    scene.assert_whole();
}

#[test]
fn a_base_that_is_stored_again_heals_the_deltas_of_other_snapshots() {
    let scene = Scene::plain();
    scene
        .data
        .iter()
        .for_each(|pack| scene.disk.remove(pack).unwrap());
    scene.world.write("folder0/file0", noise(0, 5000));
    scene.world.write("large", noise(10, 70_000));
    scene.world.snapshot();
    scene.assert_whole();
}

#[test]
fn a_base_that_came_back_as_a_delta_is_made_whole_by_a_repair() {
    let (world, disk) = Disk::world(Distance::Local, &small_settings(), |_| {});
    let take = |content: Vec<u8>, deltas| {
        world.write("file", content);
        let report = world.snapshot_with(|options| {
            (options.deltas, options.chunker) = (deltas, Some("fixed:size=8K".parse().unwrap()));
        });
        (report.unwrap().snapshot, tree::read(&world.source))
    };
    let base = noise(1, 8000);
    let (first, _) = take(base.clone(), DeltaMode::Auto);
    let listings = listing_packs(&world.repository, &disk, &first);
    let lost = disk
        .names("packs/")
        .into_iter()
        .find(|pack| !listings.contains(pack))
        .unwrap();
    let (dependant, expected) = take(edited(base.clone(), 1), DeltaMode::Auto);
    disk.remove(&lost).unwrap();
    take(edited(base.clone(), 2), DeltaMode::Never);
    take(base, DeltaMode::Auto);
    assert_eq!(
        check_all(&world.repository).unwrap().hurt[0].snapshot,
        dependant.id
    );
    assert!(world.repository.repair(None).unwrap().is_sound());
    world.assert_restores(&dependant, &expected);
}

#[test]
fn a_snapshot_that_cannot_read_a_base_stores_the_chunk_whole_and_says_so() {
    let scene = Scene::plain();
    // Every block is hit, and nothing has noticed yet.
    for pack in &scene.data {
        let trailer = scene.disk.bytes(pack).len() * 9 / 10;
        (100..trailer)
            .step_by(1000)
            .for_each(|offset| scene.disk.flip(pack, offset));
    }
    scene.world.write("large", edited(noise(10, 70_000), 3));
    let report = scene.world.snapshot();
    assert!(scene.warnings().contains(" is damaged"));
    assert!(report.savings.after_deltas >= 70_000, "{report:?}");
    let (target, _) = scene.world.restore(&report.snapshot);
    assert!(
        std::fs::read(target.path().join("data/large")).unwrap() == edited(noise(10, 70_000), 3)
    );
    assert!(!scene.disk.names("retired/").is_empty());
}

#[test]
fn damage_that_a_restore_met_is_not_relied_on_again() {
    let scene = Scene::plain();
    assert_eq!(scene.world.snapshot().savings.after_deduplication, 0);
    scene.disk.flip(&scene.data[0], 100);
    assert_ne!(scene.restore(1), BTreeSet::new());
    assert!(scene.world.snapshot().savings.after_deduplication > 0);
    assert_eq!(scene.restore(1), BTreeSet::new());
}

#[test]
fn giving_up_the_hurt_files_lets_a_repair_finish() {
    let scene = Scene::plain();
    scene.disk.flip(&scene.data[0], 100);
    let repository = &scene.world.repository;
    for hurt in repository.repair(None).unwrap().hurt {
        assert!(
            repository
                .rewrite(&[hurt.snapshot], &RewriteOptions::new(hurt.paths.clone()))
                .unwrap()[0]
                .removed
                .files
                > 0
        );
    }
    assert_eq!(
        repository.repair(None).unwrap().damaged_packs,
        [scene.data[0].clone()]
    );
    scene.world.assert_sound();
}
