//! A file with a like name lends its chunks as bases, and nothing else.

use std::fs;

use super::{store_with, world};
use crate::support::noise;

/// Too short to have resemblance features, so that only its name can lead to its base.
const SHORT: usize = 500;

fn edited(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes[SHORT / 2] ^= 1;
    bytes
}

#[test]
fn a_dated_file_and_the_files_of_a_dated_folder_follow_their_namesakes() {
    for (old, new, unrelated) in [
        (
            "db-2026-01-31.sql",
            "db-2026-02-01.sql",
            "db-2026-01-01.sql",
        ),
        ("app-1.9/lib/core", "app-1.10/lib/core", "app-1.8/lib/core"),
        ("Mon/db-7.sql", "Tue/db-8.sql", "Mon/db-7.log"),
    ] {
        let world = world();
        world.write(old, noise(1, SHORT));
        world.write(unrelated, noise(2, SHORT));
        store_with(&world, |_| {});
        world.write(new, edited(noise(1, SHORT)));
        assert!(store_with(&world, |_| {}).after_deltas < 100, "{new}");
    }
}

#[test]
fn namesakes_are_found_throughout_a_folder_of_many_pages() {
    let world = world();
    let long = "x".repeat(200);
    let name = |number, day| format!("{}-{long}-{day}", spelled(number));
    (0..3000).for_each(|number| world.write(name(number, 1), noise(number, SHORT)));
    world.snapshot();
    for number in (0..3000).step_by(300) {
        world.write(name(number, 2), edited(noise(number, SHORT)));
    }
    let savings = world.snapshot().savings;
    assert!(savings.after_deltas < SHORT as u64, "{savings:?}");
}

/// Letters that sort as the number does.
fn spelled(number: u64) -> String {
    let digits = format!("{number:04}").into_bytes();
    digits
        .iter()
        .map(|digit| char::from(digit - b'0' + b'k'))
        .collect()
}

#[test]
fn a_namesake_is_never_taken_for_the_same_file_unchanged() {
    let world = world();
    world.write("day-1/file", "first");
    world.write("other", "");
    std::thread::sleep(std::time::Duration::from_millis(1100));
    world.snapshot();

    // The same inode, size and time of modification, under a like name and with other content.
    let path = world.source.join("day-2/file");
    fs::rename(world.source.join("day-1"), path.parent().unwrap()).unwrap();
    let modified = path.metadata().unwrap().modified().unwrap();
    fs::write(&path, "other").unwrap();
    fs::File::open(&path)
        .unwrap()
        .set_modified(modified)
        .unwrap();
    let report = world
        .snapshot_with(|options| options.ignore_ctime = true)
        .unwrap();
    assert_eq!((report.new_files, report.changed_files), (1, 0));
    assert_eq!(
        world.content_of(&report.snapshot, "data/day-2/file"),
        b"other"
    );
}
