use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use backup::ErrorKind;
use tempfile::TempDir;

use super::handmade::Archive;
use super::samples::{self, SPARSE_SIZE};
use super::{export, import, run, tar};
use crate::support::skip::programs_or_skip;
use crate::support::{World, noise, tree};

fn unpack(archive: &[u8], flags: &[&str]) -> TempDir {
    let target = TempDir::new().unwrap();
    fs::write(target.path().join("a.tar"), archive).unwrap();
    run(tar(target.path()).args(["-xpf", "a.tar"]).args(flags));
    fs::remove_file(target.path().join("a.tar")).unwrap();
    target
}

fn tar_accepts(archive: &[u8]) -> bool {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("a.tar"), archive).unwrap();
    tar(folder.path())
        .args(["-xf", "a.tar"])
        .output()
        .unwrap()
        .status
        .success()
}

#[test]
fn gnu_tar_unpacks_everything_intact() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let world = World::new();
    samples::write_everything(&world);
    let archive = export(&world, &world.snapshot().snapshot, "");
    assert!((archive.len() as u64) < SPARSE_SIZE / 10 && archive.len().is_multiple_of(10_240));
    let by_text = [
        "--acls",
        "--xattrs",
        "--xattrs-include=user.*",
        "--xattrs-include=security.*",
    ];
    for flags in [&["--xattrs", "--xattrs-include=*"][..], &by_text] {
        let target = unpack(&archive, flags);
        let data = target.path().join("data");
        tree::assert_same(&tree::read(&data), &tree::read(&world.source));
        let sparse = data
            .join(OsStr::from_bytes(b"sparse \xfd"))
            .metadata()
            .unwrap();
        assert!(sparse.blocks() * 512 < SPARSE_SIZE / 10);
    }
}

#[test]
fn a_part_is_exported_under_its_own_name() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let world = World::new();
    samples::write_plain(&world);
    let snapshot = world.snapshot().snapshot;
    for (path, unpacked) in [
        ("data/folder", "folder/large"),
        ("data/second name", "second name"),
    ] {
        let target = unpack(&export(&world, &snapshot, path), &[]);
        assert_eq!(fs::read_dir(target.path()).unwrap().count(), 1);
        assert_eq!(
            fs::read(target.path().join(unpacked)).unwrap(),
            noise(2, 300_000)
        );
    }
}

#[test]
fn files_whose_sizes_add_up_to_more_than_64_bits_are_exported() {
    let (world, size) = (World::new(), format!("GNU.sparse.size={}", i64::MAX));
    let add = |archive: Archive, name| {
        archive
            .pax(b'x', &[&size, "GNU.sparse.map=0,4"])
            .file(name, "data")
    };
    let archive = ["a", "b", "c"]
        .into_iter()
        .fold(Archive::default(), add)
        .hard_link("d", "a")
        .end();
    let exported = export(&world, &import(&world, &archive).unwrap().snapshot, "");
    let totals = import(&world, &exported).unwrap().snapshot.totals;
    assert_eq!((totals.files, totals.bytes), (4, u64::MAX));
}

#[test]
fn a_huge_sparse_file_makes_a_small_archive() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let world = World::new();
    samples::write_sparse(&world.source.join("image"), 100 << 30, [0, 50 << 30]);
    let archive = export(&world, &world.snapshot().snapshot, "data/image");
    assert!(archive.len() < 50_000);
    assert_eq!(
        unpack(&archive, &[])
            .path()
            .join("image")
            .metadata()
            .unwrap()
            .len(),
        100 << 30
    );
}

#[test]
fn damage_never_leaves_an_archive_that_passes_for_whole() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    // Small files make the archive fail between members, and a large one within a member.
    for (files, size) in [(2500, 1000), (1, 5 << 20)] {
        let world = World::new();
        (0..files).for_each(|number| world.write(format!("{number}"), noise(number, size)));
        let snapshot = world.snapshot().snapshot;
        let packs = samples::packs(&world);
        let (mut failures, mut longest) = (0, 0);
        for name in packs.iter().step_by(packs.len() / 8) {
            samples::damage(&world, name);
            let (browser, mut archive) = (world.reopen().browse().unwrap(), Vec::new());
            let exported = browser.export(&browser.lookup(&snapshot, b"").unwrap(), &mut archive);
            // The bit may lie in a trailer, which the index stands in for.
            if let Err(error) = exported {
                assert_eq!(error.kind(), ErrorKind::Damaged, "{error}");
                assert!(!tar_accepts(&archive), "{} bytes pass", archive.len());
                (failures, longest) = (failures + 1, longest.max(archive.len()));
            }
            samples::damage(&world, name);
        }
        assert!(
            failures > 0 && longest > 1 << 20,
            "{failures} failures, the latest at {longest}"
        );
    }
}

#[test]
fn a_full_disk_is_an_error() {
    let world = World::new();
    world.write("file", noise(0, 10_000));
    let (snapshot, browser) = (
        world.snapshot().snapshot,
        world.repository.browse().unwrap(),
    );
    let error = browser
        .export(&browser.lookup(&snapshot, b"").unwrap(), &mut [0; 5000][..])
        .unwrap_err();
    assert!(
        error.to_string().starts_with("cannot write the archive"),
        "{error}"
    );
}
