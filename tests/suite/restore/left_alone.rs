//! `--delete` leaves alone what the snapshot left out, which is in no backup.

use std::fs;
use std::os::unix::net::UnixListener;

use backup::{RestoreTarget, Snapshot};

use super::{in_place, mirror};
use crate::cli::sandbox::Sandbox;
use crate::files::rig::{Reopen, chmod, paths_in, patterns, write};
use crate::files::users::{Mount, as_ordinary_user, with_own_mounts};
use crate::support::{World, noise};

const CACHE_TAG: &str = "Signature: 8a477f597d28d172789f06886806bc55";
const LEFT_OUT: [&str; 10] = [
    "a.log",
    "by/path",
    "cache/blob",
    "deep/er/.env",
    "hidden/.backupignore",
    "hidden/secret",
    "large",
    "repo/object.o",
    "target/debug/program",
    "videos/sub/film",
];

/// Takes a snapshot that leaves something out in each way that there is.
fn excluding(world: &World) -> Snapshot {
    LEFT_OUT
        .iter()
        .for_each(|path| world.write(path, "in no backup"));
    for (path, content) in [
        (".backupignore", ".env\n"),
        ("hidden/.backupignore", "*\n"),
        ("repo/.gitignore", "*.o\n"),
        ("cache/CACHEDIR.TAG", CACHE_TAG),
        ("videos/.nobackup", ""),
        ("by/kept", "x"),
    ] {
        world.write(path, content);
    }
    world.write("large", noise(1, 2000));
    let taken = world.snapshot_with(|options| {
        let exclusions = &mut options.exclusions;
        (exclusions.patterns, exclusions.if_present) =
            (patterns("*.log /by/path target/"), patterns(".nobackup"));
        (
            exclusions.caches,
            exclusions.gitignore,
            exclusions.larger_than,
        ) = (true, true, Some(1000));
    });
    taken.unwrap().snapshot
}

#[track_caller]
fn assert_exist(world: &World, paths: &[&str], expected: bool) {
    for path in paths {
        assert_eq!(
            world.source.join(path).symlink_metadata().is_ok(),
            expected,
            "{path}"
        );
    }
}

#[test]
fn each_kind_of_exclusion_protects_until_that_is_waived() {
    let world = World::new();
    let snapshot = excluding(&world);
    let in_new_folders = [
        "new/b.log",
        "new/.env",
        "new/marked/.nobackup",
        "new/marked/file",
        "new/own/.backupignore",
        "new/own/sub/mine",
        "new/repository/packs/00/pack",
        "new/repository/snapshots/record",
        "new/repository/spare/config",
    ];
    let extra = [
        "by/extra",
        "extra",
        "idle/.backupignore",
        "new/extra",
        "new/own/extra",
    ];
    in_new_folders
        .iter()
        .chain(&extra)
        .for_each(|path| world.write(path, "mine\n"));
    let _socket = UnixListener::bind(world.source.join("socket")).unwrap();
    for _ in 0..2 {
        let restored = world.try_restore(&snapshot, in_place).unwrap();
        assert_eq!(
            (restored.paths("failed"), &restored.warnings),
            (vec![], &vec![])
        );
        assert_exist(
            &world,
            &[&LEFT_OUT[..], &in_new_folders, &["socket"]].concat(),
            true,
        );
        assert_exist(&world, &[&extra[..], &["idle"]].concat(), false);
    }
    let waived = world.try_restore(&snapshot, |options| {
        in_place(options);
        options.delete_excluded = true;
    });
    assert_eq!(waived.unwrap().report.left_alone, 0);
    assert_exist(&world, &[&LEFT_OUT[..], &["new", "socket"]].concat(), false);
}

#[test]
fn markers_and_ignore_files_count_both_as_stored_and_as_on_disk() {
    let world = World::new();
    world.write("later/stored", "x");
    world.write("ignored/stored", "x");
    let snapshot = excluding(&world);
    for gone in ["videos/.nobackup", "cache/CACHEDIR.TAG", "repo/.gitignore"] {
        fs::remove_file(world.source.join(gone)).unwrap();
    }
    // The restore replaces this before it deletes anything.
    world.write(".backupignore", "*.key\nignored/\n");
    let since = ["deep/id.key", "ignored/new", "later/.nobackup", "later/new"];
    since.iter().for_each(|path| world.write(path, "x"));
    assert_eq!(
        world
            .rehearse_and_restore(&snapshot, in_place)
            .report
            .deleted,
        0
    );
    assert_exist(&world, &[&LEFT_OUT[..], &since].concat(), true);
}

#[test]
fn the_rules_of_folders_above_a_restored_part_count_in_any_target() {
    let world = World::new();
    let snapshot = excluding(&world);
    ["er/.env", "er/a.log", "er/extra"]
        .iter()
        .for_each(|path| write(world.beside("out").join(path), "x"));
    world.rehearse_and_restore(&snapshot, |options| {
        mirror(options);
        options.path = "data/deep/er".into();
    });
    assert_eq!(paths_in(world.beside("out/er")), [".env", "a.log"]);
}

#[test]
fn a_folder_that_holds_something_left_out_does_not_make_way_for_a_file() {
    let world = World::new();
    world.write("name", "x");
    let snapshot = excluding(&world);
    fs::remove_file(world.source.join("name")).unwrap();
    ["name/.env", "name/other"]
        .iter()
        .for_each(|path| world.write(path, "x"));
    let restored = world.rehearse_and_restore(&snapshot, |options| {
        (options.target, options.overwrite) = (RestoreTarget::InPlace, true);
    });
    assert_eq!(restored.paths("failed"), ["data/name"]);
    assert_exist(&world, &["name/.env", "name/other"], true);
}

#[test]
fn an_ignore_file_that_cannot_be_read_leaves_all_of_its_folder_alone() {
    as_ordinary_user(|| {
        let world = World::new();
        let _reopen = Reopen(world.beside(""));
        let snapshot = excluding(&world);
        chmod(world.source.join("hidden/.backupignore"), 0);
        let restored = world.try_restore(&snapshot, in_place).unwrap();
        assert!(
            restored.warnings[0].ends_with("cannot read .backupignore: Permission denied"),
            "{restored:?}"
        );
        assert_exist(&world, &LEFT_OUT, true);
    });
}

#[test]
fn a_disk_mounted_since_is_left_alone_if_the_snapshot_kept_to_one_file_system() {
    with_own_mounts(|| {
        let world = World::new();
        world.write("disk/stored", "x");
        let taken = world.snapshot_with(|options| options.exclusions.one_file_system = true);
        let _disk = Mount::memory(&world.source.join("disk"));
        ["disk/precious", "extra"]
            .iter()
            .for_each(|path| world.write(path, "x"));
        let restored = world.rehearse_and_restore(&taken.unwrap().snapshot, in_place);
        assert_eq!(
            (restored.paths("deleted"), restored.paths("left-alone")),
            (vec!["data/extra"], vec!["data/disk/precious"])
        );
    });
}

#[test]
fn a_disk_that_is_mounted_where_the_snapshot_found_none_is_left_alone() {
    with_own_mounts(|| {
        let world = World::new();
        let _stored = Mount::memory(&world.source.join("stored"));
        ["bound/a", "disk/a", "stored/a"]
            .iter()
            .for_each(|path| world.write(path, "x"));
        let snapshot = world.snapshot().snapshot;
        let elsewhere = world.beside("elsewhere");
        fs::create_dir(&elsewhere).unwrap();
        let bound = Mount::new(
            &["--bind", elsewhere.to_str().unwrap()],
            &world.source.join("bound"),
        );
        let disk = Mount::memory(&world.source.join("disk"));
        ["bound/precious", "disk/precious", "stored/extra"]
            .iter()
            .for_each(|path| world.write(path, "x"));
        let restored = world.rehearse_and_restore(&snapshot, in_place);
        assert_eq!(restored.paths("deleted"), ["data/stored/extra"]);
        assert_exist(&world, &["bound/precious", "disk/precious"], true);

        drop((bound, disk));
        let _over_the_source = Mount::memory(&world.source);
        world.write("precious", "x");
        assert_eq!(
            world
                .try_restore(&snapshot, in_place)
                .unwrap()
                .paths("left-alone"),
            ["data/precious"]
        );
    });
}

#[test]
fn of_a_snapshot_without_a_record_of_its_exclusions_what_can_be_known_is_left_alone() {
    let world = World::new();
    let mut record = serde_json::to_value(excluding(&world)).unwrap();
    record
        .as_object_mut()
        .unwrap()
        .remove("exclusions")
        .unwrap();
    let snapshot: Snapshot = serde_json::from_value(record).unwrap();

    // Elsewhere, only ignore files and markers can tell.
    LEFT_OUT
        .iter()
        .for_each(|path| write(world.beside("out/data").join(path), "*"));
    let restored = world.rehearse_and_restore(&snapshot, mirror);
    let deleted = restored.paths("deleted").join(" ").replace("out/data/", "");
    assert_eq!(
        deleted,
        "a.log by/path large target target/debug target/debug/program"
    );
    assert!(
        restored.warnings[0].contains("does not record its exclusions"),
        "{restored:?}"
    );

    // In place, so can the age of a file. The clock of a file system moves in steps.
    std::thread::sleep(std::time::Duration::from_millis(20));
    world.write("extra", "x");
    assert_eq!(
        world
            .rehearse_and_restore(&snapshot, in_place)
            .paths("deleted"),
        ["data/extra"]
    );
    assert_exist(&world, &LEFT_OUT, true);
}

#[test]
fn a_folder_older_than_an_import_still_makes_way_for_a_file() {
    let home = Sandbox::new();
    home.ok("snapshot data");
    home.ok("export latest -o data.tar");
    fs::remove_file(home.path("data/a.txt")).unwrap();
    home.write("data/a.txt/inner", "x");
    home.ok(&format!(
        "import data.tar --name tar --root {}",
        home.path("").display()
    ));
    home.ok("restore latest --name tar --in-place --overwrite");
    assert_eq!(home.read("data/a.txt"), "alpha\n");
}

#[test]
fn the_program_says_what_it_left_alone_and_how_to_delete_that() {
    let home = Sandbox::new();
    home.write("data/a.log", "x");
    home.ok("snapshot data --exclude *.log");
    home.ok("restore latest --in-place --delete")
        .prints("1 left alone")
        .prints("--delete-excluded");
    assert_eq!(
        home.ok("restore latest --in-place --delete --json")
            .summary()["left_alone"],
        1
    );
    home.fails(2, "restore latest --in-place --delete-excluded");
    home.ok("restore latest --in-place --delete --delete-excluded")
        .prints("1 deleted");
}
