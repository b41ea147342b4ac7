//! Restoring and deleting only a part.

use std::os::unix::fs::MetadataExt;

use backup::{ErrorKind, RestoreTarget};

use super::mirror;
use crate::files::rig::{Reopen, chmod, paths_in, patterns, write};
use crate::files::users::as_ordinary_user;
use crate::support::{World, tree};

fn sample() -> World {
    let world = World::new();
    [
        "a.jpg",
        "a.txt",
        "docs/b.txt",
        "pics/b.jpg",
        "pics/raw/c.raw",
    ]
    .iter()
    .for_each(|path| world.write(path, path));
    world
}

#[test]
fn only_the_selection_is_restored_and_only_within_it_is_anything_deleted() {
    for (path, include, exclude, restored, deleted) in [
        (
            "",
            "*.jpg",
            "",
            "a.jpg pics/b.jpg",
            "new/x.jpg pics/x.jpg x.jpg",
        ),
        (
            "",
            "pics",
            "",
            "pics/b.jpg pics/raw/c.raw",
            "pics/x.jpg pics/x.txt",
        ),
        ("", "data/pics !raw", "x.txt", "pics/b.jpg", "pics/x.jpg"),
        (
            "",
            "",
            "*.jpg",
            "a.txt docs/b.txt pics/raw/c.raw",
            "new/x.txt pics/x.txt",
        ),
        ("", "", "pics/ /new", "a.jpg a.txt docs/b.txt", "x.jpg"),
        ("", "new a.txt", "", "a.txt", "new new/x.jpg new/x.txt"),
        (
            "data/pics",
            "",
            "",
            "pics/b.jpg pics/raw/c.raw",
            "pics/x.jpg pics/x.txt",
        ),
        ("data/pics", "/b.jpg", "", "pics/b.jpg", ""),
        ("data/a.txt", "", "", "a.txt", ""),
    ] {
        let (world, top) = (sample(), if path.is_empty() { "out/data/" } else { "out/" });
        let extras = [
            "new/x.jpg",
            "new/x.txt",
            "pics/x.jpg",
            "pics/x.txt",
            "x.jpg",
        ];
        extras
            .iter()
            .for_each(|extra| write(world.beside(top).join(extra), "extra"));
        let outcome = world.rehearse_and_restore(&world.snapshot().snapshot, |options| {
            mirror(options);
            (options.path, options.include, options.exclude) =
                (path.into(), patterns(include), patterns(exclude));
        });
        let said = ["restored", "deleted", "failed"]
            .map(|action| outcome.paths(action).join(" ").replace(top, ""));
        assert_eq!(
            said,
            [restored, deleted, ""],
            "{path:?} with {include:?} without {exclude:?}"
        );
        for extra in extras {
            assert_eq!(
                world.beside(top).join(extra).exists(),
                !deleted.split(' ').any(|gone| gone == extra)
            );
        }
    }
}

#[test]
fn a_selection_that_matches_nothing_is_an_error_that_changes_nothing() {
    as_ordinary_user(|| {
        let world = sample();
        let _reopen = Reopen(world.beside(""));
        let snapshot = world.snapshot().snapshot;
        write(world.beside("out/data/pics/x.png"), "extra");
        chmod(world.beside("out/data/pics"), 0o555);
        let before = tree::read(&world.beside("out"));
        for (path, include, exclude) in [
            ("", "*.png", "nothing"),
            ("", "", "nothing"),
            ("", "# a comment", "nothing"),
            ("", "*.jpg", "*.jpg"),
            ("", "*", "data"),
            ("data/docs", "*.jpg", "nothing"),
            ("data/nothing", "*", "nothing"),
        ] {
            for target in ["out", "new"] {
                let outcome = world.try_restore(&snapshot, |options| {
                    mirror(options);
                    (options.target, options.path) =
                        (RestoreTarget::Folder(world.beside(target)), path.into());
                    (options.include, options.exclude) =
                        (vec![include.into()], vec![exclude.into()]);
                });
                assert_eq!(
                    outcome.unwrap_err().kind(),
                    ErrorKind::NotFound,
                    "{path} {include} {exclude}"
                );
            }
            tree::assert_same(&tree::read(&world.beside("out")), &before);
            assert!(!world.beside("new").exists());
        }
    });
}

#[test]
fn a_folder_that_holds_something_excluded_is_left_whole_when_a_file_wants_its_name() {
    let world = sample();
    ["other", "precious"]
        .iter()
        .for_each(|name| write(world.beside("out/data/a.txt").join(name), "x"));
    let restored = world.rehearse_and_restore(&world.snapshot().snapshot, |options| {
        (options.overwrite, options.exclude) = (true, patterns("precious"));
    });
    assert_eq!(restored.paths("failed"), ["out/data/a.txt"]);
    assert_eq!(
        paths_in(world.beside("out/data/a.txt")),
        ["other", "precious"]
    );
}

#[test]
fn read_only_folders_that_are_only_passed_through_keep_their_mode() {
    as_ordinary_user(|| {
        let world = sample();
        let _reopen = Reopen(world.beside(""));
        let folders = ["out/data/extra", "out/data/pics"].map(|folder| world.beside(folder));
        for folder in &folders {
            ["x.jpg", "x.txt"]
                .iter()
                .for_each(|name| write(folder.join(name), "extra"));
            chmod(folder, 0o550);
        }
        let restored = world.rehearse_and_restore(&world.snapshot().snapshot, |options| {
            (options.delete, options.include) = (true, patterns("*.jpg"));
        });
        assert_eq!(
            restored.paths("deleted"),
            ["out/data/extra/x.jpg", "out/data/pics/x.jpg"]
        );
        assert_eq!(
            folders.map(|folder| folder.metadata().unwrap().mode() & 0o7777),
            [0o550; 2]
        );
    });
}

#[test]
fn what_the_snapshot_could_not_read_is_not_deleted() {
    as_ordinary_user(|| {
        let world = sample();
        let _reopen = Reopen(world.beside(""));
        world.write("docs/readable", "x");
        let [file, folder, its_folder] =
            ["docs/b.txt", "pics/raw", "docs"].map(|path| world.source.join(path));
        [&file, &folder].into_iter().for_each(|path| chmod(path, 0));
        chmod(&its_folder, 0o750);
        let snapshot = world.snapshot().snapshot;
        [&file, &folder, &its_folder]
            .into_iter()
            .for_each(|path| chmod(path, 0o700));
        let restored = world.rehearse_and_restore(&snapshot, |options| {
            (options.target, options.delete) = (RestoreTarget::InPlace, true);
        });
        assert!(restored.report.deleted == 0 && file.exists() && folder.join("c.raw").exists());
        assert_eq!(its_folder.metadata().unwrap().mode() & 0o777, 0o750);
    });
}
