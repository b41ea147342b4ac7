//! Times, owners, modes, extended attributes and ACLs.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown, symlink};

use rustix::fs::FileType;

use super::rig::{Reopen, chmod, make_node, set_times, set_xattr, tool, write};
use super::users::{Mount, as_each_user, as_ordinary_user, with_own_mounts};
use crate::support::skip::{programs_or_skip, root_or_skip};
use crate::support::{World, noise, tree};

/// Makes one of each kind in a new folder, and gives their paths, the folder's last.
fn one_of_each(world: &World, folder: &str) -> [std::path::PathBuf; 5] {
    let paths =
        ["small", "large", "fifo", "link", ""].map(|name| world.source.join(folder).join(name));
    write(&paths[0], "small");
    write(&paths[1], noise(1, 40_000));
    make_node(&paths[2], FileType::Fifo, 0);
    symlink("small", &paths[3]).unwrap();
    paths
}

#[test]
fn times_far_from_now_are_exact() {
    as_each_user(|| {
        let world = World::new();
        let times = [
            (-2_000_000_000, 1),
            (-1, 999_999_999),
            (0, 0),
            (1 << 31, 5),
            (9_300_000_000, 123_456_789),
        ];
        for (seconds, nanoseconds) in times {
            for path in one_of_each(&world, &seconds.to_string()) {
                set_times(path, seconds, nanoseconds);
            }
        }
        world.assert_round_trip();
        let latest = world
            .beside("out/data/9300000000/link")
            .symlink_metadata()
            .unwrap();
        assert_eq!((latest.mtime(), latest.mtime_nsec()), times[4]);
    });
}

#[test]
fn modes_attributes_and_acls_are_exact() {
    if !programs_or_skip(&["setfacl"]) {
        return;
    }
    as_each_user(|| {
        let world = World::new();
        let _reopen = Reopen(world.beside(""));
        for mode in [0o500, 0o555, 0o777, 0o1777, 0o2750, 0o4711, 0o7777] {
            let [small, large, fifo, _, folder] = one_of_each(&world, &format!("{mode:o}"));
            tool("setfacl -d -m u:4321:rwx,g:99:r", &folder);
            for path in [&small, &large, &folder] {
                set_xattr(path, b"user.empty", b"");
                set_xattr(path, b"user.\xff\n", &(0..=255).collect::<Vec<u8>>());
            }
            for path in [small, large, fifo, folder] {
                tool("setfacl -m u:1234:rw,g:5678:x", &path);
                chmod(path, mode);
            }
        }
        world.assert_round_trip();
    });
}

#[test]
fn owners_do_not_clear_setuid_or_capabilities() {
    if !root_or_skip("giving files away") || !programs_or_skip(&["setcap"]) {
        return;
    }
    let world = World::new();
    let paths = one_of_each(&world, "theirs");
    for (number, path) in (4_000_000_000..).zip(&paths) {
        lchown(path, Some(number), Some(number + 10)).unwrap();
        set_xattr(path, b"trusted.note", b"\0");
    }
    for file in &paths[..2] {
        chmod(file, 0o6755);
        tool("setcap cap_net_raw+ep", file);
    }
    let snapshot = world.assert_round_trip();

    // The same holds when only the metadata has to be put right.
    for name in ["small", "large", "fifo", "link", ""] {
        let path = world.beside("out/data/theirs").join(name);
        lchown(&path, Some(7), Some(7)).unwrap();
        set_xattr(&path, b"trusted.stray", b"x");
    }
    assert_eq!(
        world
            .rehearse_and_restore(&snapshot, |_| {})
            .paths("updated")
            .len(),
        4
    );
    tree::assert_same(
        &tree::read(&world.beside("out/data")),
        &tree::read(&world.source),
    );
}

#[test]
fn a_default_acl_or_setgid_bit_of_the_target_does_not_leak_in() {
    if !programs_or_skip(&["setfacl"]) {
        return;
    }
    as_each_user(|| {
        let world = World::new();
        one_of_each(&world, "there/new");
        one_of_each(&world, "there");
        fs::hard_link(world.source.join("there/small"), world.source.join("again")).unwrap();
        fs::create_dir(world.beside("out")).unwrap();
        chmod(world.beside("out"), 0o2775);
        tool("setfacl -d -m u:4321:rwx", world.beside("out"));
        let acls = |world: &World| {
            tree::read(&world.beside("out"))
                .pop_first()
                .unwrap()
                .1
                .xattrs
        };
        let before = acls(&world);
        world.assert_round_trip();
        fs::remove_dir_all(world.beside("out/data")).unwrap();
        fs::create_dir_all(world.beside("out/data/there")).unwrap();
        world.assert_round_trip();
        assert_eq!(acls(&world), before);
    });
}

#[test]
fn closed_folders_are_restored_over_and_emptied_by_their_owner() {
    as_ordinary_user(|| {
        let world = World::new();
        let _reopen = Reopen(world.beside(""));
        world.write("shut/inner/file", "content");
        let (shut, inner) = (world.source.join("shut"), world.source.join("shut/inner"));
        [inner.join("file"), inner, shut]
            .iter()
            .for_each(|path| chmod(path, 0o500));
        let (snapshot, out) = (world.assert_round_trip(), world.beside("out/data"));
        for mode in [0o500, 0o300, 0] {
            tool("chmod -R u+w", &out);
            write(out.join("shut/inner/file"), "changed");
            write(out.join("shut/extra/deep/file"), "extra");
            for path in [
                "shut/extra/deep",
                "shut/extra",
                "shut/inner/file",
                "shut/inner",
                "shut",
            ] {
                chmod(out.join(path), mode);
            }
            let restored = world.try_restore(&snapshot, |options| {
                (options.overwrite, options.delete) = (true, true)
            });
            assert_eq!(restored.unwrap().report.failed, 0);
            tree::assert_same(&tree::read(&out), &tree::read(&world.source));
        }
    });
}

#[test]
fn a_file_system_without_attributes_gets_the_content_and_one_warning() {
    with_own_mounts(|| {
        let world = World::new();
        for number in 0..5 {
            world.write(number.to_string(), "content");
            set_xattr(world.source.join(number.to_string()), b"user.note", b"x");
        }
        let _mount = Mount::new(&["-t", "ramfs", "test"], &world.beside("out"));
        let restored = world
            .try_restore(&world.snapshot().snapshot, |_| {})
            .unwrap();
        assert_eq!((restored.report.files, restored.report.failed), (5, 0));
        assert!(
            matches!(&restored.warnings[..], [only] if only.contains("extended attributes of 5"))
        );
        assert_eq!(fs::read(world.beside("out/data/4")).unwrap(), b"content");
    });
}

#[test]
fn hard_links_that_would_cross_file_systems_become_copies() {
    with_own_mounts(|| {
        let world = World::new();
        fs::create_dir(world.source.join("b")).unwrap();
        for path in &one_of_each(&world, "a")[..4] {
            fs::hard_link(path, world.source.join("b").join(path.file_name().unwrap())).unwrap();
        }
        let _mount = Mount::memory(&world.beside("out/data/b"));
        let snapshot = world.snapshot().snapshot;
        let restored = world.try_restore(&snapshot, |_| {}).unwrap();
        assert!(
            matches!(&restored.warnings[..], [only] if only.contains("hard links of 4")),
            "{restored:?}"
        );
        tree::assert_same(
            &tree::read(&world.beside("out/data/b")),
            &tree::read(&world.source.join("b")),
        );
        assert_eq!(
            world
                .try_restore(&snapshot, |_| {})
                .unwrap()
                .report
                .unchanged,
            8
        );
    });
}

#[test]
fn access_times_are_left_alone() {
    as_each_user(|| {
        let world = World::new();
        one_of_each(&world, "sub");
        world.write(".backupignore", "*.tmp");
        let paths = ["", "sub", "sub/small", "sub/large", ".backupignore"]
            .map(|path| world.source.join(path));
        paths.iter().for_each(|path| set_times(path, 1000, 0));
        world.snapshot();
        let snapshot = world.snapshot().snapshot;
        let in_place = world.try_restore(&snapshot, |options| {
            (options.target, options.delete) = (backup::RestoreTarget::InPlace, true);
        });
        assert_eq!(in_place.unwrap().report.unchanged, 5);
        assert_eq!(
            paths.map(|path| path.metadata().unwrap().atime()),
            [1000; 5]
        );
    });
}
