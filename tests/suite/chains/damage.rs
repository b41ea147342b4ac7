//! Damage in the middle of a chain.

use backup::storage::Storage;
use backup::{Repository, RestoreOptions, RestoreTarget};

use super::{FILE, Nights, read};
use crate::support::check_all;

/// Nights 1 to 5 stand on each other, night 6 on night 0, and nights 7 and 8 on that.
fn nine_nights() -> Nights {
    let mut nights = Nights::with(
        30_000,
        &super::settings("fixed:size=16K"),
        backup::storage::Distance::Local,
        |options| options.cache_dir = None,
    );
    nights.snapshot();
    nights.pass(8);
    nights
}

/// The one of a night's two packs that has the file's content. The other has its listing.
pub(super) fn data_pack(nights: &Nights, number: usize) -> String {
    let night = &nights.kept[number];
    let browser = nights.world.repository.browse().unwrap();
    nights.disk.traffic();
    browser.lookup(&night.snapshot, FILE.as_bytes()).unwrap();
    let mut packs = &night.packs - &nights.disk.traffic().packs_read();
    assert_eq!(packs.len(), 1);
    packs.pop_first().unwrap()
}

fn hurt_nights(nights: &Nights) -> Vec<usize> {
    let hurt = check_all(&nights.world.repository).unwrap().hurt;
    let is_hurt = |number: &usize| {
        let night = &nights.kept[*number];
        let is_named = hurt.iter().any(|hurt| hurt.snapshot == night.snapshot.id);
        let content = read(&nights.world.repository, &night.snapshot).ok();
        assert!(content == (!is_named).then(|| night.content.clone()));
        is_named
    };
    (0..nights.kept.len()).filter(is_hurt).collect()
}

fn cut_trailer(nights: &Nights, pack: &str) {
    nights
        .disk
        .edit(pack, |bytes| bytes.truncate(bytes.len() - 9));
}

#[test]
fn check_names_just_the_nights_that_stand_on_a_lost_delta() {
    let nights = nine_nights();
    let intact = nights.disk.image();
    let everything = Vec::from_iter(0..9);
    for (lost, hurt) in [(0, &everything[..]), (3, &[3, 4, 5]), (6, &[6, 7, 8])] {
        nights.disk.load(&intact);
        nights.disk.remove(&data_pack(&nights, lost)).unwrap();
        assert_eq!(hurt_nights(&nights), hurt);
    }
}

#[test]
fn a_snapshot_of_a_lost_version_heals_the_nights_that_stand_on_it() {
    let mut nights = nine_nights();
    let pack = data_pack(&nights, 6);
    nights.disk.edit(&pack, |bytes| bytes[..200].fill(0));
    assert_eq!(hurt_nights(&nights), [6, 7, 8]);
    nights.content = nights.kept[6].content.clone();
    nights.snapshot();
    assert!(hurt_nights(&nights).is_empty());
}

#[test]
fn a_repair_fetches_the_lost_base_and_not_every_version_on_it() {
    let nights = nine_nights();
    let other = Repository::open(nights.disk.duplicate(), &nights.world.options).unwrap();
    nights.disk.remove(&data_pack(&nights, 0)).unwrap();
    let report = nights.world.repository.repair(Some(&other)).unwrap();
    assert!(
        report.is_sound() && report.fetched_bytes < 35_000,
        "{report:?}"
    );
    nights.assert_all_come_back();
}

#[test]
fn a_chain_comes_back_although_several_of_its_packs_have_lost_their_trailers() {
    let nights = nine_nights();
    for pack in [0, 1, 2, 4].map(|number| data_pack(&nights, number)) {
        cut_trailer(&nights, &pack);
    }
    let target = nights.world.scratch.path().join("salvaged");
    let options = RestoreOptions::new(RestoreTarget::Folder(target.clone()));
    let (repository, night) = (&nights.world.repository, &nights.kept[5]);
    repository
        .restore_salvaging(&night.snapshot, &options)
        .unwrap();
    assert!(std::fs::read(target.join(FILE)).unwrap() == night.content);

    assert!(repository.repair(None).unwrap().is_sound());
    nights.assert_all_come_back();
}

#[test]
fn without_its_root_a_chain_still_gives_what_each_of_its_deltas_added() {
    let nights = nine_nights();
    nights.disk.remove(&data_pack(&nights, 0)).unwrap();
    let target = nights.world.scratch.path().join("salvaged");
    let options = RestoreOptions::new(RestoreTarget::Folder(target.clone()));
    let (first, night) = (&nights.kept[0], &nights.kept[4]);
    let report = nights
        .world
        .repository
        .restore_salvaging(&night.snapshot, &options);
    let [file] = &report.unwrap().salvaged[..] else {
        panic!("one file is hurt")
    };
    let written = std::fs::read_dir(target).unwrap().next().unwrap().unwrap();
    let salvaged = std::fs::read(written.path()).unwrap();
    assert_eq!(salvaged.len(), night.content.len());
    for (at, byte) in salvaged.into_iter().enumerate() {
        let is_lost = file.lost.iter().any(|lost| lost.contains(&(at as u64)));
        assert_eq!(byte, if is_lost { 0 } else { night.content[at] });
        assert!(!is_lost || night.content[at] == first.content[at], "{at}");
    }
}
