//! What happens to things that are in the target already.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use backup::{RestoreTarget, SnapshotOptions};
use rustix::fs::FileType;

use super::mirror;
use crate::files::rig::{chmod, make_node, paths_in, set_times, set_xattr, write};
use crate::files::users::as_each_user;
use crate::support::{World, noise, tree};

const KINDS: [&str; 8] = [
    "file",
    "empty",
    "linked",
    "folder",
    "to-file",
    "to-folder",
    "dangling",
    "fifo",
];

/// Makes something of a kind. Those made with different seeds differ, where the kind allows it.
fn make(world: &World, path: &Path, kind: &str, seed: u64) {
    let outside = world.beside(format!("outside/{seed}"));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    match kind {
        "file" => write(path, noise(seed, 30_000)),
        "empty" => write(path, ""),
        "linked" => fs::hard_link(outside.join("file"), path).unwrap(),
        "folder" => write(path.join(format!("sub/{seed}")), "x"),
        "to-file" => symlink(outside.join("file"), path).unwrap(),
        "to-folder" => symlink(outside, path).unwrap(),
        "dangling" => symlink(outside.join("nothing"), path).unwrap(),
        _ => make_node(path, FileType::Fifo, 0),
    }
}

/// A source and a target in which each kind meets each other.
fn meeting() -> World {
    let world = World::new();
    (0..2).for_each(|seed| {
        write(
            world.beside(format!("outside/{seed}/file")),
            noise(seed, 30_000),
        )
    });
    for (stored, found) in KINDS
        .into_iter()
        .flat_map(|stored| KINDS.map(|found| (stored, found)))
    {
        make(
            &world,
            &world.source.join(format!("{stored} over {found}")),
            stored,
            0,
        );
        make(
            &world,
            &world.beside(format!("out/data/{stored} over {found}")),
            found,
            1,
        );
    }
    world
}

#[test]
fn each_kind_replaces_each_other_and_nothing_outside_changes() {
    as_each_user(|| {
        let world = meeting();
        let outside = tree::read(&world.beside("outside"));
        assert_eq!(
            world
                .rehearse_and_restore(&world.snapshot().snapshot, mirror)
                .paths("failed"),
            [""; 0]
        );
        tree::assert_same(
            &tree::read(&world.beside("out/data")),
            &tree::read(&world.source),
        );
        tree::assert_same(&tree::read(&world.beside("outside")), &outside);
    });
}

#[test]
fn without_overwrite_what_differs_stays_and_is_named() {
    let world = meeting();
    let (outside, before) = (
        tree::read(&world.beside("outside")),
        tree::read(&world.beside("out/data")),
    );
    let restored = world.rehearse_and_restore(&world.snapshot().snapshot, |_| {});
    let after = tree::read(&world.beside("out/data"));
    // Two folders merge, and two empty files or FIFOs do not differ.
    assert_eq!(
        restored.paths("failed").len(),
        KINDS.len() * KINDS.len() - 3
    );
    for path in restored
        .paths("failed")
        .iter()
        .map(|path| Path::new(&path["out/data/".len()..]))
    {
        assert_eq!(after[path], before[path], "{path:?}");
    }
    assert_eq!(
        paths_in(world.beside("out/data/folder over folder")),
        ["sub", "sub/0", "sub/1"]
    );
    tree::assert_same(&tree::read(&world.beside("outside")), &outside);
}

#[test]
fn content_decides_and_not_size_or_time() {
    let world = World::new();
    ["forged", "touched"]
        .iter()
        .for_each(|name| world.write(name, noise(1, 50_000)));
    set_times(world.source.join("forged"), 1000, 0);
    let (snapshot, out) = (world.assert_round_trip(), world.beside("out/data"));
    write(
        out.join("forged"),
        [
            noise(1, 50_000)[..49_999].to_vec(),
            vec![!noise(1, 50_000)[49_999]],
        ]
        .concat(),
    );
    set_times(out.join("forged"), 1000, 0);
    set_times(out.join("touched"), 5, 0);
    set_xattr(out.join("touched"), b"user.stray", b"x");
    let inode = out.join("touched").metadata().unwrap().ino();
    let restored = world.rehearse_and_restore(&snapshot, mirror);
    assert_eq!(
        restored.items,
        [
            ("replaced", "out/data/forged".into()),
            ("updated", "out/data/touched".into())
        ]
    );
    assert_eq!(out.join("touched").metadata().unwrap().ino(), inode);
    tree::assert_same(&tree::read(&out), &tree::read(&world.source));
}

#[test]
fn metadata_is_not_written_through_a_hard_link_either() {
    let world = World::new();
    world.write("file", "same");
    let snapshot = world.assert_round_trip();
    fs::hard_link(world.beside("out/data/file"), world.beside("outside")).unwrap();
    chmod(world.beside("outside"), 0o604);
    world.rehearse_and_restore(&snapshot, mirror);
    assert_eq!(
        world.beside("outside").metadata().unwrap().mode() & 0o777,
        0o604
    );
    tree::assert_same(
        &tree::read(&world.beside("out/data")),
        &tree::read(&world.source),
    );
}

#[test]
fn files_that_were_linked_since_are_parted_again() {
    let world = World::new();
    for name in ["a", "b", "c", "d"] {
        world.write(name, "");
        set_times(world.source.join(name), 1000, 0);
    }
    let (snapshot, out) = (world.assert_round_trip(), world.beside("out/data"));
    for name in ["b", "c", "d"] {
        fs::remove_file(out.join(name)).unwrap();
        fs::hard_link(out.join("a"), out.join(name)).unwrap();
    }
    world.rehearse_and_restore(&snapshot, mirror);
    tree::assert_same(&tree::read(&out), &tree::read(&world.source));
}

#[test]
fn in_place_puts_back_the_sources_and_leaves_their_neighbours() {
    as_each_user(|| {
        let world = World::new();
        ["one/a", "one/sub/b", "way/two/c", "way/neighbour"]
            .iter()
            .for_each(|path| world.write(path, path));
        let sources = ["one", "way/two"].map(|path| world.source.join(path));
        let expected = sources.each_ref().map(|source| tree::read(source));
        let snapshot = world
            .repository
            .snapshot(SnapshotOptions::new(&sources))
            .unwrap()
            .snapshot;
        ["one/a", "one/sub/b", "one/extra", "later"]
            .iter()
            .for_each(|path| world.write(path, "new"));
        fs::remove_dir_all(&sources[1]).unwrap();
        chmod(world.source.join("way"), 0o710);
        let restore = |path: &Path| {
            world.rehearse_and_restore(&snapshot, |options| {
                mirror(options);
                (options.target, options.path) =
                    (RestoreTarget::InPlace, path.to_str().unwrap().into());
            })
        };
        assert_eq!(
            restore(&sources[0].join("sub")).items,
            [("replaced", "data/one/sub/b".into())]
        );
        assert_eq!(restore(Path::new("")).paths("deleted"), ["data/one/extra"]);
        assert_eq!(
            sources.each_ref().map(|source| tree::read(source)),
            expected
        );
        assert_eq!(
            world.source.join("way").metadata().unwrap().mode() & 0o777,
            0o710
        );

        fs::remove_dir_all(&world.source).unwrap();
        restore(Path::new(""));
        assert_eq!(
            sources.each_ref().map(|source| tree::read(source)),
            expected
        );
    });
}
