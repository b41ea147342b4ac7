//! Nothing outside the target is written, changed or deleted, and neither is the repository.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::storage::LocalStorage;
use backup::{ErrorKind, RestoreOptions, RestoreTarget, SnapshotOptions};

use super::{in_place, mirror};
use crate::files::rig::{paths_in, patterns, write};
use crate::files::users::{Mount, with_own_mounts};
use crate::support::{World, noise, small_settings, tree};

#[test]
fn a_symlink_on_the_way_to_a_selection_is_not_followed() {
    let world = World::new();
    world.write("sub/deep/file", "x");
    let snapshot = world.snapshot().snapshot;
    write(world.beside("outside/deep/extra"), "x");
    let outside = tree::read(&world.beside("outside"));
    for (path, include) in [("data/sub/deep", ""), ("", "deep")] {
        fs::remove_dir_all(world.source.join("sub")).unwrap();
        symlink("../outside", world.source.join("sub")).unwrap();
        for overwrite in [false, true] {
            let restored = world.rehearse_and_restore(&snapshot, |options| {
                in_place(options);
                (options.overwrite, options.path, options.include) =
                    (overwrite, path.into(), patterns(include));
            });
            assert_eq!(
                (restored.report.files, restored.report.failed),
                (overwrite.into(), (!overwrite).into())
            );
            tree::assert_same(&tree::read(&world.beside("outside")), &outside);
        }
    }
}

#[test]
fn a_source_that_was_a_symlink_is_followed_back_only_to_where_it_led() {
    let world = World::new();
    world.write("file", "x");
    write(world.beside("outside/precious"), "x");
    symlink("data", world.beside("link")).unwrap();
    let snapshot = world
        .repository
        .snapshot(SnapshotOptions::new([world.beside("link")]))
        .unwrap()
        .snapshot;
    let expected = tree::read(&world.source);
    world.write("file", "changed");
    world.rehearse_and_restore(&snapshot, in_place);
    assert!(world.beside("link").is_symlink());
    tree::assert_same(&tree::read(&world.source), &expected);

    // Either the link or the place that it led to may have been turned elsewhere.
    for (turned, path) in [("link", "link/file"), ("data", "link")] {
        for name in ["link", "data"] {
            fs::remove_dir_all(world.beside(name))
                .or_else(|_| fs::remove_file(world.beside(name)))
                .unwrap();
        }
        symlink("outside", world.beside(turned)).unwrap();
        let _ = (
            symlink("data", world.beside("link")),
            fs::create_dir(&world.source),
        );
        world.rehearse_and_restore(&snapshot, |options| {
            in_place(options);
            options.path = path.into();
        });
        assert_eq!(paths_in(world.beside("outside")), ["precious"]);
        assert!(!world.beside("link").is_symlink() && world.beside("link/file").exists());
    }
}

#[test]
fn a_folder_that_becomes_a_symlink_at_any_moment_leads_nowhere() {
    let world = World::new();
    for name in ["sub/a", "sub/deep/1/2/3/4/5/b", "sub/z", "z"] {
        world.write(name, noise(name.len() as u64, 20_000));
        write(world.beside("outside").join(name), "precious");
    }
    symlink("a", world.source.join("sub/link")).unwrap();
    fs::hard_link(
        world.source.join("sub/a"),
        world.source.join("sub/deep/again"),
    )
    .unwrap();
    write(world.beside("outside/sub/extra"), "precious");
    let (snapshot, outside) = (
        world.snapshot().snapshot,
        tree::read(&world.beside("outside")),
    );
    for moment in 0.. {
        let target = world.beside(format!("out/{moment}"));
        write(target.join("data/sub/extra"), "x");
        let mut options = RestoreOptions::new(RestoreTarget::Folder(target.clone()));
        mirror(&mut options);
        let (calls, elsewhere) = (Arc::new(AtomicUsize::new(0)), world.beside("outside/sub"));
        let counted = calls.clone();
        let repository = world.hooked(move |_| {
            if counted.fetch_add(1, Ordering::Relaxed) == moment {
                fs::rename(target.join("data/sub"), target.join("moved")).unwrap();
                // The restore may be quicker, and make the folder anew.
                let _ = symlink(&elsewhere, target.join("data/sub"));
            }
            false
        });
        repository.restore(&snapshot, &options).unwrap();
        tree::assert_same(&tree::read(&world.beside("outside")), &outside);
        if calls.load(Ordering::Relaxed) <= moment {
            break;
        }
    }
}

#[test]
fn deleting_stops_at_whatever_is_mounted() {
    with_own_mounts(|| {
        let world = World::new();
        world.write("file", "x");
        write(world.beside("outside/precious"), "x");
        let _disk = Mount::memory(&world.beside("out/data/extra/disk"));
        let outside = world.beside("outside");
        let _bound = Mount::new(
            &["--bind", outside.to_str().unwrap()],
            &world.beside("out/data/extra/bound"),
        );
        ["disk/precious", "plain"]
            .iter()
            .for_each(|path| write(world.beside("out/data/extra").join(path), "x"));
        let restored = world.rehearse_and_restore(&world.snapshot().snapshot, mirror);
        assert_eq!(restored.paths("deleted"), ["out/data/extra/plain"]);
        assert_eq!(
            paths_in(world.beside("out/data/extra")),
            ["bound", "bound/precious", "disk", "disk/precious"]
        );
    });
}

#[test]
fn the_repository_is_neither_deleted_nor_restored_into() {
    let world = World::with(&small_settings(), |scratch, _| {
        Arc::new(LocalStorage::new(scratch.join("data/in/repo")))
    });
    world.write("file", "x");
    let own = world.snapshot().snapshot;
    assert_eq!(world.rehearse_and_restore(&own, in_place).report.deleted, 0);

    write(world.beside("other/folder/in/repo/packs/file"), "x");
    write(world.beside("other/file/in"), "x");
    for source in ["other/folder", "other/file"] {
        let stand_in = |options: &mut SnapshotOptions| {
            (options.paths, options.as_path) =
                (vec![world.beside(source)], Some(world.source.clone()));
        };
        let snapshot = world.snapshot_with(stand_in).unwrap().snapshot;
        let before = tree::read(&world.source.join("in/repo"));
        assert_eq!(
            world
                .rehearse_and_restore(&snapshot, in_place)
                .report
                .failed,
            1
        );
        let into_it = world.try_restore(&snapshot, |options| {
            mirror(options);
            options.target = RestoreTarget::Folder(world.source.join("in/repo"));
        });
        assert_eq!(into_it.unwrap_err().kind(), ErrorKind::Refused);
        tree::assert_same(&tree::read(&world.source.join("in/repo")), &before);
    }
}
