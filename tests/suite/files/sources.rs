//! Sources that overlap, are missing, have become empty, are very many, or are streams.

use std::fs;
use std::io::{self, Read};
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::sync::Arc;

use backup::storage::LocalStorage;
use backup::{ErrorKind, Snapshot, SnapshotOptions, StreamSource};

use super::rig::{paths_in, patterns, write};
use crate::support::{World, noise, small_settings, tree};

fn snapshot_of(world: &World, paths: &[&str]) -> backup::Result<Snapshot> {
    let options = SnapshotOptions::new(paths.iter().map(|path| world.beside(path)));
    world
        .repository
        .snapshot(options)
        .map(|report| report.snapshot)
}

fn snapshot_count(world: &World) -> usize {
    world.repository.snapshots().unwrap().snapshots.len()
}

#[test]
fn however_a_folder_is_named_it_is_stored_once_in_one_series() {
    let world = World::new();
    world.write("sub/deep/file", "x");
    world.write("sub-file", "x");
    symlink("data/sub", world.beside("shortcut")).unwrap();
    let plain = snapshot_of(&world, &["data"]).unwrap();
    for paths in [
        &["data/"][..],
        &["data/."],
        &["data/sub/.."],
        &["./data//", "data", "data/../data"],
        &["shortcut/.."],
        &["data/sub/deep/file", "data/sub-file", "data", "data/sub/"],
    ] {
        let snapshot = snapshot_of(&world, paths).unwrap();
        assert_eq!(
            (&snapshot.paths, &snapshot.name),
            (&plain.paths, &plain.name),
            "{paths:?}"
        );
        assert_eq!(snapshot.totals.files, 2);
        world.assert_restores(&snapshot, &tree::read(&world.source));
    }
}

#[test]
fn a_source_beyond_a_symlink_within_another_does_not_hide_the_link() {
    let world = World::new();
    write(world.beside("other/file"), "x");
    symlink("../other", world.source.join("link")).unwrap();
    let snapshot = snapshot_of(&world, &["data", "data/link/file"]).unwrap();
    assert_eq!(
        world.paths_of(&snapshot),
        ["data", "data/link", "other", "other/file"]
    );
    world.assert_restores(&snapshot, &tree::read(&world.source));
}

#[test]
fn the_repository_and_the_cache_are_skipped_by_whatever_path() {
    let world = World::with(&small_settings(), |scratch, options| {
        symlink("data", scratch.join("alias")).unwrap();
        options.cache_dir = Some(scratch.join("data/sub/cache"));
        Arc::new(LocalStorage::new(scratch.join("alias/repo")))
    });
    world.write("file", "x");
    for _ in 0..2 {
        let snapshot = world.snapshot().snapshot;
        assert!(snapshot.is_complete());
        assert_eq!(world.paths_of(&snapshot), ["data", "data/file", "data/sub"]);
    }
}

#[test]
fn missing_sources_are_recorded_unless_all_are_missing() {
    let world = World::new();
    world.write("file", "x");
    let snapshot = snapshot_of(&world, &["data", "data/file/below", "gone/deep"]).unwrap();
    let missing: Vec<_> = snapshot
        .missing
        .iter()
        .map(|missing| missing.path.clone())
        .collect();
    assert_eq!(
        missing,
        ["data/file/below", "gone/deep"].map(|path| world.beside(path))
    );
    world.assert_restores(&snapshot, &tree::read(&world.source));
    assert_eq!(
        snapshot_of(&world, &["gone", "lost"]).unwrap_err().kind(),
        ErrorKind::NotFound
    );
    assert_eq!(
        snapshot_of(&world, &[]).unwrap_err().kind(),
        ErrorKind::Invalid
    );
    assert_eq!(snapshot_count(&world), 1);
}

#[test]
fn a_source_that_has_become_empty_is_refused_among_any_number_of_others() {
    for others in [0, 1, 1500] {
        let world = World::new();
        let mut paths: Vec<_> = (0..others)
            .map(|number| world.source.join(number.to_string()))
            .collect();
        paths.iter().for_each(|path| write(path, ""));
        paths.push(world.source.join("disk"));
        let take = |force| {
            world.snapshot_with(|options| (options.paths, options.force) = (paths.clone(), force))
        };
        fs::create_dir(world.source.join("disk")).unwrap();
        take(false).unwrap();
        world.write("disk/sub/file", "x");
        take(false).unwrap();
        fs::remove_file(world.source.join("disk/sub/file")).unwrap();
        assert_eq!(take(false).unwrap_err().kind(), ErrorKind::Refused);
        // A run that misses the source altogether does not make it forgotten.
        fs::remove_dir_all(world.source.join("disk")).unwrap();
        assert_eq!(take(false).is_ok(), others > 0);
        fs::create_dir(world.source.join("disk")).unwrap();
        assert!(
            take(false)
                .unwrap_err()
                .to_string()
                .contains("data/disk is empty")
        );
        take(true).unwrap();
        take(false).unwrap();
    }
}

#[test]
fn a_folder_that_is_listed_with_what_holds_it_may_become_empty() {
    let world = World::new();
    world.write("kept", "x");
    world.write("sub/file", "x");
    snapshot_of(&world, &["data", "data/sub"]).unwrap();
    fs::remove_file(world.source.join("sub/file")).unwrap();
    assert_eq!(
        snapshot_of(&world, &["data", "data/sub"])
            .unwrap()
            .totals
            .files,
        1
    );
    let all_excluded = world.snapshot_with(|options| options.exclusions.patterns = patterns("*"));
    assert_eq!(all_excluded.unwrap_err().kind(), ErrorKind::Refused);
}

#[test]
fn a_hundred_thousand_sources_make_a_small_record() {
    let world = World::new();
    // The same few files under many paths, since making each would take longer than storing it.
    (0..250).for_each(|file| world.write(format!("real/{file}"), ""));
    let mut paths: Vec<PathBuf> = Vec::new();
    for folder in (0..400).map(|folder| world.source.join(folder.to_string())) {
        symlink("real", &folder).unwrap();
        paths.extend((0..250).map(|file| folder.join(file.to_string())));
    }
    fastrand::Rng::with_seed(1).shuffle(&mut paths);
    let take = || {
        let options = |options: &mut SnapshotOptions| {
            (options.paths, options.exclusions.patterns) = (paths.clone(), patterns("a/b"));
        };
        world.snapshot_with(options).unwrap()
    };
    assert_eq!(take().new_files, 100_000);
    assert!(world.size_of("snapshots") < 100_000);
    assert_eq!(take().unchanged_files, 100_000);
}

#[test]
fn a_source_that_stands_for_another_path_continues_its_series() {
    let world = World::new();
    world.write("file", "same");
    let first = world.snapshot().snapshot;
    write(world.beside("frozen/file"), "same");
    write(world.beside("frozen/skipped"), "x");
    let take = |paths: &[&str]| {
        world.snapshot_with(|options| {
            options.paths = paths.iter().map(|path| world.beside(path)).collect();
            options.as_path = Some(world.source.clone());
            options.exclusions.patterns = patterns(&format!("{}/skipped", world.source.display()));
        })
    };
    let report = take(&["frozen"]).unwrap();
    assert_eq!(
        (report.parent, &report.snapshot.paths),
        (Some(first.id), &first.paths)
    );
    assert_eq!(world.paths_of(&report.snapshot), ["data", "data/file"]);
    assert_eq!(
        take(&["frozen", "data"]).unwrap_err().kind(),
        ErrorKind::Invalid
    );

    let as_root = world
        .snapshot_with(|options| options.as_path = Some("/".into()))
        .unwrap()
        .snapshot;
    assert_eq!(world.content_of(&as_root, "/file"), b"same");
}

fn stream(name: &str, bytes: &[u8]) -> StreamSource {
    StreamSource::new(name, io::Cursor::new(bytes.to_vec()))
}

#[test]
fn streams_lie_beside_the_paths_and_cannot_take_their_names() {
    let world = World::new();
    world.write("file", "x");
    let streams = vec![
        stream("dumps/b", &noise(1, 100_000)),
        stream("/dumps/a", b"a"),
        stream("empty", b""),
    ];
    let snapshot = world
        .snapshot_with(|options| options.streams = streams)
        .unwrap()
        .snapshot;
    assert!(
        world
            .rehearse_and_restore(&snapshot, |_| {})
            .warnings
            .is_empty()
    );
    assert_eq!(
        paths_in(world.beside("out")),
        ["data", "data/file", "dumps", "dumps/a", "dumps/b", "empty"]
    );
    assert!(fs::read(world.beside("out/dumps/b")).unwrap() == noise(1, 100_000));
    for names in [
        &["data"][..],
        &["data/x"],
        &["a", "a"],
        &["a", "a/b"],
        &["a/b", "a"],
        &["../a"],
        &[""],
        &["."],
    ] {
        let streams = names.iter().map(|name| stream(name, b"x")).collect();
        let error = world
            .snapshot_with(|options| options.streams = streams)
            .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{names:?}");
    }
}

#[test]
fn a_stream_that_fails_or_has_become_empty_makes_no_snapshot() {
    struct Failing(io::ErrorKind);
    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(self.0.into())
        }
    }
    let world = World::new();
    world.write("file", "x");
    let take = |stream| world.snapshot_with(|options| options.streams = vec![stream]);
    for length in [0, 10, 500_000] {
        for kind in [
            io::ErrorKind::Other,
            io::ErrorKind::NotFound,
            io::ErrorKind::UnexpectedEof,
        ] {
            let half = io::Cursor::new(noise(1, length)).chain(Failing(kind));
            assert!(
                take(StreamSource::new("dump", half))
                    .unwrap_err()
                    .to_string()
                    .contains("dump")
            );
        }
    }
    take(stream("dump", b"rows")).unwrap();
    assert_eq!(
        take(stream("dump", b"")).unwrap_err().kind(),
        ErrorKind::Refused
    );
    assert_eq!(snapshot_count(&world), 1);
}

#[test]
fn a_dry_run_writes_nothing_and_counts_what_the_real_run_does() {
    let world = World::new();
    ["changed", "same"]
        .iter()
        .for_each(|name| world.write(name, name));
    world.snapshot();
    world.write("changed", "now");
    world.write("new", noise(1, 100_000));
    let files = world.storage.list("").unwrap();
    let dry = world
        .snapshot_with(|options| options.dry_run = true)
        .unwrap();
    assert_eq!(world.storage.list("").unwrap(), files);
    let [dry, real] = [dry, world.snapshot()].map(|report| {
        (
            report.new_files,
            report.changed_files,
            report.unchanged_files,
            report.snapshot.totals.bytes,
        )
    });
    assert_eq!([dry, real], [(1, 1, 1, 100_007); 2]);
}

#[test]
fn a_file_renamed_while_an_earlier_source_is_read_is_stored() {
    struct Renaming(PathBuf);
    impl Read for Renaming {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            // Time for a scan that does not wait to list the folder.
            std::thread::sleep(std::time::Duration::from_millis(100));
            let _ = fs::rename(self.0.join("new"), self.0.join("seen"));
            Ok(0)
        }
    }
    let world = World::new();
    world.write("new", "mail");
    let streams = vec![StreamSource::new("a-dump", Renaming(world.beside("data")))];
    let snapshot = world
        .snapshot_with(|options| options.streams = streams)
        .unwrap()
        .snapshot;
    assert_eq!(world.content_of(&snapshot, "data/seen"), b"mail");
}
