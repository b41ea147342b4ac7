//! Snapshots seen through a real mount.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use backup::storage::{Listed, MemoryStorage, Reach, Storage};
use backup::{ImportOptions, Mount, MountOptions, Repository};
use jiff::tz::TimeZone;
use rustix::fs::SeekFrom;
use rustix::process::{Pid, Signal, kill_process};

use crate::archive::handmade::Archive;
use crate::archive::{run, samples};
use crate::cli::sandbox::Sandbox;
use crate::support::skip::{Remedy, programs_or_skip, root_or_skip, skip};
use crate::support::{World, noise, small_settings, tree};

fn fuse_works() -> bool {
    let opened = File::options().read(true).write(true).open("/dev/fuse");
    if let Err(cause) = opened {
        skip(&format!("/dev/fuse ({cause})"), Remedy::AllowMounts);
        return false;
    }
    programs_or_skip(&["fusermount3"])
}

fn mount_with(
    world: &World,
    repository: &Repository,
    options: &MountOptions,
) -> Option<(Mount, PathBuf)> {
    let folder = world.scratch.path().join("mount");
    fs::create_dir_all(&folder).unwrap();
    fuse_works().then(|| (repository.mount(&folder, options).unwrap(), folder))
}

fn mount(world: &World) -> Option<(Mount, PathBuf)> {
    mount_with(world, &world.reopen(), &MountOptions::new(TimeZone::UTC))
}

fn names(folder: impl AsRef<Path>) -> Vec<String> {
    fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect()
}

#[track_caller]
fn eventually(mut holds: impl FnMut() -> bool) {
    assert!((0..600).any(|_| holds() || (std::thread::sleep(Duration::from_millis(50)), false).1));
}

#[test]
fn everything_shows_as_it_was_and_nothing_can_be_changed() {
    let world = World::new();
    samples::write_everything(&world);
    let id = world.snapshot().snapshot.id;
    let Some((_mount, top)) = mount(&world) else {
        return;
    };
    for snapshot in ["latest".to_owned(), format!("ids/{id}")] {
        tree::assert_same(
            &tree::read(&top.join(snapshot).join("data")),
            &tree::read(&world.source),
        );
    }
    let data = top.join("latest/data");
    assert_eq!(data.join("second name").metadata().unwrap().nlink(), 2);
    assert!(
        data.read_dir()
            .unwrap()
            .flatten()
            .all(|entry| entry.ino() == entry.metadata().unwrap().ino())
    );
    assert_eq!(
        fs::write(data.join("empty"), "x").unwrap_err().kind(),
        ErrorKind::ReadOnlyFilesystem
    );
    assert_eq!(
        data.join("absent").metadata().unwrap_err().kind(),
        ErrorKind::NotFound
    );
}

#[test]
fn snapshots_come_and_go_by_id_and_by_series_and_date() {
    let world = World::new();
    let take = |name: &str, time: &str| {
        world.write("which", format!("{name} {time}"));
        let taken = world.snapshot_with(|options| {
            (options.host, options.name) = (Some("..".into()), Some(name.into()));
            options.time = time.parse().ok();
        });
        taken.unwrap().snapshot.id
    };
    let Some((_mount, top)) = mount(&world) else {
        return;
    };
    assert_eq!(names(&top), ["ids", "series"]);
    let first = take("/a/b", "2020-01-02T03:04:05Z");
    let twin = take("/a/b", "2020-01-02T03:04:05.5Z");
    take("a_b", "2021-01-01T00:00:00Z");
    eventually(|| names(top.join("ids")).len() == 3);
    let which =
        |path: &str| fs::read_to_string(top.join(path).join("data/which")).unwrap_or_default();
    eventually(|| which("latest") == "a_b 2021-01-01T00:00:00Z");
    assert_eq!(names(top.join("series/_..")).len(), 2);
    let dates = [
        "2020-01-02_03-04-05",
        &format!("2020-01-02_03-04-05~{}", twin.short()),
        "latest",
    ];
    assert_eq!(names(top.join("series/_../a_b")), dates);
    assert_eq!(
        which("series/_../a_b/latest"),
        "/a/b 2020-01-02T03:04:05.5Z"
    );
    assert_eq!(
        which(&format!("ids/{}", first.short())),
        "/a/b 2020-01-02T03:04:05Z"
    );

    take("/a/b", "2022-01-01T00:00:00Z");
    world
        .prune_with(|options| options.retention.last = Some(1))
        .unwrap();
    eventually(|| {
        which("latest") == "/a/b 2022-01-01T00:00:00Z"
            && !top.join("ids").join(first.short()).exists()
    });
}

/// Counts the bytes that are read.
#[derive(Default)]
struct Metered(MemoryStorage, AtomicU64);

impl Storage for Metered {
    fn location(&self) -> String {
        self.0.location()
    }
    fn list(&self, folder: &str) -> backup::Result<Vec<Listed>> {
        self.0.list(folder)
    }
    fn read(&self, name: &str, offset: u64, length: usize) -> backup::Result<Vec<u8>> {
        self.1.fetch_add(length as u64, Ordering::Relaxed);
        self.0.read(name, offset, length)
    }
    fn write(&self, name: &str, bytes: &[u8]) -> backup::Result<()> {
        self.0.write(name, bytes)
    }
    fn remove(&self, name: &str) -> backup::Result<()> {
        self.0.remove(name)
    }
    fn sync(&self, folder: &str, reach: Reach) -> backup::Result<()> {
        self.0.sync(folder, reach)
    }
}

#[test]
fn a_random_read_fetches_little_and_holes_can_be_skipped() {
    let storage = Arc::new(Metered::default());
    let world = World::with(&small_settings(), |_, _| storage.clone());
    let (content, start) = (noise(1, 16 << 20), 50 << 30);
    samples::write_sparse(&world.source.join("image"), 100 << 30, []);
    File::options()
        .write(true)
        .open(world.source.join("image"))
        .unwrap()
        .write_all_at(&content, start)
        .unwrap();
    world.snapshot();
    let Some((_mount, top)) = mount(&world) else {
        return;
    };
    let file = File::open(top.join("latest/data/image")).unwrap();
    let (before, mut buffer) = (storage.1.load(Ordering::Relaxed), [0; 5000]);
    for offset in [15_000_001, 77, 8_388_000, 4_000_000] {
        file.read_exact_at(&mut buffer, start + offset as u64)
            .unwrap();
        assert_eq!(buffer, content[offset..][..5000]);
    }
    assert!(storage.1.load(Ordering::Relaxed) - before < 1 << 20);
    assert_eq!(file.read_at(&mut buffer, (100 << 30) - 10).unwrap(), 10);
    assert!(file.metadata().unwrap().blocks() * 512 < 100 << 30);
    let seek = |from| rustix::fs::seek(&file, from).ok();
    let end = start + content.len() as u64;
    let found = [
        SeekFrom::Data(0),
        SeekFrom::Hole(start + 5),
        SeekFrom::Hole(7),
        SeekFrom::Data(end),
    ]
    .map(seek);
    assert_eq!(found, [Some(start), Some(end), Some(7), None]);
}

#[test]
fn a_large_folder_lists_each_name_once() {
    let world = World::new();
    let expected: Vec<_> = (0..20_000)
        .map(|number| format!("{number:05}{}", "x".repeat(number % 50)))
        .collect();
    let archive = expected
        .iter()
        .fold(Archive::default(), |archive, name| archive.file(name, ""))
        .end();
    world
        .repository
        .import(std::io::Cursor::new(archive), &ImportOptions::new("many"))
        .unwrap();
    let Some((_mount, top)) = mount(&world) else {
        return;
    };
    assert!(names(top.join("latest")) == expected);
    assert!(
        expected
            .iter()
            .step_by(37)
            .all(|name| top.join("latest").join(name).is_file())
    );
    assert!(!top.join("latest/10000y").exists());
}

#[test]
fn damage_gives_eio_and_the_rest_stays_readable() {
    let world = World::new();
    let content = noise(1, 2 << 20);
    world.write("file", &content);
    (0..3000).for_each(|number| world.write(format!("many/{number}"), ""));
    world.snapshot();
    let packs = samples::packs(&world);
    samples::damage(&world, &packs[0]);
    let Some((mounted, top)) = mount(&world) else {
        return;
    };
    assert_eq!(
        fs::read(top.join("latest/data/file"))
            .unwrap_err()
            .raw_os_error(),
        Some(libc::EIO)
    );
    let (file, mut page) = (File::open(top.join("latest/data/file")).unwrap(), [0; 4096]);
    let read = |(number, expected): &(u64, &[u8])| {
        file.read_exact_at(&mut page, number * 4096)
            .inspect(|()| assert_eq!(page, *expected))
            .is_ok()
    };
    assert!((400..512).contains(&(0..).zip(content.chunks(4096)).filter(read).count()));
    assert!(
        world
            .listener
            .warnings
            .lock()
            .unwrap()
            .iter()
            .any(|text| text.contains("cannot read 'file'"))
    );
    drop((file, mounted));

    // A listing never ends early without an error, whichever pack is lost.
    let mut failures = 0;
    for name in packs.iter().rev().take(4) {
        samples::damage(&world, name);
        let (_mount, top) = mount(&world).unwrap();
        match fs::read_dir(top.join("latest/data/many"))
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
        {
            Ok(entries) => assert_eq!(entries.len(), 3000),
            Err(cause) => failures += usize::from(cause.raw_os_error() == Some(libc::EIO)),
        }
    }
    assert!(failures > 0);
}

#[test]
fn other_users_get_in_only_when_allowed_and_as_far_as_modes_and_acls_say() {
    if !root_or_skip("acting as another user") || !programs_or_skip(&["setfacl"]) {
        return;
    }
    let world = World::new();
    ["open", "shut", "granted"]
        .iter()
        .for_each(|name| world.write(name, ""));
    let script =
        "chmod 755 . ..; chmod 644 open; chmod 600 shut granted; setfacl -m u:4321:r granted";
    run(Command::new("sh")
        .args(["-ec", script])
        .current_dir(&world.source));
    world.snapshot();
    for (allow_other, expected) in [(false, [false; 3]), (true, [true, false, true])] {
        let mut options = MountOptions::new(TimeZone::UTC);
        options.allow_other = allow_other;
        let Some((_mount, top)) = mount_with(&world, &world.repository, &options) else {
            return;
        };
        let can_read = |name| {
            let mut cat = Command::new("cat");
            cat.arg(top.join("latest/data").join(name))
                .uid(4321)
                .gid(4321)
                .output()
                .unwrap()
                .status
                .success()
        };
        assert_eq!(["open", "shut", "granted"].map(can_read), expected);
    }
}

fn start(home: &Sandbox) -> Child {
    let mut child = home
        .command("mount old --json")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let line = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .next()
        .unwrap()
        .unwrap();
    assert!(line.contains(r#""type":"mounted""#), "{line}");
    child
}

#[test]
fn a_signal_unmounts_even_while_a_file_is_open() {
    let home = Sandbox::new();
    home.snapshot("data");
    fs::create_dir(home.path("old")).unwrap();
    for signal in [Signal::INT, Signal::TERM, Signal::HUP]
        .into_iter()
        .filter(|_| fuse_works())
    {
        let mut child = start(&home);
        let _open = File::open(home.path("old/latest/data/a.txt")).unwrap();
        kill_process(Pid::from_child(&child), signal).unwrap();
        // A hang-up that this test was started to ignore is ignored by the mount too.
        std::thread::sleep(Duration::from_millis(if signal == Signal::HUP {
            500
        } else {
            0
        }));
        if signal == Signal::HUP && child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
        }
        assert_eq!(child.wait().unwrap().code(), Some(130));
        assert!(names(home.path("old")).is_empty());
    }
}

#[test]
fn the_command_ends_when_it_is_unmounted_and_refuses_a_wrong_folder() {
    let home = Sandbox::new();
    home.snapshot("data");
    home.fails(1, "mount data").says("not empty");
    home.fails(1, "mount old")
        .says("an empty folder that exists");
    home.fails(1, "mount .local/share/backup/repo/packs")
        .says("inside the repository");
    fs::create_dir(home.path("old")).unwrap();
    if fuse_works() {
        let mut child = start(&home);
        run(Command::new("fusermount3").arg("-uz").arg(home.path("old")));
        assert_eq!(child.wait().unwrap().code(), Some(0));
    }
}

#[test]
fn latest_leads_past_a_snapshot_from_the_future() {
    let world = World::new();
    for (content, time) in [
        ("stale", "2099-01-01T00:00:00Z"),
        ("fresh", "2020-01-01T00:00:00Z"),
    ] {
        world.write("which", content);
        let taken = world.snapshot_with(|options| {
            (options.host, options.name) = (Some("desk".into()), Some("docs".into()));
            options.time = time.parse().ok();
        });
        taken.unwrap();
    }
    world.listener.warnings.lock().unwrap().clear();
    let Some((_mount, top)) = mount(&world) else {
        return;
    };
    for link in ["latest", "series/desk/docs/latest"] {
        assert_eq!(
            fs::read_to_string(top.join(link).join("data/which")).unwrap(),
            "fresh"
        );
    }
    assert!(world.listener.warnings.lock().unwrap()[0].contains("dated in the future"));
}
