//! Zip archives are cut at their members, which find their bases by name.

use std::io::Read;

use backup::{SnapshotOptions, StreamSource};
use fastrand::Rng;

use super::zip_writer::{Member, Style, zip};
use super::{always, assert_below, never, settings, store, store_with, world, world_with};
use crate::support::compressed::{revised, table};
use crate::support::noise;

/// Mostly small, with a large one now and then. Their bytes do not compress.
fn members(top: &str) -> Vec<Member> {
    let mut random = Rng::with_seed(1);
    let member = |number| {
        let most = if number % 50 == 7 { 150_000 } else { 4000 };
        let content = noise(number, random.usize(most / 4..most));
        (format!("{top}/part{number}.class"), content)
    };
    (0..400).map(member).collect()
}

#[test]
fn a_rebuild_that_reorders_and_redates_its_members_costs_little() {
    use Style::*;
    for style in [Plain, Descriptors, Zip64, Wrapped, Stored] {
        let world = world();
        let first = zip(&members("app-1.9"), style, 1);
        assert_below(store(&world, &first), first.len() + first.len() / 50);

        let rebuilt = members("app-1.10");
        let mut runs: Vec<_> = rebuilt.chunks(20).collect();
        Rng::with_seed(2).shuffle(&mut runs);
        let savings = store(&world, &zip(&runs.concat(), style, 2));
        assert_eq!(savings.unwrapped, 0, "{style:?}");
        assert_below(savings, first.len() / 25);
    }
}

#[test]
fn a_zip_is_cut_alike_however_its_bytes_arrive() {
    struct Trickle(std::io::Cursor<Vec<u8>>, Rng);
    impl Read for Trickle {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            let length = buffer.len().min(self.1.usize(1..100));
            self.0.read(&mut buffer[..length])
        }
    }
    for style in [Style::Descriptors, Style::Wrapped] {
        let (world, archive) = (world(), zip(&members("app"), style, 1));
        store(&world, &archive);
        let mut options = SnapshotOptions::default();
        let trickle = Trickle(std::io::Cursor::new(archive), Rng::with_seed(3));
        options.streams.push(StreamSource::new("other", trickle));
        let savings = world.repository.snapshot(options).unwrap().savings;
        assert_eq!(savings.after_deduplication, 0);
    }
}

#[test]
fn a_zip_that_the_first_release_cut_costs_little_when_it_is_read_again() {
    let mut settings = settings();
    settings.chunker = "fastcdc:avg=64K".parse().unwrap();
    // So many leading bytes hide the zip, which is then cut like any other file.
    let (world, archive) = (world_with(&settings), zip(&members("app"), Style::Plain, 1));
    store(&world, &[&[0; 40_000][..], &archive].concat());
    let savings = store(&world, &archive);
    assert!(savings.after_deduplication > archive.len() as u64 / 3);
    assert_eq!(savings.unwrapped, 0);
    assert_below(savings, archive.len() / 40);
}

#[test]
fn only_the_members_that_change_are_unwrapped() {
    for style in [
        Style::Plain,
        Style::Descriptors,
        Style::Zip64,
        Style::Wrapped,
    ] {
        let world = world();
        let sheet = |number| (format!("xl/sheet{number}.xml"), table(number, 300_000));
        let mut sheets: Vec<_> = (0..3).map(sheet).collect();
        let size = zip(&sheets, style, 0).len();
        store(&world, &zip(&sheets, style, 0));
        for night in 1..3 {
            sheets.rotate_left(1);
            let (_, edited) = sheets
                .iter_mut()
                .find(|(name, _)| name.contains('1'))
                .unwrap();
            *edited = revised(edited, night);
            let savings = store(&world, &zip(&sheets, style, night as usize));
            let unwrapped = savings.unwrapped as usize;
            assert!(
                (size / 5..size / 5 * 2).contains(&unwrapped),
                "{style:?} {savings:?}"
            );
            if night == 2 {
                assert_below(savings, size / 20);
            }
        }
        world.assert_sound();
    }
}

#[test]
fn small_members_that_all_change_are_unwrapped_together() {
    let world = world();
    let page = |number| (format!("page{number}.xml"), table(number, 15_000));
    let mut pages: Vec<_> = (0..40).map(page).collect();
    let mut savings = store(&world, &zip(&pages, Style::Plain, 0));
    let size = savings.bytes as usize;
    for night in 1..3 {
        for (_, text) in &mut pages {
            text.splice(..0, format!("night {night}").into_bytes());
        }
        savings = store(&world, &zip(&pages, Style::Plain, night));
    }
    assert!(savings.unwrapped as usize > size / 10 * 9, "{savings:?}");
    assert_below(savings, size / 6);
}

#[test]
fn a_stored_member_that_is_edited_finds_its_old_place() {
    let mut settings = settings();
    settings.compatible = true;
    let world = world_with(&settings);
    let mut members: Vec<_> = (0..4)
        .map(|it| (format!("{it}"), noise(it, 200_000)))
        .collect();
    store(&world, &zip(&members, Style::Stored, 0));
    members.reverse();
    // So many edits that no resemblance feature is left.
    let edited = members[0].1.iter_mut();
    edited.step_by(200).for_each(|byte| *byte ^= 1);
    assert_below(store(&world, &zip(&members, Style::Stored, 1)), 15_000);
}

#[test]
fn a_zip_deduplicates_whatever_its_form() {
    let members = [
        ("a".into(), table(1, 200_000)),
        ("b".into(), table(2, 9000)),
    ];
    let (world, archive) = (world(), zip(&members, Style::Plain, 0));
    world.write("file", &archive);
    assert!(store_with(&world, always).unwrapped as usize > archive.len() / 10 * 9);
    world.write("copy", &archive);
    assert_eq!(store_with(&world, never).after_deduplication, 0);
}

#[test]
fn a_member_keeps_its_recipes_through_a_purge_although_those_before_it_change() {
    let world = world();
    let mut large = table(1, 300_000);
    for night in 0..6 {
        if night % 2 == 0 {
            large = revised(&large, night);
        }
        let members = [
            ("small".into(), table(night, 3000)),
            ("large".into(), large.clone()),
        ];
        let file = zip(&members, Style::Plain, 0);
        world.write("book.xlsx", file);
        store_with(&world, always);
    }
    let before = world.size_of("packs");
    let snapshots = world.repository.snapshots().unwrap().snapshots;
    world
        .prune_with(|options| {
            options.remove = snapshots.iter().step_by(2).map(|made| made.id).collect();
            options.max_unused = 0.0;
        })
        .unwrap();
    assert!(world.size_of("packs") <= before);
    assert_eq!(*world.listener.warnings.lock().unwrap(), [""; 0]);
    world.assert_sound();
}
