//! Names, links, special files and holes.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use backup::text::escape;
use backup::{SnapshotOptions, SnapshotPath};
use rustix::fs::{FileType, makedev};

use super::rig::{make_node, paths_in, patterns};
use super::users::as_each_user;
use crate::support::skip::root_or_skip;
use crate::support::{World, noise, tree};

pub fn odd_names() -> Vec<Vec<u8>> {
    let text = [
        "new\nline",
        "back\\slash",
        "back\\nslash",
        "a:b",
        "\x1b[2J",
        "-rf",
        "--",
        "case",
        "CASE",
        "caf\u{e9}",
        "cafe\u{301}",
        " edge ",
        "...",
        "*",
        "{a,b}",
        "[x]",
        "#x",
        "!x",
        "%41",
        "\u{202e}txt",
    ];
    let bytes = [
        b"\xff\xfe".to_vec(),
        b"a\xc3".to_vec(),
        b"\xed\xa0\x80".to_vec(),
        vec![0xe9; 255],
    ];
    text.map(Vec::from).into_iter().chain(bytes).collect()
}

#[test]
fn any_name_comes_back_as_file_folder_and_link_target() {
    let world = World::new();
    let single_bytes = (1..=255)
        .filter(|byte| !b"./*".contains(byte))
        .map(|byte| vec![byte]);
    for name in odd_names().into_iter().chain(single_bytes) {
        let name = OsStr::from_bytes(&name);
        world.write(world.source.join(name).join(name), name.as_bytes());
        symlink(name, world.source.join(name).join("link")).unwrap();
    }
    world.assert_round_trip();
}

#[test]
fn any_name_can_be_chosen_by_its_escaped_form_and_by_a_quoted_pattern() {
    let world = World::new();
    odd_names()
        .iter()
        .for_each(|name| world.write(OsStr::from_bytes(name), name));
    let snapshot = world.snapshot().snapshot;
    for name in odd_names() {
        let typed =
            SnapshotPath::parse(format!("latest:data/{}", escape(&name)).as_bytes()).unwrap();
        let path = typed.spellings().pop().unwrap();
        let by_path = world
            .try_restore(&snapshot, |options| options.path = path)
            .unwrap();
        assert_eq!(
            by_path.paths("restored"),
            [format!("out/{}", escape(&name))]
        );

        let quote = |&byte: &u8| {
            br"\*?[#! "
                .contains(&byte)
                .then_some(b'\\')
                .into_iter()
                .chain([byte])
        };
        let pattern = name.iter().flat_map(quote).collect();
        let by_pattern = world
            .try_restore(&snapshot, |options| options.include = vec![pattern])
            .unwrap();
        assert_eq!(
            by_pattern.paths("restored"),
            [format!("out/data/{}", escape(&name))]
        );
    }
}

#[test]
fn hard_links_of_every_kind_are_linked_again() {
    as_each_user(|| {
        let world = World::new();
        let at = |path: &str| world.source.join(path);
        world.write("a/empty", "");
        world.write("a/small", "small");
        world.write("a/large", noise(1, 200_000));
        world.write("a/twin", "small");
        make_node(at("a/fifo"), FileType::Fifo, 0);
        symlink("small", at("a/link")).unwrap();
        // Enough between the names that they are planned and written at different times.
        (0..600).for_each(|number| world.write(format!("m/{number}"), ""));
        fs::create_dir_all(at("z/deep")).unwrap();
        for name in ["empty", "small", "large", "twin", "fifo", "link"] {
            for other in ["a/also-", "z/deep/"] {
                fs::hard_link(at(&format!("a/{name}")), at(&format!("{other}{name}"))).unwrap();
            }
        }
        fs::hard_link(at("a/small"), world.beside("not in the snapshot")).unwrap();
        world.assert_round_trip();
    });
}

#[test]
fn a_later_name_alone_has_the_content_and_is_linked_when_the_first_follows() {
    let world = World::new();
    world.write("first", noise(1, 50_000));
    fs::hard_link(world.source.join("first"), world.source.join("second")).unwrap();
    let snapshot = world.snapshot().snapshot;
    world.rehearse_and_restore(&snapshot, |options| options.path = b"data/second".into());
    assert_eq!(
        fs::read(world.beside("out/second")).unwrap(),
        noise(1, 50_000)
    );
    world.rehearse_and_restore(&snapshot, |options| options.exclude = patterns("first"));
    assert_eq!(
        fs::read(world.beside("out/data/second")).unwrap(),
        noise(1, 50_000)
    );
    world.rehearse_and_restore(&snapshot, |_| {});
    tree::assert_same(
        &tree::read(&world.beside("out/data")),
        &tree::read(&world.source),
    );
}

#[test]
fn symlinks_and_fifos_are_stored_as_they_are_and_sockets_not_at_all() {
    as_each_user(|| {
        let world = World::new();
        world.write("folder/file", "content");
        let (absolute, long) = (world.source.join("folder"), "x/".repeat(2047));
        let targets = [
            "nowhere",
            "1",
            "3",
            "2",
            ".",
            "..",
            "folder//./",
            absolute.to_str().unwrap(),
            &long,
        ];
        for (number, target) in targets.iter().enumerate() {
            symlink(target, world.source.join(number.to_string())).unwrap();
        }
        // Opening either for reading would wait for ever.
        make_node(world.source.join("fifo"), FileType::Fifo, 0);
        make_node(world.source.join(".backupignore"), FileType::Fifo, 0);
        let snapshot = world.assert_round_trip();

        let _socket = UnixListener::bind(world.source.join("socket")).unwrap();
        let with_socket = world.snapshot().snapshot;
        assert!(with_socket.is_complete());
        assert!(
            world
                .listener
                .warnings
                .lock()
                .unwrap()
                .iter()
                .all(|text| text.contains(".backupignore"))
        );
        assert_eq!(world.paths_of(&with_socket), world.paths_of(&snapshot));
    });
}

#[test]
fn devices_keep_their_numbers() {
    if root_or_skip("making devices") {
        let world = World::new();
        // No driver has these numbers, so opening one would fail.
        make_node(
            world.source.join("character"),
            FileType::CharacterDevice,
            makedev(4095, 1_048_575),
        );
        make_node(
            world.source.join("block"),
            FileType::BlockDevice,
            makedev(4094, 300),
        );
        fs::hard_link(world.source.join("block"), world.source.join("block again")).unwrap();
        world.assert_round_trip();
    }
}

#[test]
fn a_source_that_is_a_symlink_is_followed_only_to_a_folder() {
    let world = World::new();
    world.write("file", "content");
    for (link, target) in [
        ("to-folder", "data"),
        ("to-file", "data/file"),
        ("to-nothing", "nowhere"),
    ] {
        symlink(target, world.beside(link)).unwrap();
    }
    let sources = ["to-folder", "to-file", "to-nothing"].map(|link| world.beside(link));
    let snapshot = world
        .repository
        .snapshot(SnapshotOptions::new(sources))
        .unwrap()
        .snapshot;
    world.rehearse_and_restore(&snapshot, |_| {});
    assert_eq!(
        paths_in(world.beside("out")),
        ["to-file", "to-folder", "to-folder/file", "to-nothing"]
    );
    tree::assert_same(
        &tree::read(&world.beside("out/to-folder")),
        &tree::read(&world.source),
    );
    assert!(world.beside("out/to-file").is_symlink());
}

#[test]
fn holes_are_neither_read_nor_written() {
    const SIZE: u64 = 100_000_000_000;
    const DATA: usize = 600_000;
    let layouts: [(&str, &[u64]); 4] = [
        ("hollow", &[]),
        ("head", &[0]),
        ("tail", &[SIZE - DATA as u64]),
        ("scattered", &[4097, (1 << 32) - 5, 77_000_000_001]),
    ];
    let world = World::new();
    for (name, offsets) in layouts {
        let file = File::create(world.source.join(name)).unwrap();
        file.set_len(SIZE).unwrap();
        offsets
            .iter()
            .for_each(|&offset| file.write_all_at(&noise(offset, DATA), offset).unwrap());
    }
    let snapshot = world.snapshot().snapshot;
    assert_eq!(
        world.try_restore(&snapshot, |_| {}).unwrap().report.bytes,
        4 * SIZE
    );
    for (name, offsets) in layouts {
        let file = File::open(world.beside("out/data").join(name)).unwrap();
        let status = file.metadata().unwrap();
        assert_eq!(status.len(), SIZE);
        assert!(
            status.blocks() * 512 < (2 * DATA * offsets.len() + 65_536) as u64,
            "{name}"
        );
        for &offset in offsets {
            let mut found = vec![0; DATA];
            file.read_exact_at(&mut found, offset).unwrap();
            assert!(found == noise(offset, DATA), "{name} at {offset}");
        }
    }
    let hollow = File::options()
        .write(true)
        .open(world.beside("out/data/hollow"))
        .unwrap();
    hollow.write_all_at(b"x", SIZE / 2).unwrap();
    let again = world
        .try_restore(&snapshot, |options| options.overwrite = true)
        .unwrap();
    assert_eq!(
        (again.paths("replaced"), again.report.unchanged),
        (vec!["out/data/hollow"], 3)
    );
}

#[test]
fn any_pattern_of_holes_comes_back() {
    let (world, mut random) = (World::new(), fastrand::Rng::with_seed(7));
    for number in 0..30 {
        let file = File::create(world.source.join(number.to_string())).unwrap();
        for _ in 0..random.usize(..12) {
            file.write_all_at(
                &noise(random.u64(..), random.usize(..9000)),
                random.u64(..300_000),
            )
            .unwrap();
        }
        file.set_len(random.u64(..400_000)).unwrap();
    }
    world.assert_round_trip();
}
