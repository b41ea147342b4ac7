//! Whatever is wrong with a compressed file, it is stored as it is, and that is no error.

use std::io::Write;
use std::os::unix::fs::FileExt;

use backup::Savings;
use fastrand::Rng;
use flate2::Compression;
use flate2::write::GzEncoder;

use super::zip_writer::{Style, zip};
use super::{always, assert_below, store_with, world};
use crate::support::compressed::{gzip, table};
use crate::support::noise;

#[track_caller]
fn store_always(file: &[u8]) -> Savings {
    let world = world();
    world.write("file", file);
    let savings = store_with(&world, always);
    assert!(world.listener.warnings.lock().unwrap().is_empty());
    savings
}

#[test]
fn files_that_are_cut_short_or_damaged_come_back_as_they_were() {
    let members = [
        ("a".into(), table(1, 120_000)),
        ("b".into(), table(2, 9000)),
    ];
    let mut random = Rng::with_seed(1);
    for sound in [gzip(&members[0].1), zip(&members, Style::Zip64, 0)] {
        // Each is also the previous version of the next, whose directory is searched.
        let world = world();
        for round in 0..12 {
            let mut file = sound.clone();
            let place = match round % 3 {
                0 => random.usize(1..60),
                1 => random.usize(..file.len()),
                _ => file.len() - random.usize(1..250),
            };
            if round % 2 == 0 {
                file.truncate(place);
            } else {
                file[place..]
                    .iter_mut()
                    .take(8)
                    .for_each(|byte| *byte = random.u8(..));
            }
            world.write("file", file);
            store_with(&world, always);
        }
        world.assert_sound();
    }
}

#[test]
fn a_zip_comes_back_whatever_the_fields_of_its_headers_say() {
    let rounds = std::env::var("BACKUP_TEST_MUTATIONS").map_or(12, |text| text.parse().unwrap());
    let member = |number| (format!("part{number}"), table(number, 1500));
    let members: Vec<_> = (0..3).map(member).collect();
    let mut random = Rng::with_seed(2);
    for style in [Style::Descriptors, Style::Zip64] {
        let sound = zip(&members, style, 0);
        let headers: Vec<_> = (0..sound.len())
            .filter(|&at| sound[at..].starts_with(b"PK"))
            .collect();
        let world = world();
        for _ in 0..rounds {
            let mut file = sound.clone();
            for _ in 0..random.usize(1..4) {
                let field = random.choice(&headers).unwrap() + 2 * random.usize(2..36);
                let length = random.choice([1, 2, 4, 8]).unwrap();
                let value = random.choice([0, 1, 0x7f, 0x80, 0xff]).unwrap();
                file.iter_mut()
                    .skip(field)
                    .take(length)
                    .for_each(|byte| *byte = value);
            }
            world.write("file", file);
            store_with(&world, always);
        }
    }
}

#[test]
fn what_only_looks_compressed_and_what_is_encrypted_stays_raw() {
    let members = [
        ("a".into(), table(1, 200_000)),
        ("b".into(), table(2, 9000)),
    ];
    for file in [
        [&b"\x1f\x8b\x08\0\0\0\0\0\0\0\x07"[..], &noise(1, 200_000)].concat(),
        [&b"\x1f\x8b\x08\x08"[..], &[b'n'; 300_000]].concat(),
        zip(&members, Style::Encrypted, 0),
    ] {
        let savings = store_always(&file);
        assert_eq!(savings.unwrapped, 0);
        assert_below(savings, file.len() + 5000);
    }
}

#[test]
fn an_explosive_file_is_given_up_long_before_its_end() {
    // 4 GiB of text, in members that differ so that all chunks are new.
    let member = gzip(&vec![0; 16 << 20]);
    let stamped = |number| [&member[..4], &[number], &member[5..]].concat();
    let world = world();
    world.write("bomb", (0..=255).flat_map(stamped).collect::<Vec<_>>());
    world.write("next", gzip(&table(1, 50_000)));
    let savings = store_with(&world, |options| {
        always(options);
        options.unpack_budget = Some(40 << 20);
    });
    assert!((1..30_000).contains(&savings.unwrapped), "{savings:?}");
}

#[test]
fn text_that_no_recipe_uses_is_not_stored() {
    // Flushing after every few bytes makes blocks whose headers outweigh their text.
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    for piece in table(1, 60_000).chunks(2) {
        encoder.write_all(piece).unwrap();
        encoder.flush().unwrap();
    }
    let savings = store_always(&encoder.finish().unwrap());
    assert_eq!((savings.unwrapped, savings.unwrapped_stored), (0, 0));
}

#[test]
fn a_hole_in_a_compressed_file_ends_its_unwrapping() {
    let members = [("a".into(), table(1, 500_000))];
    for content in [gzip(&members[0].1), zip(&members, Style::Plain, 0)] {
        let world = world();
        world.write("file", &content[..128 << 10]);
        let file = std::fs::File::options()
            .write(true)
            .open(world.source.join("file"));
        file.unwrap()
            .write_all_at(&content[128 << 10..], 1 << 20)
            .unwrap();
        assert!(store_with(&world, always).unwrapped > 50_000);
    }
}

#[test]
fn a_compressed_file_inside_another_may_be_stored_beside_it() {
    let inner = gzip(&table(1, 500_000));
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(&inner).unwrap();
    let outer = encoder.finish().unwrap();
    for names in [["a", "b"], ["b", "a"]] {
        let world = world();
        world.write(names[0], &inner);
        world.write(names[1], &outer);
        store_with(&world, always);
        world.assert_sound();
    }
}
