//! Targets on which several names lead to one file.

use std::fs;
use std::path::Path;

use super::{Unmount, mirror, script};
use crate::files::rig::{paths_in, set_times, write};
use crate::files::users::with_own_mounts;
use crate::support::World;
use crate::support::skip::{Remedy, programs_or_skip, skip};

/// Runs a test with `out` on exFAT, which ignores case, and through FUSE gives each spelling an
/// inode of its own.
fn on_exfat(test: impl FnOnce(&World, &Path)) {
    if !programs_or_skip(&["mkfs.exfat", "mount.exfat-fuse", "losetup"]) {
        return;
    }
    with_own_mounts(|| {
        let world = World::new();
        let out = world.beside("out");
        let mount = r#"truncate -s 8M "$1"; mkfs.exfat "$1"; mkdir "$2"; loop=$(losetup -f --show "$1")
            trap 'losetup -d $loop' EXIT; mount.exfat-fuse $loop "$2" >/dev/null 2>&1"#;
        if !script(mount, &[&world.beside("image"), &out]) {
            return skip("FUSE and a loop device", Remedy::AllowMounts);
        }
        let _unmount = Unmount(out.clone());
        test(&world, &out.join("data"));
    });
}

#[test]
fn what_was_restored_under_another_spelling_is_not_deleted() {
    on_exfat(|world, out| {
        ["album/scan", "changed.txt", "photo.jpg", "été.txt"]
            .iter()
            .for_each(|name| world.write(name, "same"));
        for name in [
            "Album/SCAN",
            "Album/extra",
            "Photo.JPG",
            "ÉTÉ.txt",
            "extra.txt",
        ] {
            write(out.join(name), "same");
        }
        write(out.join("CHANGED.txt"), "other content");
        // Nothing but its name tells the extra file from the others.
        for path in [
            out.join("extra.txt"),
            world.source.join("photo.jpg"),
            world.source.join("été.txt"),
        ] {
            set_times(path, 1_700_000_000, 0);
        }
        let restored = world
            .try_restore(&world.snapshot().snapshot, mirror)
            .unwrap();
        assert_eq!(restored.paths("failed"), [""; 0]);
        assert_eq!(
            restored.paths("deleted"),
            ["out/data/album/extra", "out/data/extra.txt"]
        );
        let left = paths_in(out).join(" ").to_lowercase();
        assert_eq!(left.split(' ').count(), 5, "{left}");
        for name in ["album/scan", "changed.txt", "photo.jpg", "été.txt"] {
            assert_eq!(fs::read(out.join(name)).unwrap(), b"same");
        }
    });
}

#[test]
fn two_names_that_fold_to_one_are_never_merged_in_silence() {
    on_exfat(|world, out| {
        let pairs = [
            ["FILE", "file"],
            ["DIR/upper", "dir/lower"],
            ["MIXED", "mixed/inner"],
        ];
        pairs
            .as_flattened()
            .iter()
            .for_each(|name| world.write(name, name));
        let snapshot = world.snapshot().snapshot;
        let before: [&[&str]; 4] = [
            &[],
            &["unrelated"],
            &["file", "dir/lower", "mixed/inner"],
            &["File", "Dir/old", "Mixed"],
        ];
        for names in before {
            let _ = fs::remove_dir_all(out);
            names.iter().for_each(|name| write(out.join(name), "old"));
            for _ in 0..2 {
                let restored = world.try_restore(&snapshot, mirror).unwrap();
                let failed = restored.paths("failed");
                for pair in pairs {
                    let is_named = |name: &str| {
                        failed.contains(&&*format!("out/data/{}", name.split('/').next().unwrap()))
                    };
                    let is_there = |name: &str| {
                        fs::read(out.join(name)).is_ok_and(|got| got == name.as_bytes())
                    };
                    assert_ne!(
                        is_named(pair[0]),
                        is_named(pair[1]),
                        "{pair:?} over {names:?}: {restored:?}"
                    );
                    assert_eq!(
                        pair.map(is_there),
                        pair.map(|name| !is_named(name)),
                        "{pair:?} over {names:?}"
                    );
                }
            }
        }
    });
}
