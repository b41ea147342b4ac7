//! Each way of leaving files out.

use std::os::unix::fs::symlink;

use backup::{ErrorKind, SnapshotOptions};
use serde_json::json;

use super::rig::{patterns, write};
use super::users::{Mount, with_own_mounts};
use crate::support::World;

const CACHE_TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55\n# a cache\n";

fn world_with(files: &str) -> World {
    let world = World::new();
    files
        .split_whitespace()
        .for_each(|path| world.write(path, "x"));
    world
}

/// The paths below the source that a snapshot has, without those of folders that hold something.
fn stored(world: &World, adjust: impl FnOnce(&mut SnapshotOptions)) -> String {
    let forced = |options: &mut SnapshotOptions| {
        options.force = true;
        adjust(options);
    };
    let snapshot = world.snapshot_with(forced).unwrap().snapshot;
    assert!(snapshot.is_complete());
    let paths = world.paths_of(&snapshot);
    let leaves = paths.iter().filter(|path| {
        !paths
            .iter()
            .any(|other| other.starts_with(&format!("{path}/")))
    });
    leaves
        .filter_map(|path| path.strip_prefix("data/"))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn patterns_mean_what_they_do_to_git() {
    let world = world_with("a.log b/a.log b/c/d c keep.log {x,y} x");
    let absolute = world.source.display();
    for (given, expected) in [
        ("*.log", "b/c/d c x {x,y}"),
        ("*.log !keep.log", "b/c/d c keep.log x {x,y}"),
        ("!keep.log *.log", "b/c/d c x {x,y}"),
        ("/a.log c/ ?", "keep.log {x,y}"),
        ("./a.log b/c", "b/a.log c keep.log x {x,y}"),
        ("data/b/** *.log !./keep.log", "b c keep.log x {x,y}"),
        ("b !b/a.log {x,y}", "a.log c keep.log x"),
        ("data", "a.log b/a.log b/c/d c keep.log x {x,y}"),
        ("* !*/ !d", "b/c/d"),
        (&format!("{absolute}/b {absolute}/*.log"), "c x {x,y}"),
        // The last pattern that matches decides, wherever each of them starts.
        (
            &format!("*.log !{absolute}/keep.log !data/b/a.log"),
            "b/a.log b/c/d c keep.log x {x,y}",
        ),
        (
            &format!("!keep.log {absolute}/*.log"),
            "b/a.log b/c/d c x {x,y}",
        ),
    ] {
        assert_eq!(
            stored(&world, |options| options.exclusions.patterns =
                patterns(given)),
            expected,
            "{given}"
        );
    }
}

#[test]
fn a_pattern_does_not_match_the_folders_above_the_sources() {
    let world = world_with("file");
    let above = world.scratch.path().file_name().unwrap().to_str().unwrap();
    let given = format!("{above} {above}/ **/{above}/** */*/*/*");
    assert_eq!(
        stored(&world, |options| options.exclusions.patterns =
            patterns(&given)),
        "file"
    );
}

#[test]
fn the_record_says_what_was_to_be_left_out_unless_that_is_too_long() {
    let world = world_with("file");
    let recorded = |patterns: Vec<Vec<u8>>, larger_than| {
        let adjust = |options: &mut SnapshotOptions| {
            (options.exclusions.patterns, options.exclusions.larger_than) = (patterns, larger_than);
        };
        world.snapshot_with(adjust).unwrap();
        let stored = world
            .repository
            .snapshots()
            .unwrap()
            .snapshots
            .pop()
            .unwrap();
        serde_json::to_value(stored).unwrap()["exclusions"].take()
    };
    assert_eq!(recorded(Vec::new(), None), json!({}));
    assert_eq!(
        recorded(vec![b"5%\xff".into()], Some(9)),
        json!({"patterns": ["5%25%FF"], "larger_than": 9})
    );
    assert_eq!(
        recorded(vec![vec![b'#'; 1 << 20]], Some(9)),
        json!({"too_long": true, "larger_than": 9})
    );
}

#[test]
fn a_malformed_pattern_stops_the_run() {
    let world = world_with("file");
    let error = world
        .snapshot_with(|options| options.exclusions.patterns = patterns("[z-a]"))
        .unwrap_err();
    assert!(
        error.kind() == ErrorKind::Invalid && error.to_string().contains("[z-a]"),
        "{error}"
    );
    assert!(world.repository.snapshots().unwrap().snapshots.is_empty());
}

#[test]
fn ignore_files_hold_for_their_own_folder_and_the_nearest_wins() {
    let world = world_with("a.tmp git sub/a.tmp sub/b.tmp sub/top top z/b.tmp z/only");
    world.write(
        ".backupignore",
        "\u{feff}# comment\r\n*.tmp\r\n/top\r\n.*ignore\r\n!z/only",
    );
    world.write(".gitignore", "git\nonly\n");
    world.write("sub/.backupignore", "!b.tmp\nonly\n");
    assert_eq!(stored(&world, |_| {}), "git sub/b.tmp sub/top z/only");
    assert_eq!(
        stored(&world, |options| options.exclusions.gitignore = true),
        "sub/b.tmp sub/top z/only"
    );
    let given = stored(&world, |options| {
        options.exclusions.patterns = patterns("b.tmp !top")
    });
    assert_eq!(given, "git sub/top top z/only");
}

#[test]
fn a_malformed_line_of_an_ignore_file_costs_only_that_line() {
    let world = world_with("a b c");
    world.write(".gitignore", "a\n[z-a]\n.*\n");
    world.write(".backupignore", "b\n");
    assert_eq!(
        stored(&world, |options| options.exclusions.gitignore = true),
        "c"
    );
    assert!(
        matches!(&world.listener.warnings.lock().unwrap()[..], [only] if only.contains("[z-a]"))
    );
}

#[test]
fn an_ignore_file_that_is_huge_or_a_symlink_excludes_nothing() {
    let world = world_with("huge/a linked/a");
    world.write("huge/.backupignore", format!("a\n#{}", "-".repeat(1 << 20)));
    write(world.beside("elsewhere"), "a\n");
    symlink(
        world.beside("elsewhere"),
        world.source.join("linked/.backupignore"),
    )
    .unwrap();
    assert_eq!(
        stored(&world, |_| {}),
        "huge/.backupignore huge/a linked/.backupignore linked/a"
    );
    assert_eq!(world.listener.warnings.lock().unwrap().len(), 2);
}

#[test]
fn of_a_marked_folder_only_the_marker_is_kept() {
    let world = world_with("cache/a cache/sub/a fake/CACHEDIR.TAG fake/a marked/.skip marked/a");
    world.write("cache/CACHEDIR.TAG", CACHE_TAG);
    assert_eq!(stored(&world, |_| {}).split(' ').count(), 7);
    let caches = stored(&world, |options| options.exclusions.caches = true);
    assert_eq!(
        caches,
        "cache/CACHEDIR.TAG fake/CACHEDIR.TAG fake/a marked/.skip marked/a"
    );
    let markers = stored(&world, |options| {
        options.exclusions.if_present = patterns(".skip sub")
    });
    assert_eq!(markers, "cache/sub/a fake/CACHEDIR.TAG fake/a marked/.skip");
}

#[test]
fn only_files_beyond_the_size_are_left_out() {
    let world = world_with("sub/one");
    world.write("two", "xx");
    world.write("three", "xxx");
    symlink("a target of some length", world.source.join("link")).unwrap();
    assert_eq!(
        stored(&world, |options| options.exclusions.larger_than = Some(2)),
        "link sub/one two"
    );
}

#[test]
fn a_source_is_kept_even_within_what_is_excluded_but_not_its_neighbours() {
    let world = world_with("cache/sub/named cache/sub/other out/sub/named out/sub/other plain");
    world.write("cache/CACHEDIR.TAG", CACHE_TAG);
    let found = stored(&world, |options| {
        options
            .paths
            .extend(["cache/sub/named", "out/sub/named"].map(|path| world.source.join(path)));
        (options.exclusions.patterns, options.exclusions.caches) = (patterns("out named"), true);
    });
    assert_eq!(
        found,
        "cache/CACHEDIR.TAG cache/sub/named out/sub/named plain"
    );
}

#[test]
fn another_file_system_is_entered_only_if_it_is_a_source_and_is_missed_when_gone() {
    with_own_mounts(|| {
        let world = world_with("file");
        let mount = Mount::memory(&world.source.join("disk"));
        world.write("disk/file", "x");
        assert_eq!(stored(&world, |_| {}), "disk/file file");
        assert_eq!(
            stored(&world, |options| options.exclusions.one_file_system = true),
            "disk file"
        );
        let both = |options: &mut SnapshotOptions| {
            options.exclusions.one_file_system = true;
            options.paths.push(world.source.join("disk"));
        };
        assert_eq!(stored(&world, both), "disk/file file");
        drop(mount);
        assert_eq!(
            world.snapshot_with(both).unwrap_err().kind(),
            ErrorKind::Refused
        );
    });
}
