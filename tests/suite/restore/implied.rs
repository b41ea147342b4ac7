//! Folders that a snapshot has only because something lies below them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use backup::SnapshotOptions;

use super::{in_place, script};
use crate::cli::sandbox::Sandbox;
use crate::files::rig::{chmod, set_times, write};
use crate::files::users::is_root;
use crate::support::World;
use crate::support::skip::programs_or_skip;

fn facts(folder: impl AsRef<Path>) -> (u32, u32, i64) {
    let status = folder.as_ref().metadata().unwrap();
    (status.mode() & 0o7777, status.uid(), status.mtime())
}

/// Gives a folder a mode, an owner and a time that no snapshot would guess.
fn distinguish(folder: impl AsRef<Path>) {
    std::os::unix::fs::chown(&folder, is_root().then_some(4321), None).unwrap();
    chmod(&folder, 0o2710);
    set_times(&folder, 1000, 0);
}

#[test]
fn folders_that_an_archive_only_implied_are_left_as_they_are() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let home = Sandbox::new();
    home.write("data/named/c.txt", "gamma");
    chmod(home.path("data/named"), 0o750);
    assert!(script(
        r#"cd "$1"; tar cf a.tar data/a.txt data/named data/sub/b.txt"#,
        &[&home.path("")]
    ));
    home.ok(&format!(
        "import a.tar --name tar --root {}",
        home.path("").display()
    ));
    ["data/a.txt", "data/sub/b.txt"]
        .iter()
        .for_each(|name| home.write(name, "changed"));
    ["data", "data/sub", "data/named"]
        .iter()
        .for_each(|folder| distinguish(home.path(folder)));
    let before = facts(home.path("data"));
    home.ok("restore latest --in-place --overwrite");
    assert_eq!(home.read("data/sub/b.txt"), "beta\n");
    assert_eq!(
        [facts(home.path("data")), facts(home.path("data/sub"))],
        [before; 2]
    );
    assert_eq!(facts(home.path("data/named")).0, 0o750);
}

#[test]
fn folders_on_the_way_to_the_sources_are_left_as_they_are() {
    let world = World::new();
    let sources = ["file", "way/file"].map(|path| world.source.join(path));
    sources.iter().for_each(|source| write(source, "x"));
    let snapshot = world
        .repository
        .snapshot(SnapshotOptions::new(&sources))
        .unwrap()
        .snapshot;
    sources
        .iter()
        .for_each(|source| fs::remove_file(source).unwrap());
    let folders = [world.source.clone(), world.source.join("way")];
    folders.iter().for_each(distinguish);
    let before = folders.each_ref().map(facts);
    assert_eq!(
        world.rehearse_and_restore(&snapshot, in_place).report.files,
        2
    );
    assert_eq!(folders.each_ref().map(facts), before);
}

#[test]
fn so_are_those_among_more_sources_than_a_record_names() {
    let world = World::new();
    let sources = Vec::from_iter(
        (0..1001).map(|number| world.source.join(format!("way/{}/{number}", number % 2))),
    );
    sources.iter().for_each(|source| write(source, ""));
    let snapshot = world
        .repository
        .snapshot(SnapshotOptions::new(&sources))
        .unwrap()
        .snapshot;
    let mut record = serde_json::to_value(&snapshot).unwrap();
    record
        .as_object_mut()
        .unwrap()
        .remove("exclusions")
        .unwrap();
    let folder = world.source.join("way/1");
    distinguish(&folder);
    let before = facts(&folder);
    for snapshot in [snapshot, serde_json::from_value(record).unwrap()] {
        assert_eq!(
            world
                .try_restore(&snapshot, in_place)
                .unwrap()
                .report
                .failed,
            0
        );
        assert_eq!(facts(&folder), before);
    }
}
