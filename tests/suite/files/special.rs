//! Devices and pipes that are named as sources, and streams that stay silent.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;

use backup::{
    EntryKind, ErrorKind, RestoreOptions, RestoreTarget, SnapshotOptions, SnapshotReport,
};
use rustix::fs::FileType;

use super::rig::{make_node, tool, write};
use crate::support::skip::{Remedy, programs_or_skip, root_or_skip, skip};
use crate::support::{World, noise};

fn read_special(world: &World, path: impl Into<PathBuf>) -> backup::Result<SnapshotReport> {
    world.snapshot_with(|options| (options.paths, options.read_special) = (vec![path.into()], true))
}

#[test]
fn a_pipe_is_read_only_if_it_is_named_and_that_is_asked_for() {
    let world = World::new();
    let pipe = world.source.join("pipe");
    make_node(&pipe, FileType::Fifo, 0);
    symlink(&pipe, world.beside("link")).unwrap();
    let within = read_special(&world, &world.source).unwrap().snapshot;
    assert_eq!(
        world
            .repository
            .browse()
            .unwrap()
            .lookup(&within, b"data/pipe")
            .unwrap()
            .kind,
        EntryKind::Fifo
    );
    assert!(world.listener.warnings.lock().unwrap().is_empty());

    for (name, path) in [("pipe", &pipe), ("link", &world.beside("link"))] {
        world
            .snapshot_with(|options| options.paths = vec![path.clone()])
            .unwrap();
        let warning = world.listener.warnings.lock().unwrap().pop().unwrap();
        assert!(
            warning.contains(name) && warning.contains("content is not stored"),
            "{warning}"
        );
        std::thread::scope(|scope| {
            scope.spawn(|| fs::write(&pipe, noise(1, 300_000)).unwrap());
            assert!(
                world.content_of(&read_special(&world, path).unwrap().snapshot, name)
                    == noise(1, 300_000)
            );
        });
    }
    std::thread::scope(|scope| {
        scope.spawn(|| fs::write(&pipe, "").unwrap());
        assert_eq!(
            read_special(&world, &pipe).unwrap_err().kind(),
            ErrorKind::Refused
        );
    });
}

#[test]
fn what_was_read_from_a_device_does_not_replace_it_or_its_link() {
    let world = World::new();
    let (pipe, link) = (world.beside("pipe"), world.beside("link"));
    make_node(&pipe, FileType::Fifo, 0);
    symlink("/dev/null", &link).unwrap();
    let of_link = read_special(&world, &link).unwrap().snapshot;
    let of_pipe = std::thread::scope(|scope| {
        scope.spawn(|| fs::write(&pipe, "content").unwrap());
        read_special(&world, &pipe).unwrap().snapshot
    });
    let mut options = RestoreOptions::new(RestoreTarget::InPlace);
    options.overwrite = true;
    for (snapshot, path) in [(of_link, link), (of_pipe, pipe)] {
        let kind = path.symlink_metadata().unwrap().file_type();
        let report = world.repository.restore(&snapshot, &options).unwrap();
        assert_eq!((report.files, report.failed), (0, 1));
        assert_eq!(path.symlink_metadata().unwrap().file_type(), kind);
    }
}

#[test]
fn a_descriptor_is_read_whatever_it_is_open_on() {
    let world = World::new();
    world.write("file", "content");
    let (pipe, mut writer) = io::pipe().unwrap();
    writer.write_all(b"content").unwrap();
    drop(writer);
    let file = File::open(world.source.join("file")).unwrap();
    for number in [pipe.as_raw_fd(), file.as_raw_fd()] {
        let snapshot = read_special(&world, format!("/dev/fd/{number}"))
            .unwrap()
            .snapshot;
        assert_eq!(world.content_of(&snapshot, &number.to_string()), b"content");
    }
}

#[test]
fn a_pipe_that_nobody_writes_to_does_not_keep_the_run_from_stopping() {
    let world = World::new();
    make_node(world.source.join("pipe"), FileType::Fifo, 0);
    let (mut is_reading, mut polls) = (false, 0);
    let repository = world.hooked(move |event| {
        is_reading |= matches!(event, Some(backup::Event::Stage("Reading")));
        polls += usize::from(is_reading && event.is_none());
        polls > 3
    });
    let mut options = SnapshotOptions::new([world.source.join("pipe")]);
    options.read_special = true;
    assert_eq!(
        repository.snapshot(options).unwrap_err().kind(),
        ErrorKind::Interrupted
    );
}

#[test]
fn a_disk_is_read_each_time_and_costs_what_has_changed() {
    if !root_or_skip("a loop device") || !programs_or_skip(&["losetup"]) {
        return;
    }
    struct Attached(String);
    impl Drop for Attached {
        fn drop(&mut self) {
            tool("losetup --detach", &self.0);
        }
    }
    let world = World::new();
    write(world.beside("image"), noise(1, 1 << 20));
    let attach = || {
        Command::new("/sbin/losetup")
            .args(["--find", "--show"])
            .arg(world.beside("image"))
            .output()
            .ok()
    };
    let Some(output) = attach().filter(|it| it.status.success()) else {
        return skip("a loop device", Remedy::AllowMounts);
    };
    let disk = Attached(String::from_utf8(output.stdout).unwrap().trim().to_owned());
    symlink(&disk.0, world.beside("volume")).unwrap();
    read_special(&world, world.beside("volume")).unwrap();
    let device = File::options().write(true).open(&disk.0).unwrap();
    (0..100).for_each(|place| device.write_all_at(b"edit", place * 10_000).unwrap());
    let report = read_special(&world, world.beside("volume")).unwrap();
    assert!(world.content_of(&report.snapshot, "volume") == fs::read(Path::new(&disk.0)).unwrap());
    assert!(
        report.savings.after_deltas * 10 < report.savings.after_deduplication,
        "{:?}",
        report.savings
    );
}
