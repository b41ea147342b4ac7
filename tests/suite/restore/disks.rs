//! Disks that go away under a restore or an export, or that fail a write only later.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::{ErrorKind, RestoreOptions, RestoreTarget};

use super::{Unmount, script};
use crate::cli::sandbox::{Exits, Sandbox};
use crate::files::rig::paths_in;
use crate::files::users::{Mount, with_own_mounts};
use crate::support::skip::{Remedy, programs_or_skip, skip};
use crate::support::{World, noise};

#[test]
fn a_disk_that_is_unmounted_at_any_moment_is_an_error_and_its_mount_point_stays_bare() {
    with_own_mounts(|| {
        let world = World::new();
        for name in ["a", "disk/b", "disk/deep/1/2/3/4/5/c", "disk/d", "e"] {
            world.write(name, noise(name.len() as u64, 3000));
        }
        let snapshot = world.snapshot().snapshot;
        for (target, point) in [
            ("one", "one"),
            ("two/new/folder", "two"),
            ("three", "three/data/disk"),
        ] {
            let (point, mut errors) = (world.beside(point), 0);
            for moment in (0..).step_by(3) {
                let _disk = Mount::memory(&point);
                let (calls, detached) = (Arc::new(AtomicUsize::new(0)), point.clone());
                let counted = calls.clone();
                let repository = world.hooked(move |_| {
                    if counted.fetch_add(1, Ordering::Relaxed) == moment {
                        assert!(script(r#"umount -l "$1""#, &[&detached]));
                    }
                    false
                });
                let outcome = repository.restore(
                    &snapshot,
                    &RestoreOptions::new(RestoreTarget::Folder(world.beside(target))),
                );
                if calls.load(Ordering::Relaxed) <= moment {
                    assert_eq!(outcome.unwrap().failed, 0);
                    break;
                }
                assert_eq!(paths_in(&point), [""; 0], "{target} at {moment}");
                errors += usize::from(outcome.is_err());
                match outcome {
                    Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}"),
                    // A disk within the target may go once the restore is done with it.
                    Ok(_) => assert!(target == "three" && errors > 3, "{target} at {moment}"),
                }
            }
        }
    });
}

#[test]
fn a_disk_that_goes_while_the_repository_is_opened_is_not_written_under() {
    with_own_mounts(|| {
        let home = Sandbox::new();
        home.write("password", "secret");
        home.ok("init --password-file password");
        home.ok("snapshot data --password-file password");
        for words in ["restore latest disk/out", "export latest -o disk/out.tar"] {
            let _disk = Mount::memory(&home.path("disk"));
            let mut command = home.command(words);
            command.args(["--password-command", "umount -l disk && cat password"]);
            command.exits(1).says("disk was unmounted");
            assert_eq!(paths_in(home.path("disk")), [""; 0]);
        }
    });
}

#[test]
fn a_disk_with_less_room_than_it_claims_fails_the_restore() {
    if !programs_or_skip(&["mkfs.ext4"]) {
        return;
    }
    with_own_mounts(|| {
        let world = World::new();
        (0..40).for_each(|seed| world.write(seed.to_string(), noise(seed, 50_000)));
        let _small = Mount::memory(&world.beside("small"));
        let mount = r#"truncate -s 16M "$1"; mkfs.ext4 -q -O ^has_journal "$1"; mkdir "$2"; mount -o loop "$1" "$2""#;
        if !script(mount, &[&world.beside("small/image"), &world.beside("out")]) {
            return skip("a loop device", Remedy::AllowMounts);
        }
        let _unmount = Unmount(world.beside("out"));
        let error = world
            .try_restore(&world.snapshot().snapshot, |_| {})
            .unwrap_err();
        assert!(error.to_string().starts_with("cannot write out"), "{error}");
    });
}
