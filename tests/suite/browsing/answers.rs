//! Odd names, odd snapshots and damage.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use backup::text::escape;
use backup::{DiffOptions, ErrorKind, FindOptions, Patch, StreamSource};

use super::{changes, diff, searching};
use crate::support::{World, noise};

#[test]
fn globs_match_names_ends_of_paths_and_whole_paths() {
    let world = World::new();
    for name in [
        &b"a/b/One.txt"[..],
        b"b",
        b"#draft#",
        b"!x",
        b"new\nline",
        b"\xff.bin",
        "ΟΔΟΣ1".as_bytes(),
    ] {
        world.write(OsStr::from_bytes(name), "");
    }
    let snapshots = [world.snapshot().snapshot];
    let browser = world.repository.browse().unwrap();
    let paths = |options: &FindOptions| {
        let matches = browser.find(&snapshots, options).unwrap().matches;
        matches
            .iter()
            .map(|found| escape(&found.path[5..]))
            .collect::<Vec<_>>()
            .join(" ")
    };
    let whole = format!("{}/a/*/*", world.source.display());
    for (glob, expected) in [
        (&b"b"[..], "a/b b"),
        (b"b/", "a/b"),
        (b"b/*.txt", "a/b/One.txt"),
        (b"a/*.txt", ""),
        (b"a/**/*.txt", "a/b/One.txt"),
        (whole.as_bytes(), "a/b/One.txt"),
        (b"one.*", ""),
        (b"#*", "#draft#"),
        (b"!x", "!x"),
        (b"new*", r"new\nline"),
        (b"\xff*", r"\xff.bin"),
    ] {
        assert_eq!(paths(&searching(glob)), expected, "{}", escape(glob));
    }
    for (glob, expected) in [("oNE.*", "a/b/One.txt"), ("οδος*", "ΟΔΟΣ1")] {
        let mut options = searching(glob);
        options.ignore_case = true;
        assert_eq!(paths(&options), expected);
    }
    assert_eq!(
        browser.find(&snapshots, &searching("")).unwrap_err().kind(),
        ErrorKind::Invalid
    );
}

#[test]
fn a_limit_keeps_the_newest_matches_whole() {
    let world = World::new();
    let snapshots = ["1", "2", "2"].map(|text| {
        world.write("a", text);
        world.snapshot().snapshot
    });
    let (browser, mut options) = (world.repository.browse().unwrap(), searching("a"));
    for (limit, has_more) in [(1, true), (2, false)] {
        options.limit = Some(limit);
        let report = browser.find(&snapshots, &options).unwrap();
        assert_eq!((report.matches.len(), report.has_more), (limit, has_more));
        assert_eq!(report.matches[limit - 1].snapshots, 2);
    }
}

#[test]
fn a_hole_equals_written_zeros() {
    let world = World::new();
    fs::File::create(world.source.join("f"))
        .unwrap()
        .set_len(1 << 20)
        .unwrap();
    let sparse = world.snapshot().snapshot;
    world.write("f", vec![0; 1 << 20]);
    let full = world.snapshot().snapshot;
    world.write("f", [vec![0; (1 << 20) - 1], vec![1]].concat());
    let browser = world.repository.browse().unwrap();
    assert_eq!(changes(&browser, &sparse, Some(&full)), [""; 0]);
    assert_eq!(changes(&browser, &sparse, None), ["M data/f"]);
}

#[test]
fn a_source_added_elsewhere_does_not_move_the_others() {
    let world = World::new();
    world.write("deep/docs/same", "same");
    world.write("deep/docs/edited", "1");
    world.write("etc/hosts", "hosts");
    let take = |paths: &[&str]| {
        let paths = paths.iter().map(|path| world.source.join(path)).collect();
        world
            .snapshot_with(|options| options.paths = paths)
            .unwrap()
            .snapshot
    };
    let narrow = take(&["deep/docs"]);
    world.write("deep/docs/edited", "2");
    let wide = take(&["deep/docs", "etc"]);
    let browser = world.repository.browse().unwrap();
    assert_eq!(
        changes(&browser, &narrow, Some(&wide)),
        ["M deep/docs/edited", "+ etc", "+ etc/hosts"]
    );
    assert_eq!(
        changes(&browser, &wide, Some(&narrow)),
        ["M deep/docs/edited", "- etc", "- etc/hosts"]
    );
    for path in ["docs", "deep/docs"] {
        let mut options = DiffOptions::default();
        options.path = path.into();
        assert_eq!(
            diff(&browser, &narrow, Some(&wide), &options).0,
            ["M deep/docs/edited"]
        );
    }
    let snapshots = [narrow, wide];
    let versions = |path: &[u8]| browser.history(&snapshots, path).unwrap().versions.len();
    assert_eq!(
        versions(world.source.join("deep/docs/edited").as_os_str().as_bytes()),
        2
    );
    assert_eq!(versions(b"/etc/hosts"), 0);
}

#[test]
fn the_disk_is_seen_as_a_snapshot_would_see_it() {
    let world = World::new();
    world.write(".backupignore", "*.o");
    world.write("gone/in/a", "a");
    world.write("kept/mode", "m");
    let stream = StreamSource::new("dumps/db.sql", &b"rows"[..]);
    let snapshot = world
        .snapshot_with(|options| options.streams.push(stream))
        .unwrap()
        .snapshot;
    ["kept/x.o", "kept/x.tmp", "kept/x.c", "kept.c"]
        .iter()
        .for_each(|name| world.write(name, ""));
    fs::remove_dir_all(world.source.join("gone")).unwrap();
    fs::set_permissions(
        world.source.join("kept/mode"),
        fs::Permissions::from_mode(0o400),
    )
    .unwrap();
    let (browser, mut options) = (world.repository.browse().unwrap(), DiffOptions::default());
    options.exclusions.patterns = vec![b"*.tmp".to_vec()];
    for (path, expected) in [
        (
            "",
            &[
                "- data/gone",
                "- data/gone/in",
                "- data/gone/in/a",
                "+ data/kept/x.c",
                "+ data/kept.c",
            ][..],
        ),
        ("data/kept", &["+ data/kept/x.c"]),
        ("data/gone/in/a", &["- data/gone/in/a"]),
        ("data/kept.c", &["+ data/kept.c"]),
    ] {
        options.path = path.into();
        assert_eq!(diff(&browser, &snapshot, None, &options).0, expected);
    }
    let mut fields = Vec::new();
    let mut note = |difference: backup::Difference| {
        fields.extend(difference.metadata);
        Ok(())
    };
    options.path = b"data/kept/mode".to_vec();
    browser
        .diff_with_disk(&snapshot, &options, &mut note)
        .unwrap();
    options.path = b"data/never".to_vec();
    assert_eq!(
        browser
            .diff_with_disk(&snapshot, &options, &mut note)
            .unwrap_err()
            .kind(),
        ErrorKind::NotFound
    );
    assert_eq!(fields, ["mode"]);
}

#[test]
fn only_small_text_gets_a_patch() {
    let world = World::new();
    world.write("text", "a\nb");
    let old = world.snapshot().snapshot;
    world.write("binary", "\0");
    world.write("large", vec![b'x'; (8 << 20) + 1]);
    world.write("text", "a\nc\n");
    let new = world.snapshot().snapshot;
    let (mut options, mut patches) = (DiffOptions::default(), Vec::new());
    options.patches = true;
    let mut note = |difference: backup::Difference| {
        patches.extend(difference.patch);
        Ok(())
    };
    world
        .repository
        .browse()
        .unwrap()
        .diff(&old, &new, &options, &mut note)
        .unwrap();
    let hunks = b"@@ -1,2 +1,2 @@\n a\n-b\n\\ No newline at end of file\n+c\n";
    assert_eq!(
        patches,
        [Patch::Binary, Patch::TooLarge, Patch::Text(hunks.to_vec())]
    );
}

#[test]
fn a_lost_listing_is_reported_and_never_passes_for_removed_files() {
    let world = World::new();
    world.write("a", noise(1, 100));
    let old = world.snapshot().snapshot;
    let packs = || {
        world
            .storage
            .list("packs")
            .unwrap()
            .into_iter()
            .map(|file| file.name)
            .collect::<Vec<_>>()
    };
    let first = packs();
    world.write("b", "b");
    let new = world.snapshot().snapshot;
    packs()
        .iter()
        .filter(|name| !first.contains(name))
        .for_each(|name| world.storage.remove(name).unwrap());
    let browser = world.reopen().browse().unwrap();
    for (from, to) in [(&old, Some(&new)), (&new, Some(&old)), (&new, None)] {
        let (lines, report) = diff(&browser, from, to, &DiffOptions::default());
        assert_eq!((lines, report.damaged), (vec![], 1));
    }
    let snapshots = [old, new];
    let history = browser.history(&snapshots, b"data/a").unwrap();
    assert_eq!((history.versions.len(), history.damaged), (1, 1));
    let report = browser.find(&snapshots, &searching("a")).unwrap();
    assert!(report.damaged > 0 && report.matches[0].last.id == snapshots[0].id);
    assert_eq!(
        browser.usage(&snapshots[1], b"", 2, None).unwrap().damaged,
        1
    );
}
