//! What is unchanged is not read again, and what is changed always is.

use std::fs;
use std::path::Path;

use backup::{ErrorKind, SnapshotOptions, SnapshotReport};

use super::rig::{let_times_settle, set_times, set_xattr, tool, write};
use super::users::in_own_process;
use crate::support::{World, noise, tree};

/// Far more than a run reads of its index and of the kernel's tables.
const SIZE: usize = 2 << 20;

/// Also says how many times [`SIZE`] the process read meanwhile, rounded.
fn measure(world: &World, adjust: impl FnOnce(&mut SnapshotOptions)) -> (SnapshotReport, usize) {
    let bytes_read = || {
        let counters = fs::read_to_string("/proc/self/io").unwrap();
        counters
            .lines()
            .find_map(|line| line.strip_prefix("rchar: ")?.parse::<usize>().ok())
            .unwrap()
    };
    let before = bytes_read();
    let report = world.snapshot_with(adjust).unwrap();
    (report, (bytes_read() - before + SIZE / 2) / SIZE)
}

/// Quick to store, so that the tests are.
fn content(seed: u64) -> Vec<u8> {
    noise(seed, SIZE / 32).repeat(32)
}

/// An edit that only the change time shows.
fn edit_slyly(path: &Path, seed: u64) {
    write(path, content(seed));
    set_times(path, 1000, 0);
}

#[test]
fn a_job_can_gain_and_lose_sources_and_a_source_can_be_away() {
    in_own_process(|| {
        for name in [Some("job"), None] {
            let world = World::new();
            edit_slyly(&world.beside("deep/one/file"), 1);
            edit_slyly(&world.beside("two/file"), 2);
            let_times_settle();
            let take = |paths: &[&str]| {
                measure(&world, |options| {
                    options.paths = paths.iter().map(|path| world.beside(path)).collect();
                    options.name = name.map(str::to_owned);
                })
            };
            assert_eq!(take(&["deep/one"]).1, 1);
            assert_eq!(take(&["deep/one", "two"]).1, 1);
            fs::rename(world.beside("two"), world.beside("away")).unwrap();
            for _ in 0..2 {
                let (report, read) = take(&["deep/one", "two"]);
                assert_eq!((report.snapshot.totals.missing, read), (1, 0));
            }
            fs::rename(world.beside("away"), world.beside("two")).unwrap();
            for paths in [
                &["deep/one", "two"][..],
                &["two"],
                &["deep"],
                &["deep/one/file", "two"],
            ] {
                assert_eq!(take(paths).1, 0, "{paths:?}");
            }
            edit_slyly(&world.beside("two/file"), 3);
            let (report, read) = take(&["data", "deep", "two"]);
            assert!(read == 1 && world.content_of(&report.snapshot, "two/file") == content(3));
            assert!(world.content_of(&report.snapshot, "deep/one/file") == content(1));
            // Another machine's inodes and times prove nothing.
            let elsewhere = measure(&world, |options| {
                (options.paths, options.host) = (vec![world.beside("deep")], Some("other".into()));
            });
            assert_eq!(elsewhere.1, 1);
        }
    });
}

#[test]
fn a_folder_within_a_source_can_be_away() {
    in_own_process(|| {
        let world = World::new();
        world.write("stays", "x");
        world.write("disk/file", content(1));
        let_times_settle();
        world.snapshot();
        fs::rename(world.source.join("disk"), world.beside("away")).unwrap();
        fs::create_dir(world.source.join("disk")).unwrap();
        world.snapshot();
        fs::rename(world.beside("away"), world.source.join("disk")).unwrap();
        let (report, read) = measure(&world, |_| {});
        assert_eq!((read, report.new_files), (0, 1));
        world.assert_restores(&report.snapshot, &tree::read(&world.source));
    });
}

#[test]
fn only_what_is_asked_is_ignored_and_only_for_that_run() {
    in_own_process(|| {
        let world = World::new();
        let file = world.source.join("file");
        let take = |ignored: &str| {
            measure(&world, |options| {
                (options.ignore_inode, options.ignore_ctime) =
                    (ignored.contains("inode"), ignored.contains("ctime"));
            })
        };
        let renumber = || {
            tool(&format!("cp -a {}", file.display()), world.beside("copy"));
            fs::rename(world.beside("copy"), &file).unwrap();
        };
        edit_slyly(&file, 1);
        take("");
        set_xattr(&file, b"user.note", b"new");
        let (report, read) = take("ctime");
        assert_eq!(read, 0);
        world.assert_restores(&report.snapshot, &tree::read(&world.source));
        renumber();
        assert_eq!([take("inode ctime").1, take("ctime").1], [0, 1]);

        edit_slyly(&file, 2);
        let_times_settle();
        assert_eq!(take("inode ctime").1, 0);
        assert!(world.content_of(&take("inode").0.snapshot, "data/file") == content(2));
        write(&file, content(3));
        assert!(world.content_of(&take("inode ctime").0.snapshot, "data/file") == content(3));
    });
}

#[test]
fn another_job_is_believed_only_if_everything_matches() {
    let world = World::new();
    let take = |name: &str| {
        let options = |options: &mut SnapshotOptions| {
            (options.name, options.ignore_inode, options.ignore_ctime) =
                (Some(name.into()), true, true);
        };
        world.content_of(&world.snapshot_with(options).unwrap().snapshot, "data/file")
    };
    for disk in ["one", "two"] {
        world.write("file", disk);
        set_times(world.source.join("file"), 1000, 0);
        assert_eq!(take(disk), disk.as_bytes());
    }
}

#[test]
fn a_file_with_several_names_is_read_once_however_near_or_far_they_are() {
    in_own_process(|| {
        let world = World::new();
        world.write("a/large", content(1));
        fs::hard_link(
            world.source.join("a/large"),
            world.source.join("a/large-too"),
        )
        .unwrap();
        // More than the pipeline holds at once.
        (0..2048).for_each(|number| {
            world.write(format!("a/small-{number}"), noise(number % 8, SIZE / 2048))
        });
        tool(
            &format!("cp -al {}", world.source.join("a").display()),
            world.source.join("b"),
        );
        let (report, read) = measure(&world, |_| {});
        assert_eq!(read, 2);
        world.assert_restores(&report.snapshot, &tree::read(&world.source));
    });
}

/// Takes a snapshot that is stopped once the repository holds this much. Its progress would not
/// do, since that runs ahead of the packs by however much the threads happen to hold.
fn interrupt_after(world: &World, bytes: usize) {
    let storage = world.storage.clone();
    let repository = world.hooked(move |_| {
        let packs = storage.list("packs").unwrap();
        packs.iter().map(|pack| pack.size).sum::<u64>() >= bytes as u64
    });
    let error = repository
        .snapshot(SnapshotOptions::new([&world.source]))
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Interrupted);
}

/// Files of one size, in a repository of so few chunks that reading its index hardly counts.
fn world_of(files: usize) -> World {
    let mut settings = backup::InitOptions::default();
    (settings.chunker, settings.pack_size) = ("fastcdc:avg=16K".parse().unwrap(), 1 << 20);
    let world = World::with(&settings, |_, options| {
        // A file goes on from its first gap, and with more threads chance decides where that is.
        options.threads = 1;
        std::sync::Arc::new(backup::storage::MemoryStorage::default())
    });
    (0..files).for_each(|number| {
        world.write(
            format!("{number:03}"),
            noise(number as u64, 16 * SIZE / files),
        )
    });
    let_times_settle();
    world
}

#[test]
fn an_interrupted_snapshot_goes_on_from_where_it_was_even_within_a_file() {
    in_own_process(|| {
        for files in [1, 256] {
            let world = world_of(files);
            interrupt_after(&world, 6 * SIZE);
            interrupt_after(&world, 12 * SIZE);
            let (report, read) = measure(&world, |_| {});
            assert!(read <= 8, "{read} of 16 with {files} files");
            world.assert_restores(&report.snapshot, &tree::read(&world.source));
        }
    });
}

#[test]
fn what_has_changed_or_was_lost_since_an_interruption_is_read() {
    type Mishap = fn(&World);
    let mishaps: [Mishap; 3] = [
        |world| {
            let path = world.source.join("000");
            let modified = path.metadata().unwrap().modified().unwrap();
            write(&path, noise(99, 4 * SIZE));
            fs::File::open(path)
                .unwrap()
                .set_modified(modified)
                .unwrap();
            let_times_settle();
        },
        |world| {
            world
                .storage
                .list("packs")
                .unwrap()
                .iter()
                .step_by(3)
                .for_each(|pack| world.storage.remove(&pack.name).unwrap())
        },
        |world| {
            let mut notes = tree::read(&world.beside("cache"));
            notes.retain(|path, _| {
                path.parent()
                    .is_some_and(|folder| folder.ends_with("resume"))
            });
            assert!(!notes.is_empty());
            for path in notes.keys().map(|path| world.beside("cache").join(path)) {
                let mut bytes = fs::read(&path).unwrap();
                bytes[21] ^= 2;
                write(path, bytes);
            }
        },
    ];
    for mishap in mishaps {
        let world = world_of(4);
        interrupt_after(&world, 6 * SIZE);
        mishap(&world);
        world.assert_restores(&world.snapshot().snapshot, &tree::read(&world.source));
    }
}
