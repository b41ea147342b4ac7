//! File systems that are really full. Mounting one takes root; elsewhere these tests say so and
//! pass.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use backup::ErrorKind;
use backup::storage::LocalStorage;
use tempfile::TempDir;

use crate::support::skip::{Remedy, programs_or_skip, skip};
use crate::support::{World, check_all, failing_stream, give_up_hurt, noise, small_settings, tree};

fn succeeds(command: &mut Command) -> bool {
    command.output().is_ok_and(|output| output.status.success())
}

struct Mounted {
    path: PathBuf,
    _scratch: TempDir,
}

impl Mounted {
    /// A file system of 8 MiB.
    fn new(kind: &str) -> Option<Self> {
        if !programs_or_skip(&["mount", "umount"])
            || (kind == "ext4" && !programs_or_skip(&["mkfs.ext4"]))
        {
            return None;
        }
        let scratch = TempDir::new().unwrap();
        let (path, image) = (scratch.path().join("disk"), scratch.path().join("image"));
        fs::create_dir(&path).unwrap();
        let is_mounted = if kind == "tmpfs" {
            succeeds(
                Command::new("mount")
                    .args(["-t", "tmpfs", "-o", "size=8m", "tmpfs"])
                    .arg(&path),
            )
        } else {
            File::create(&image).unwrap().set_len(8 << 20).unwrap();
            succeeds(
                Command::new("mkfs.ext4")
                    .args(["-q", "-m", "0", "-b", "1024", "-N", "2048"])
                    .arg(&image),
            ) && succeeds(
                Command::new("mount")
                    .args(["-o", "loop,nobarrier"])
                    .arg(&image)
                    .arg(&path),
            )
        };
        if !is_mounted {
            skip(
                &format!("the right to mount a small {kind}"),
                Remedy::AllowMounts,
            );
        }
        is_mounted.then(|| Self {
            path,
            _scratch: scratch,
        })
    }

    /// Takes every free block.
    fn fill(&self) {
        let mut filler = File::options()
            .create(true)
            .append(true)
            .open(self.path.join("filler"))
            .unwrap();
        for size in [64 << 10, 1024, 1024, 1] {
            while filler.write_all(&vec![1; size]).is_ok() {}
            let _ = filler.sync_all();
        }
        assert!(fs::write(self.path.join("more"), [1; 4096]).is_err());
    }

    fn free(&self) -> u64 {
        rustix::fs::syncfs(File::open(&self.path).unwrap()).unwrap();
        let status = rustix::fs::statvfs(&self.path).unwrap();
        status.f_bavail * status.f_frsize
    }

    /// A repository and its cache on this file system.
    fn world(&self, parity: u8, pack_size: usize) -> World {
        let mut settings = small_settings();
        (settings.parity, settings.pack_size) = (parity, pack_size);
        World::with(&settings, |_, options| {
            options.cache_dir = Some(self.path.join("cache"));
            Arc::new(LocalStorage::new(self.path.join("repo")))
        })
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        succeeds(Command::new("umount").arg("--lazy").arg(&self.path));
    }
}

fn on_each_file_system(test: impl Fn(&Mounted)) {
    ["tmpfs", "ext4"]
        .into_iter()
        .filter_map(Mounted::new)
        .for_each(|disk| test(&disk));
}

/// Runs the program, since only a process of its own can have its temporary folder on the full
/// disk.
fn prune_to_the_last(disk: &Path) {
    let output = Command::new(env!("CARGO_BIN_EXE_backup"))
        .args(["prune", "--keep-last", "1", "--repo"])
        .arg(disk.join("repo"))
        .env_clear()
        .envs(["HOME", "TMPDIR", "SQLITE_TMPDIR"].map(|name| (name, disk)))
        .env("BACKUP_CACHE_DIR", disk.join("cache"))
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

#[test]
fn a_snapshot_that_fills_the_disk_fails_and_a_prune_frees_what_it_wrote() {
    on_each_file_system(|disk| {
        let world = disk.world(0, 256 << 10);
        world.write("small", noise(0, 300_000));
        let (first, expected, free) = (
            world.snapshot().snapshot,
            tree::read(&world.source),
            disk.free(),
        );
        world.write("large", noise(1, 9 << 20));
        let error = world.snapshot_with(|_| {}).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::NoSpace);
        assert_eq!(error.remedy(), Some(&backup::Remedy::FreeSpace));
        disk.fill();
        world.assert_restores(&first, &expected);
        world.assert_sound();
        assert!(world.prune_with(|_| {}).unwrap().freed_bytes() > free / 2);
        fs::remove_file(world.source.join("large")).unwrap();
        world.snapshot();
        world.assert_sound();
    });
}

#[test]
fn a_prune_frees_space_when_every_pack_is_partly_live() {
    for parity in [0, 10] {
        on_each_file_system(|disk| {
            let world = disk.world(parity, 256 << 10);
            (0..200).for_each(|number| world.write(format!("{number:03}"), noise(number, 10_000)));
            world.snapshot();
            (0..200).step_by(3).for_each(|number| {
                fs::remove_file(world.source.join(format!("{number:03}"))).unwrap()
            });
            let (kept, before) = (world.snapshot().snapshot, world.size_of("packs"));
            let reserved = world.size_of("reserve");
            disk.fill();
            prune_to_the_last(&disk.path);
            assert!(
                world.size_of("packs") < before * 3 / 4,
                "{} of {before}",
                world.size_of("packs")
            );
            assert!(disk.free() > 400_000 && world.size_of("reserve") > reserved / 2);
            world.assert_restores(&kept, &tree::read(&world.source));
            world.assert_sound();
        });
    }
}

/// With no reserve, there is not even room for the names of all the retirements.
#[test]
fn a_prune_deletes_dead_packs_with_no_room_at_all() {
    on_each_file_system(|disk| {
        let world = disk.world(0, 4 << 10);
        world.write("file", noise(0, 600_000));
        world.snapshot();
        world.write("file", "small");
        let kept = world.snapshot().snapshot;
        fs::remove_dir_all(disk.path.join("repo/reserve")).unwrap();
        disk.fill();
        prune_to_the_last(&disk.path);
        assert!(world.size_of("packs") < 5000);
        world.assert_restores(&kept, &tree::read(&world.source));
        world.assert_sound();
    });
}

#[test]
fn hurt_files_can_be_given_up_on_a_full_disk_and_then_a_prune_makes_room() {
    on_each_file_system(|disk| {
        let world = disk.world(0, 256 << 10);
        (0..20).for_each(|number| world.write(format!("old-{number}"), noise(number, 10_000)));
        world.snapshot();
        let pack = world.largest_pack().name;
        for version in 100..130 {
            world.write("new", noise(version, 40_000));
            world.snapshot();
        }
        let mut bytes = world.storage.read(&pack, 0, usize::MAX).unwrap();
        bytes[5000] ^= 1;
        world.storage.write(&pack, &bytes).unwrap();
        assert_eq!(check_all(&world.repository).unwrap().hurt.len(), 31);
        disk.fill();
        let to_the_last = || world.prune_with(|options| options.retention.last = Some(1));
        assert_eq!(to_the_last().unwrap_err().kind(), ErrorKind::Damaged);

        let reports = give_up_hurt(&world.repository).unwrap();
        assert!(
            reports.iter().all(|report| (1..20).contains(&report.hurt)),
            "{reports:?}"
        );
        assert!(to_the_last().unwrap().freed_bytes() > 1_000_000);
        world.assert_sound();
    });
}

#[test]
fn what_an_interrupted_snapshot_stored_is_not_spared_where_space_is_short() {
    on_each_file_system(|disk| {
        let world = disk.world(0, 256 << 10);
        world
            .snapshot_with(|options| options.streams.push(failing_stream(3 << 20)))
            .unwrap_err();
        assert_eq!(world.prune_with(|_| {}).unwrap().deleted_packs, 0);
        disk.fill();
        assert!(world.prune_with(|_| {}).unwrap().freed_bytes() > 1 << 20);
    });
}

#[test]
fn a_pin_and_a_repair_borrow_the_reserve_and_give_it_back() {
    on_each_file_system(|disk| {
        let world = disk.world(10, 256 << 10);
        world.write("file", noise(0, 600_000));
        let id = world.snapshot().snapshot.id;
        let pack = world.largest_pack().name;
        let mut bytes = world.storage.read(&pack, 0, usize::MAX).unwrap();
        bytes[5000] ^= 1;
        world.storage.write(&pack, &bytes).unwrap();
        let reserved = world.size_of("reserve");
        disk.fill();
        let mut pin = backup::Revision::default();
        pin.pinned = Some(true);
        world.repository.revise(id, &pin).unwrap();
        disk.fill();
        assert!(world.repository.repair(None).unwrap().is_sound());
        assert!(
            world.size_of("reserve") > reserved * 3 / 4,
            "{} of {reserved}",
            world.size_of("reserve")
        );
    });
}
