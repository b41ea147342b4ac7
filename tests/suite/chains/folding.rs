//! A prune does without the bases that no snapshot needs.

use backup::RewriteOptions;
use backup::storage::{Distance, Storage};
use fastrand::Rng;

use super::{Nights, settings};
use crate::support::{World, noise};

pub(super) fn is_in_a_file(storage: &dyn Storage, bytes: &[u8]) -> bool {
    storage.list("").unwrap().iter().any(|file| {
        let content = storage.read(&file.name, 0, file.size as usize).unwrap();
        content.windows(bytes.len()).any(|window| window == bytes)
    })
}

#[test]
fn the_last_night_alone_takes_what_the_first_did() {
    let mut nights = Nights::new(100_000);
    let first = nights.snapshot().savings.stored();
    nights.pass(40);
    nights.prune(5.0, |number| number == 40);
    assert_eq!(nights.stats().longest_chain, 0);
    assert!(nights.world.size_of("packs") < first + first / 20);
    nights.assert_all_come_back();
}

#[test]
fn nights_that_stay_become_deltas_of_each_other_and_a_second_prune_has_nothing_to_do() {
    let mut nights = Nights::new(100_000);
    nights.snapshot();
    let one_night = nights.pass(45)[0];
    nights.prune(0.0, |number| number >= 30 && number % 5 == 0);
    // Fifteen nights lie between the four.
    let stored = nights.stats().savings.after_deltas;
    assert!(stored < 100_000 + 25 * one_night, "{stored}, {one_night}");
    nights.assert_all_come_back();

    let packs = nights.disk.names("packs/");
    nights.prune(0.0, |_| true);
    assert_eq!(nights.disk.names("packs/"), packs);
}

#[test]
fn whatever_is_pruned_the_rest_comes_back_and_a_purge_leaves_no_trace() {
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let chunker = ["fastcdc:avg=4K", "fixed:size=4K"][seed as usize % 2];
        let mut nights = Nights::with(24_000, &settings(chunker), Distance::Local, |_| {});
        let mut secrets = Vec::new();
        for round in 0..4 {
            for _ in 0..random.usize(3..14) {
                // Each night has one secret, which the next night's deltas leave out again.
                let secret = noise(random.u64(..), 40);
                let at = random.usize(..nights.content.len());
                nights.content.splice(at..at, secret.clone());
                secrets.push((nights.snapshot().snapshot.id, secret));
                nights.content.drain(at..at + 40);
                nights.edit(16, 3000);
            }
            let max_unused = if round % 2 == 1 { 0.0 } else { 5.0 };
            let last = nights.kept.len() - 1;
            nights.prune(max_unused, |number| number == last || random.u8(..3) == 0);
            nights.assert_all_come_back();
        }
        let snapshots = nights.snapshots();
        for (id, secret) in secrets {
            let is_kept = snapshots.iter().any(|snapshot| snapshot.id == id);
            // A cut or a chance match may part a secret, but hardly twice.
            let is_there = secret
                .chunks(10)
                .any(|piece| is_in_a_file(&*nights.disk, piece));
            assert_eq!(is_there, is_kept, "seed {seed}");
        }
    }
}

#[test]
fn an_excluded_file_leaves_no_trace_in_the_chains_of_its_copies() {
    let world = World::with(&settings("fastcdc:avg=8K"), |_, _| {
        std::sync::Arc::new(backup::storage::MemoryStorage::default())
    });
    let mut content = noise(1, 30_000);
    let mut secrets = Vec::new();
    for night in 0..4 {
        secrets.push(noise(10 + night, 24));
        content[9000..9024].copy_from_slice(&secrets[night as usize]);
        world.write("secret", &content);
        world.snapshot();
    }
    content[9000..9024].fill(0);
    for night in 0..4 {
        content[9100 + night] ^= 1;
        world.write("public", &content);
        world.snapshot();
    }
    let snapshots = || world.repository.snapshots().unwrap().snapshots;
    assert!(world.repository.stats(&snapshots()).unwrap().longest_chain >= 4);

    let ids: Vec<_> = snapshots().iter().map(|snapshot| snapshot.id).collect();
    let options = RewriteOptions::new(["secret"]);
    world.repository.rewrite(&ids, &options).unwrap();
    world
        .prune_with(|options| options.max_unused = 0.0)
        .unwrap();
    for secret in &secrets {
        assert!(!is_in_a_file(&*world.storage, secret));
    }
    let (target, _) = world.restore(snapshots().last().unwrap());
    assert!(std::fs::read(target.path().join("data/public")).unwrap() == content);
    world.assert_sound();
}

/// Two machines that cannot see each other's packs yet store the same versions in opposite orders,
/// so that each chunk is a delta of the other.
#[test]
fn deltas_that_stand_on_each_other_survive_a_prune_and_are_no_way_to_read_either() {
    let mut nights = Nights::new(20_000);
    let empty = nights.disk.image();
    nights.snapshot();
    nights.pass(3);
    let forwards = nights.disk.image();
    nights.disk.load(&empty);
    for number in (0..4).rev() {
        nights.content = nights.kept[number].content.clone();
        nights.snapshot();
    }
    nights.disk.files().extend(forwards);
    let both = nights.disk.image();

    for number in [0, 4] {
        for pack in &nights.kept[number].packs {
            nights.disk.remove(pack).unwrap();
        }
    }
    for night in &nights.kept {
        assert!(super::read(&nights.world.repository, &night.snapshot).is_err());
    }

    nights.disk.load(&both);
    nights.prune(0.0, |number| [1, 2, 5, 6].contains(&number));
    nights.assert_all_come_back();
}
