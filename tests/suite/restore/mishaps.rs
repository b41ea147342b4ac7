//! Damage, interruptions and a full disk.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use backup::{ErrorKind, RestoreOptions, RestoreTarget, SnapshotOptions};

use super::mirror;
use crate::cli::sandbox::{DEFAULT_REPO, Sandbox};
use crate::files::rig::{paths_in, write};
use crate::files::users::{Mount, with_own_mounts};
use crate::support::{World, noise, tree};

const NAMES: [&str; 5] = ["way/one/a", "way/one/b", "way/one/sub/c", "two/d", "two/e"];

fn sample() -> World {
    let world = World::new();
    for (seed, (name, size)) in (0..).zip(NAMES.into_iter().zip([100, 90_000, 3000, 40_000, 9])) {
        world.write(name, noise(seed, size));
    }
    fs::hard_link(
        world.source.join("way/one/b"),
        world.source.join("two/link"),
    )
    .unwrap();
    world
}

#[test]
fn whatever_pack_is_damaged_each_file_is_whole_or_named_and_as_it_was() {
    let world = sample();
    let (snapshot, expected) = (world.snapshot().snapshot, tree::read(&world.source));
    let mut partly_restored = 0;
    for pack in world.storage.list("packs").unwrap() {
        let good = world
            .storage
            .read(&pack.name, 0, pack.size as usize)
            .unwrap();
        for place in [Some(good.len() / 8), Some(good.len() / 2), None] {
            let mut bad = good.clone();
            place.inspect(|&place| bad[place] ^= 1);
            let harm = place.map_or_else(
                || world.storage.remove(&pack.name),
                |_| world.storage.write(&pack.name, &bad),
            );
            harm.unwrap();
            let out = world.beside("out/data");
            let _ = [world.beside("out"), world.beside("cache")].map(fs::remove_dir_all);
            write(out.join("way/one/b"), "old");
            let restored = world.try_restore(&snapshot, mirror).unwrap();
            let (found, failed) = (tree::read(&out), restored.paths("failed"));
            for (path, facts) in expected.iter().filter(|(_, facts)| facts.content.is_some()) {
                let is_named = failed
                    .iter()
                    .any(|failed| Path::new("out/data").join(path).starts_with(failed));
                let content = found.get(path).and_then(|facts| facts.content);
                let old = path.ends_with("b").then(|| blake3::hash(b"old"));
                assert_eq!(
                    content,
                    if is_named { old } else { facts.content },
                    "{path:?} in {restored:?}"
                );
            }
            assert!(
                found.keys().all(|path| expected.contains_key(path)),
                "{:?}",
                found.keys()
            );
            partly_restored += usize::from(restored.report.failed > 0 && restored.report.files > 0);
            world.storage.write(&pack.name, &good).unwrap();
        }
    }
    assert!(partly_restored >= 3);
}

#[test]
fn a_damaged_chunk_exits_with_3_and_nothing_is_deleted_for_it() {
    let home = Sandbox::new();
    // First, so that the small files share no block with the large one.
    home.ok("snapshot data");
    home.write("data/large", noise(1, 4 << 20));
    home.ok("snapshot data");
    let packs = walkdir::WalkDir::new(home.path(DEFAULT_REPO).join("packs"))
        .into_iter()
        .flatten();
    let pack = packs
        .map(|entry| entry.into_path())
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let mut bytes = fs::read(&pack).unwrap();
    bytes[2 << 20] ^= 1;
    fs::remove_file(&pack)
        .and_then(|()| fs::write(&pack, bytes))
        .unwrap();
    home.write("out/data/large, renamed", "the only good copy");
    home.fails(3, "restore latest out --delete")
        .says("out/data/large:");
    assert_eq!(
        paths_in(home.path("out/data")),
        ["a.txt", "large, renamed", "sub", "sub/b.txt"]
    );
}

/// Asserts that each file is old or new, and that another run finishes without rewriting those that
/// are new.
#[track_caller]
fn assert_resumes(world: &World, snapshot: &backup::Snapshot) {
    let out = world.beside("out");
    let mut complete = Vec::new();
    for name in NAMES.into_iter().filter(|name| out.join(name).exists()) {
        match fs::read(out.join(name)).unwrap() {
            content if content == b"old" => {}
            content if content == fs::read(world.source.join(name)).unwrap() => complete.push(name),
            _ => panic!("{name} is half written"),
        }
    }
    let inodes = || {
        complete
            .iter()
            .map(|name| out.join(name).metadata().unwrap().ino())
            .collect::<Vec<_>>()
    };
    let before = inodes();
    assert_eq!(
        world
            .try_restore(snapshot, |options| options.overwrite = true)
            .unwrap()
            .report
            .failed,
        0
    );
    assert_eq!(inodes(), before);
    let [found, expected] =
        [&out, &world.source].map(|top| tree::read(top).split_off(Path::new("two")));
    tree::assert_same(&found, &expected);
}

/// Copies what a kill would leave. Other threads go on meanwhile, and a copy made across a rename
/// would have the file under both names or neither.
fn freeze(folder: &Path, copy: &Path) {
    let names = || {
        let entries = walkdir::WalkDir::new(folder)
            .sort_by_file_name()
            .into_iter()
            .flatten();
        entries.map(|entry| entry.into_path()).collect::<Vec<_>>()
    };
    loop {
        let before = names();
        let has_copied = Command::new("cp")
            .arg("-a")
            .args([folder, copy])
            .output()
            .unwrap()
            .status
            .success();
        if has_copied && names() == before {
            return;
        }
        fs::remove_dir_all(copy).unwrap();
    }
}

#[test]
fn stopped_or_killed_at_any_moment_it_goes_on_where_it_was() {
    let world = sample();
    // `way` is only on the way to a source, so it is left alone unless the restore made it.
    let sources = ["way/one", "two"].map(|path| world.source.join(path));
    let snapshot = world
        .repository
        .snapshot(SnapshotOptions::new(sources))
        .unwrap()
        .snapshot;
    let (out, frozen) = (world.beside("out"), world.beside("frozen"));
    for moment in (0..).step_by(2) {
        write(out.join("two/d"), "old");
        let (mut calls, paths) = (0, [out.clone(), frozen.clone()]);
        let repository = world.hooked(move |_| {
            if calls == moment {
                freeze(&paths[0], &paths[1]);
            }
            calls += 1;
            calls > moment
        });
        let mut options = RestoreOptions::new(RestoreTarget::Folder(out.clone()));
        options.overwrite = true;
        let Err(error) = repository.restore(&snapshot, &options) else {
            break;
        };
        assert_eq!(error.kind(), ErrorKind::Interrupted);
        assert!(
            paths_in(&out)
                .iter()
                .all(|path| world.source.join(path).exists()),
            "{:?}",
            paths_in(&out)
        );
        assert_resumes(&world, &snapshot);
        fs::remove_dir_all(&out)
            .and_then(|()| fs::rename(&frozen, &out))
            .unwrap();
        assert_resumes(&world, &snapshot);
        fs::remove_dir_all(&out).unwrap();
    }
}

#[test]
fn a_snapshot_that_caught_the_leftovers_of_a_killed_restore_comes_back_exactly() {
    let world = World::new();
    world.write("file", noise(1, 90_000));
    let (out, source) = (world.beside("out/data"), world.source.clone());
    let repository = world.hooked(move |_| {
        let names = fs::read_dir(&out)
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.file_name());
        names
            .filter(|name| name != "file")
            .for_each(|name| write(source.join(name), "half"));
        false
    });
    let options = RestoreOptions::new(RestoreTarget::Folder(world.beside("out")));
    repository
        .restore(&world.snapshot().snapshot, &options)
        .unwrap();
    assert_eq!(paths_in(&world.source).len(), 2);
    fs::remove_dir_all(world.beside("out")).unwrap();
    world.assert_round_trip();
}

#[test]
fn a_full_disk_ends_the_run_and_keeps_the_old_file() {
    with_own_mounts(|| {
        let world = World::new();
        world.write("large", noise(1, 2 << 20));
        let _disk = Mount::memory(&world.beside("out"));
        write(world.beside("out/data/large"), "old");
        let error = world
            .try_restore(&world.snapshot().snapshot, mirror)
            .unwrap_err();
        assert!(
            error.kind() == ErrorKind::NoSpace && error.hint().is_some(),
            "{error}"
        );
        assert_eq!(paths_in(world.beside("out/data")), ["large"]);
        assert_eq!(fs::read(world.beside("out/data/large")).unwrap(), b"old");
    });
}
