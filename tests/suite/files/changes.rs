//! Edits that are easy to miss, files that change during a run, and files that cannot be read.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use backup::{Event, SnapshotOptions};
use rustix::fs::FileType;

use super::rig::{Reopen, chmod, let_times_settle, make_node, set_times, set_xattr, write};
use super::users::as_ordinary_user;
use crate::support::skip::{Remedy, skip};
use crate::support::{World, noise, tree};

/// One is read by a worker, and the other is handed out in parts.
const SIZES: [usize; 2] = [3000, 300_000];

#[test]
fn changes_that_keep_size_and_time_are_seen() {
    let world = World::new();
    let at = |path: &str| world.source.join(path);
    for (seed, name) in (0..).zip([
        "edited", "left", "right", "mode", "xattr", "same", "a/x", "b/x",
    ]) {
        world.write(name, noise(seed, 3000));
        set_times(at(name), 1000, 0);
    }
    let_times_settle();
    world.snapshot();
    assert_eq!(world.snapshot().unchanged_files, 8);

    world.write("edited", noise(99, 3000));
    set_times(at("edited"), 1000, 0);
    // Renaming a folder changes no time of the files in it.
    for (one, other) in [("left", "right"), ("a", "b")] {
        for (from, to) in [(one, "spare"), (other, one), ("spare", other)] {
            fs::rename(at(from), at(to)).unwrap();
        }
    }
    chmod(at("mode"), 0o604);
    set_xattr(at("xattr"), b"user.note", b"new");
    let report = world.snapshot();
    assert_eq!((report.changed_files, report.unchanged_files), (7, 1));
    world.assert_restores(&report.snapshot, &tree::read(&world.source));
}

#[test]
fn an_edit_that_leaves_no_trace_in_the_times_is_seen_if_it_came_as_the_snapshot_ran() {
    let world = World::new();
    world.write("file", "before");
    let file = File::options()
        .read(true)
        .write(true)
        .open(world.source.join("file"))
        .unwrap();
    let (descriptor, access) = (
        std::os::fd::AsRawFd::as_raw_fd(&file),
        libc::PROT_READ | libc::PROT_WRITE,
    );
    // SAFETY: this maps six bytes of a file that has six, and that nothing truncates.
    let mapped = unsafe {
        libc::mmap(
            std::ptr::null_mut(),
            6,
            access,
            libc::MAP_SHARED,
            descriptor,
            0,
        )
    };
    assert_ne!(mapped, libc::MAP_FAILED);
    // SAFETY: the mapping is writable, six bytes long, and stays for as long as the process does.
    let put = |bytes: [u8; 6]| unsafe { mapped.cast::<[u8; 6]>().write_volatile(bytes) };
    // Only the first write to a mapped page moves the file's times, just as within one tick of the
    // clock.
    put(*b"first ");
    world.snapshot();
    put(*b"second");
    assert_eq!(
        world.content_of(&world.snapshot().snapshot, "data/file"),
        b"second"
    );
}

#[test]
fn names_of_one_file_stay_linked_when_only_one_is_read_again_with_another_chunker() {
    let world = World::new();
    world.write("a/file", noise(1, 100_000));
    fs::create_dir(world.source.join("b")).unwrap();
    fs::hard_link(world.source.join("a/file"), world.source.join("b/file")).unwrap();
    let_times_settle();
    world.snapshot();
    fs::rename(world.source.join("b"), world.source.join("c")).unwrap();
    let report = world
        .snapshot_with(|options| options.chunker = Some("bup".parse().unwrap()))
        .unwrap();
    world.assert_restores(&report.snapshot, &tree::read(&world.source));
}

fn append(path: &Path) {
    File::options()
        .append(true)
        .open(path)
        .unwrap()
        .write_all(b"more")
        .unwrap();
}

/// Takes a snapshot, and edits the file the first `times` times that some of it has been read.
fn snapshot_while_editing(world: &World, mut times: usize, edit: fn(&Path)) -> backup::Snapshot {
    let path = world.source.join("file");
    let repository = world.hooked(move |event| {
        if matches!(event, Some(Event::Advance(work)) if work.bytes > 0) && times > 0 {
            times -= 1;
            edit(&path);
        }
        false
    });
    repository
        .snapshot(SnapshotOptions::new([&world.source]))
        .unwrap()
        .snapshot
}

#[test]
fn a_log_that_only_grows_is_stored_as_it_once_was() {
    for size in SIZES {
        let world = World::new();
        world.write("file", noise(1, size));
        let once = snapshot_while_editing(&world, 1, append);
        assert!(once.is_complete());
        assert!(world.content_of(&once, "data/file") == [noise(1, size), b"more".into()].concat());

        let always = snapshot_while_editing(&world, usize::MAX, append);
        assert!(always.is_complete(), "{:?}", always.missing);
        let (stored, now) = (
            world.content_of(&always, "data/file"),
            fs::read(world.source.join("file")).unwrap(),
        );
        assert!(stored.len() > size && stored.len() < now.len() && now.starts_with(&stored));
        world.assert_round_trip();
    }
}

#[test]
fn a_file_that_grows_but_also_changes_within_is_read_again_and_then_reported() {
    /// As a database does, it counts its pages at its start.
    fn add_page(path: &Path) {
        append(path);
        let file = File::options().write(true).open(path).unwrap();
        file.write_all_at(&file.metadata().unwrap().len().to_le_bytes(), 0)
            .unwrap();
    }
    let world = World::new();
    world.write("file", noise(1, 100_000));
    let path = world.source.join("file");
    let repository = world.hooked(move |_| (add_page(&path), false).1);
    let snapshot = repository
        .snapshot(SnapshotOptions::new([&world.source]))
        .unwrap()
        .snapshot;
    assert!(matches!(&snapshot.missing[..], [only] if only.reason.contains("kept changing")));
    world.assert_round_trip();
}

#[test]
fn whatever_happens_to_a_path_at_whatever_moment_nothing_else_suffers() {
    fn remove(path: &Path) {
        fs::remove_file(path)
            .or_else(|_| fs::remove_dir_all(path))
            .unwrap();
    }
    type Mishap = fn(&Path);
    let mishaps: [(&str, bool, Mishap); 7] = [
        ("m/file", true, remove),
        ("m", true, remove),
        ("m/file", true, append),
        ("m/file", true, |path| {
            File::options()
                .write(true)
                .open(path)
                .unwrap()
                .set_len(10)
                .unwrap()
        }),
        ("m/file", false, |path| {
            (remove(path), make_node(path, FileType::Fifo, 0)).1
        }),
        ("m/file", false, |path| {
            (remove(path), symlink("../../secret/file", path).unwrap()).1
        }),
        ("m", false, |path| {
            (remove(path), symlink("../secret", path).unwrap()).1
        }),
    ];
    for (size, (victim, is_harmless, mishap)) in SIZES
        .into_iter()
        .flat_map(|size| mishaps.map(|m| (size, m)))
    {
        for moment in (0..).map(|step| step * step) {
            let world = World::new();
            for (seed, name) in (0..).zip(["a", "m/file", "z"]) {
                world.write(
                    name,
                    noise(seed, if name == "m/file" { size } else { 20_000 }),
                );
            }
            write(world.beside("secret/file"), "secret");
            let (path, struck, mut calls) = (
                world.source.join(victim),
                Arc::new(AtomicBool::new(false)),
                0,
            );
            let has_struck = struck.clone();
            let repository = world.hooked(move |_| {
                if calls == moment {
                    mishap(&path);
                    struck.store(true, Ordering::Relaxed);
                }
                calls += 1;
                false
            });
            let snapshot = repository
                .snapshot(SnapshotOptions::new([&world.source]))
                .unwrap()
                .snapshot;
            assert!(
                snapshot.is_complete() || !is_harmless,
                "{:?}",
                snapshot.missing
            );
            assert!(world.content_of(&snapshot, "data/z") == noise(2, 20_000));
            let entry = world
                .repository
                .browse()
                .unwrap()
                .lookup(&snapshot, b"data/m/file");
            if entry.is_ok_and(|entry| entry.is_file()) {
                let (stored, first) = (world.content_of(&snapshot, "data/m/file"), noise(1, size));
                assert!(
                    [&first[..], &first[..10], &[&first, &b"more"[..]].concat()]
                        .contains(&&stored[..])
                );
            }
            world.assert_restores(&world.snapshot().snapshot, &tree::read(&world.source));
            if !has_struck.load(Ordering::Relaxed) {
                break;
            }
        }
    }
}

#[test]
fn a_file_that_a_server_has_a_lease_on_is_read_once_that_is_given_up() {
    let world = World::new();
    world.write("file", "content");
    let holder = File::open(world.source.join("file")).unwrap();
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(&holder);
    // SAFETY: these commands take a number and touch no memory, and the descriptor outlives each
    // call.
    let control =
        move |command: i32, value: i32| unsafe { libc::fcntl(descriptor, command, value) };
    if control(libc::F_SETLEASE, libc::F_WRLCK) != 0 {
        return skip("a file system with leases", Remedy::OtherFileSystem);
    }
    // With no owner, no signal comes when the lease is broken.
    assert_eq!(control(libc::F_SETOWN, 0), 0);
    let server = std::thread::spawn(move || {
        while control(libc::F_GETLEASE, 0) == libc::F_WRLCK {
            std::thread::sleep(Duration::from_millis(10));
        }
        control(libc::F_SETLEASE, libc::F_UNLCK);
        drop(holder);
    });
    assert_eq!(
        world.content_of(&world.snapshot().snapshot, "data/file"),
        b"content"
    );
    server.join().unwrap();
}

#[test]
fn what_cannot_be_read_is_recorded_and_the_rest_is_stored() {
    as_ordinary_user(|| {
        let world = World::new();
        let _reopen = Reopen(world.beside(""));
        ["fine", "small", "shut/a", "unlisted/a", "unsearchable/a"]
            .iter()
            .for_each(|path| world.write(path, "x"));
        world.write("large", noise(1, 100_000));
        let closed = [
            ("large", 0),
            ("shut", 0),
            ("small", 0o200),
            ("unlisted", 0o100),
            ("unsearchable", 0o400),
        ];
        closed
            .iter()
            .for_each(|(path, mode)| chmod(world.source.join(path), *mode));
        let snapshot = world.snapshot().snapshot;
        assert!(
            snapshot
                .missing
                .iter()
                .map(|missing| missing.path.clone())
                .eq(closed.map(|(path, _)| world.source.join(path)))
        );
        assert!(
            snapshot
                .missing
                .iter()
                .all(|missing| missing.reason.contains("Permission denied"))
        );
        assert_eq!(world.listener.skipped.lock().unwrap().len(), 5);
        assert_eq!(
            (
                snapshot.totals.files,
                world.content_of(&snapshot, "data/fine")
            ),
            (1, b"x".into())
        );

        closed
            .iter()
            .for_each(|(path, _)| chmod(world.source.join(path), 0o700));
        world.assert_round_trip();
    });
}
