//! Sources and mounts that go away during a run, and mounts that must not be touched.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use backup::{ErrorKind, Event, RestoreOptions, RestoreTarget, Snapshot, SnapshotOptions};

use super::rig::{paths_in, patterns, tool, write};
use super::users::{Mount, with_own_mounts};
use crate::cli::sandbox::Sandbox;
use crate::support::skip::{Remedy, skip};
use crate::support::{World, noise};

const FILES: [&str; 4] = ["a", "sub/large", "sub/small", "z"];

fn fill(folder: &Path) {
    for (seed, name) in (0..).zip(FILES) {
        write(
            folder.join(name),
            noise(seed, if name == "sub/large" { 100_000 } else { 3000 }),
        );
    }
}

/// Takes a snapshot, and lets something happen at one call of the observer once reading has begun.
/// Gives nothing if the run has fewer calls.
fn snapshot_with_mishap(
    world: &World,
    options: SnapshotOptions,
    moment: usize,
    mishap: impl Fn() + Send + 'static,
) -> Option<Snapshot> {
    let (struck, mut calls) = (Arc::new(AtomicBool::new(false)), None);
    let has_struck = struck.clone();
    let repository = world.hooked(move |event| {
        calls = calls
            .map(|calls| calls + 1)
            .or(matches!(event, Some(Event::Stage("Reading"))).then_some(0));
        if calls == Some(moment) {
            mishap();
            struck.store(true, Ordering::Relaxed);
        }
        false
    });
    let snapshot = repository.snapshot(options).unwrap().snapshot;
    has_struck.load(Ordering::Relaxed).then_some(snapshot)
}

/// Whenever `disk` goes, the snapshot has all its files or says that it has not, and a restore from
/// it deletes none.
fn assert_missed_at_any_moment<T>(
    source: &str,
    disk: &str,
    attach: impl Fn(&Path) -> T,
    mishap: fn(&Path),
) {
    for moment in (0..).map(|step| step * step) {
        let world = World::new();
        let (point, _attached) = (world.beside(disk), attach(&world.beside(disk)));
        fill(&point);
        let options = SnapshotOptions::new([world.beside(source)]);
        let Some(snapshot) = snapshot_with_mishap(&world, options, moment, move || mishap(&point))
        else {
            break;
        };
        let stored = world.paths_of(&snapshot);
        let has_all = FILES.iter().all(|name| {
            stored
                .iter()
                .any(|path| path.ends_with(&format!("/{name}")))
        });
        assert!(moment > 0 || !has_all);
        if !has_all {
            let named: Vec<_> = snapshot
                .missing
                .iter()
                .map(|missing| &missing.path)
                .collect();
            assert!(
                named
                    .iter()
                    .any(|path| world.beside(disk).starts_with(path)),
                "{moment}: {named:?}"
            );
            let copy = world
                .beside("out")
                .join(world.beside(disk).strip_prefix(&snapshot.root).unwrap());
            fill(&copy);
            world
                .try_restore(&snapshot, |options| {
                    (options.delete, options.overwrite) = (true, true)
                })
                .unwrap();
            assert_eq!(
                paths_in(copy),
                ["a", "sub", "sub/large", "sub/small", "z"],
                "{moment}"
            );
        }
    }
}

#[test]
fn a_source_or_a_mount_below_it_that_is_unmounted_is_missed() {
    with_own_mounts(|| {
        let unmount = |point: &Path| tool("umount --lazy", point);
        assert_missed_at_any_moment("data", "data", Mount::memory, unmount);
        assert_missed_at_any_moment("data/disk/.", "data/disk", Mount::memory, unmount);
        assert_missed_at_any_moment("data", "data/media/disk", Mount::memory, unmount);
        // As when a desktop ejects a disk.
        assert_missed_at_any_moment("data", "data/media/disk", Mount::memory, |point| {
            tool("umount --lazy", point);
            fs::remove_dir(point).unwrap();
        });
        let bind = |point: &Path| {
            let real = point.parent().unwrap().with_file_name("real");
            fs::create_dir(&real).unwrap();
            Mount::new(&["--bind", real.to_str().unwrap()], point)
        };
        assert_missed_at_any_moment("data", "data/bound", bind, unmount);
    });
}

#[test]
fn a_source_that_is_moved_away_or_emptied_is_missed() {
    let move_away = |path: &Path| fs::rename(path, path.with_file_name("moved")).unwrap();
    assert_missed_at_any_moment("data", "data", |_| (), move_away);
    assert_missed_at_any_moment(
        "data",
        "data",
        |_| (),
        |path| {
            fs::rename(path, path.with_file_name("moved")).unwrap();
            fs::create_dir(path).unwrap();
        },
    );
    let world = World::new();
    fill(&world.source);
    let source = world.source.clone();
    let empty = move || {
        FILES
            .iter()
            .for_each(|name| fs::remove_file(source.join(name)).unwrap())
    };
    let snapshot =
        snapshot_with_mishap(&world, SnapshotOptions::new([&world.source]), 0, empty).unwrap();
    assert!(matches!(&snapshot.missing[..], [only] if only.reason.contains("emptied")));
}

#[test]
fn a_mount_that_is_emptied_before_it_is_reached_is_missed() {
    with_own_mounts(|| {
        let world = World::new();
        let (disk, unused) = (
            world.source.join("media/disk"),
            world.source.join("media/unused"),
        );
        let _mounts = [Mount::memory(&disk), Mount::memory(&unused)];
        world.write("stays", "x");
        world.write("media/disk/file", "x");
        let file = disk.join("file");
        let empty = move || fs::remove_file(&file).unwrap();
        let snapshot =
            snapshot_with_mishap(&world, SnapshotOptions::new([&world.source]), 0, empty).unwrap();
        assert!(
            matches!(&snapshot.missing[..], [only] if only.path == disk && only.reason.contains("emptied"))
        );
    });
}

#[test]
fn a_disk_within_a_source_is_missed_for_as_long_as_it_is_away() {
    type Ending = fn(&World);
    with_own_mounts(|| {
        let endings: [Ending; 2] = [
            |world| world.write(".backupignore", "disk"),
            |world| {
                assert!(
                    world
                        .snapshot_with(|options| options.force = true)
                        .unwrap()
                        .snapshot
                        .is_complete()
                )
            },
        ];
        for ending in endings {
            let world = World::new();
            let disk = world.source.join("disk");
            world.write("stays", "x");
            for _ in 0..2 {
                let mounts = [
                    Mount::memory(&disk),
                    Mount::memory(&world.source.join("unused")),
                ];
                world.write("disk/file", "x");
                assert!(world.snapshot().snapshot.is_complete());
                drop(mounts);
                for _ in 0..2 {
                    let missing = world.snapshot().snapshot.missing;
                    assert!(
                        matches!(&missing[..], [only] if only.path == disk && only.reason.contains("not mounted"))
                    );
                }
            }
            ending(&world);
            assert!(world.snapshot().snapshot.is_complete());
        }
    });
}

/// What may take the place of a disk, with any mount that must stay for it.
type StandIn = fn(&Path) -> Option<Mount>;

const STAND_INS: [StandIn; 4] = [
    // A job that writes to the disk goes on writing, to the same names.
    |disk| {
        write(disk.join("photos/new"), "stray");
        None
    },
    |disk| Some(Mount::memory(disk)),
    |disk| {
        fs::remove_dir(disk).unwrap();
        None
    },
    |disk| {
        fs::remove_dir_all(disk.parent().unwrap()).unwrap();
        None
    },
];

#[test]
fn a_disk_that_is_away_keeps_its_last_snapshot_whatever_takes_its_place() {
    with_own_mounts(|| {
        for (number, stand_in) in STAND_INS.into_iter().enumerate() {
            // Inside a source, and as a source of its own, where only a stray file gets past the
            // guard.
            for folder in ["data/media/disk", "media/disk"]
                .into_iter()
                .take(if number == 0 { 2 } else { 1 })
            {
                let world = World::new();
                let disk = world.beside(folder);
                world.write("stays", "x");
                let take = |force| {
                    let report = world.snapshot_with(|options| {
                        options.force = force;
                        options
                            .paths
                            .extend((!disk.starts_with(&world.source)).then(|| disk.clone()));
                    });
                    report.unwrap().snapshot
                };
                let prune = || {
                    world
                        .prune_with(|options| options.retention.last = Some(1))
                        .unwrap();
                    let left = world.reopen().snapshots().unwrap().snapshots;
                    left.iter().map(|snapshot| snapshot.id).collect::<Vec<_>>()
                };
                let mount = Mount::memory(&disk);
                write(disk.join("photos/old"), "precious");
                let good = take(false).id;
                drop(mount);

                let _stand_in = stand_in(&disk);
                for _ in 0..3 {
                    let snapshot = take(false);
                    assert!(
                        matches!(&snapshot.missing[..], [only] if only.path == disk),
                        "{number}"
                    );
                    assert_eq!(prune(), [good, snapshot.id], "{number}");
                }
                assert!(take(true).is_complete());
                let last = take(false);
                assert!(last.is_complete());
                assert_eq!(prune(), [last.id]);
            }
        }
    });
}

#[test]
fn forcing_a_snapshot_names_the_disk_that_it_gives_up_and_excluding_it_is_silent() {
    with_own_mounts(|| {
        for stand_in in STAND_INS {
            for (words, warns) in [
                ("snapshot data --force", true),
                ("snapshot data -e disk", false),
            ] {
                let home = Sandbox::new();
                let disk = home.path("data/media/disk");
                let mount = Mount::memory(&disk);
                write(disk.join("file"), "x");
                home.snapshot("data");
                drop(mount);
                let _stand_in = stand_in(&disk);
                home.fails(3, "snapshot data").says("data/media/disk");
                let said = home.ok(words).stderr;
                assert_eq!(
                    said.contains("data/media/disk no longer counts as a disk"),
                    warns,
                    "{said}"
                );
            }
        }
    });
}

#[test]
fn a_source_that_is_left_with_only_excluded_files_is_refused() {
    let home = Sandbox::new();
    home.write("second/.DS_Store", "x");
    home.write("second/photo", "x");
    home.snapshot("data second -e .DS_Store");
    fs::remove_file(home.path("second/photo")).unwrap();
    home.fails(1, "snapshot data second -e .DS_Store")
        .says("second, after exclusions, is empty");
    assert_eq!(home.listed("id").len(), 1);
    home.snapshot("data second -e .DS_Store --force");
    home.snapshot("data second -e .DS_Store");
}

#[test]
fn a_file_that_is_named_as_a_source_is_missed_whenever_it_is_deleted() {
    for moment in 0.. {
        let world = World::new();
        world.write("file", "x");
        let (path, options) = (
            world.source.join("file"),
            SnapshotOptions::new([world.source.join("file")]),
        );
        let delete = move || fs::remove_file(&path).unwrap();
        let Some(snapshot) = snapshot_with_mishap(&world, options, moment, delete) else {
            break;
        };
        assert_eq!(snapshot.totals.files + snapshot.totals.missing, 1);
    }
}

#[test]
fn a_source_that_is_a_symlink_to_a_disk_that_is_away_is_refused() {
    let world = World::new();
    write(world.beside("disk/home/file"), "x");
    symlink("disk/home", world.beside("home")).unwrap();
    let take = || world.snapshot_with(|options| options.paths = vec![world.beside("home")]);
    take().unwrap();
    fs::remove_dir_all(world.beside("disk/home")).unwrap();
    assert_eq!(take().unwrap_err().kind(), ErrorKind::Refused);
}

/// A FUSE mount that never answers, until the file is closed. Then every call on it fails.
fn hang(point: &Path) -> Option<File> {
    let server = File::options()
        .read(true)
        .write(true)
        .open("/dev/fuse")
        .ok()?;
    fs::create_dir_all(point).unwrap();
    let mut mount = Command::new("mount");
    mount
        .args([
            "-i",
            "-t",
            "fuse",
            "-o",
            "fd=0,rootmode=40000,user_id=0,group_id=0",
            "hung",
        ])
        .arg(point);
    mount
        .stdin(server.try_clone().unwrap())
        .status()
        .unwrap()
        .success()
        .then_some(server)
}

#[test]
fn an_excluded_mount_is_not_touched_and_one_that_is_dead_is_missed() {
    with_own_mounts(|| {
        let world = World::new();
        world.write("deep/file", "x");
        let point = world.source.join("remote");
        let Some(server) = hang(&point) else {
            return skip("FUSE", Remedy::AllowMounts);
        };
        let (done, awaited) = mpsc::channel::<()>();
        // Ends a call that hangs, so that the test fails and does not wait for ever.
        let watchdog = std::thread::spawn(move || {
            (awaited.recv_timeout(Duration::from_secs(60)), drop(server)).0
        });
        let take =
            |adjust: &dyn Fn(&mut SnapshotOptions)| world.snapshot_with(adjust).unwrap().snapshot;
        for pattern in ["remote", "remote/", "data/r*"] {
            let snapshot = take(&|options| options.exclusions.patterns = patterns(pattern));
            assert!(snapshot.is_complete());
            assert_eq!(
                world.paths_of(&snapshot),
                ["data", "data/deep", "data/deep/file"]
            );
        }
        let fenced = take(&|options| options.exclusions.one_file_system = true);
        assert!(
            fenced.is_complete() && world.paths_of(&fenced).contains(&"data/remote".to_owned())
        );
        world.write(".backupignore", "remote/");
        assert!(take(&|_| {}).is_complete());
        done.send(()).unwrap();
        watchdog.join().unwrap().unwrap();

        fs::remove_file(world.source.join(".backupignore")).unwrap();
        let missing = take(&|_| {}).missing;
        assert!(
            matches!(&missing[..], [only] if only.path == point && only.reason.contains("not connected")),
            "{missing:?}"
        );
        tool("umount --lazy", &point);
    });
}

#[test]
fn a_restore_does_not_touch_a_mount_that_the_snapshot_left_out() {
    with_own_mounts(|| {
        let world = World::new();
        world.write("file", "x");
        let point = world.source.join("remote");
        let Some(server) = hang(&point) else {
            return skip("FUSE", Remedy::AllowMounts);
        };
        let (done, awaited) = mpsc::channel::<()>();
        // Ends a call that hangs, so that the test fails and does not wait for ever.
        let watchdog = std::thread::spawn(move || {
            (awaited.recv_timeout(Duration::from_secs(60)), drop(server)).0
        });
        let excluded =
            world.snapshot_with(|options| options.exclusions.patterns = patterns("remote"));
        let fenced = world.snapshot_with(|options| options.exclusions.one_file_system = true);
        let mut options = RestoreOptions::new(RestoreTarget::InPlace);
        options.overwrite = true;
        options.delete = true;
        for taken in [excluded, fenced] {
            ["file", "extra"]
                .iter()
                .for_each(|path| world.write(path, "changed"));
            let report = world
                .repository
                .restore(&taken.unwrap().snapshot, &options)
                .unwrap();
            assert_eq!((report.files, report.deleted, report.failed), (1, 1, 0));
        }
        done.send(()).unwrap();
        watchdog.join().unwrap().unwrap();
        tool("umount --lazy", &point);
    });
}

#[test]
fn a_mount_that_a_later_one_hides_does_not_count() {
    with_own_mounts(|| {
        let world = World::new();
        let Some(_server) = hang(&world.source.join("folder")) else {
            return skip("FUSE", Remedy::AllowMounts);
        };
        let cover = Mount::memory(&world.source);
        world.write("folder/file", "x");
        let snapshot = world
            .snapshot_with(|options| options.exclusions.one_file_system = true)
            .unwrap()
            .snapshot;
        assert!(snapshot.is_complete());
        assert_eq!(world.content_of(&snapshot, "data/folder/file"), b"x");
        drop((cover, _server));
        tool("umount --lazy", world.source.join("folder"));
    });
}
