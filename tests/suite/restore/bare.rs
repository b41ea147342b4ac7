//! A restore in place does not fill the mount point of a disk that is away.

use std::fs;

use backup::RestoreTarget;

use super::in_place;
use crate::files::users::{Mount, with_own_mounts};
use crate::support::World;

#[test]
fn a_bare_mount_point_is_not_restored_into_in_place() {
    with_own_mounts(|| {
        let world = World::new();
        let point = world.source.join("disk");
        let disk = Mount::memory(&point);
        ["disk/sub/a", "beside"]
            .iter()
            .for_each(|path| world.write(path, "x"));
        let snapshot = world.snapshot().snapshot;
        drop(disk);
        fs::remove_file(world.source.join("beside")).unwrap();

        let report = world.rehearse_and_restore(&snapshot, in_place).report;
        assert_eq!((report.files, report.failed), (1, 1));
        // Only an empty folder can be removed, as some systems do with a mount point.
        fs::remove_dir(&point).unwrap();
        assert_eq!(
            world
                .try_restore(&snapshot, in_place)
                .unwrap()
                .report
                .failed,
            1
        );
        assert!(!point.exists());

        let elsewhere = world.try_restore(&snapshot, |options| {
            in_place(options);
            options.include = vec![b"beside".to_vec()];
        });
        assert_eq!(
            elsewhere.unwrap().report.failed,
            0,
            "nothing on the disk is asked for"
        );

        let empty_disk = Mount::memory(&point);
        assert_eq!(
            world
                .try_restore(&snapshot, in_place)
                .unwrap()
                .report
                .failed,
            0
        );
        assert!(point.join("sub/a").exists());
        drop(empty_disk);

        let named = world.try_restore(&snapshot, |options| {
            options.target = RestoreTarget::Folder(snapshot.root.clone());
        });
        assert_eq!(named.unwrap().report.failed, 0);
        assert!(point.join("sub/a").exists());
    });
}
