use std::fs;
use std::os::unix::fs::MetadataExt;

use backup::{ImportOptions, RestoreOptions, RestoreTarget, Snapshot};

use super::handmade::Archive;
use super::samples::{self, SPARSE_SIZE};
use super::{export, import, run, tar};
use crate::support::skip::programs_or_skip;
use crate::support::{World, noise, tree};

fn archive_of(world: &World, flags: &str) -> Vec<u8> {
    run(tar(world.scratch.path())
        .args(flags.split(' '))
        .args(["-cf", "-", "data"]))
}

fn in_whole_seconds(mut tree: tree::Tree) -> tree::Tree {
    tree.values_mut().for_each(|facts| facts.modified.1 = 0);
    tree
}

/// Each path, and after a file's its content.
fn listed(world: &World, snapshot: &Snapshot) -> Vec<String> {
    let browser = world.repository.browse().unwrap();
    let (mut walk, mut lines) = (
        browser.walk(&browser.lookup(snapshot, b"").unwrap(), b""),
        Vec::new(),
    );
    while let Some(entry) = walk.next() {
        let content = browser
            .open(&entry.unwrap())
            .map(|file| std::io::read_to_string(file).unwrap());
        lines.push(
            format!(
                "{} {}",
                walk.path().escape_ascii(),
                content.unwrap_or_default()
            )
            .trim()
            .to_owned(),
        );
    }
    lines
}

#[test]
fn ustar_and_gnu_archives_come_back_as_they_were() {
    if !programs_or_skip(&["tar", "gzip"]) {
        return;
    }
    let world = World::new();
    samples::write_plain(&world);
    let snapshot = import(&world, &archive_of(&world, "--format=ustar"))
        .unwrap()
        .snapshot;
    world.assert_restores(&snapshot, &in_whole_seconds(tree::read(&world.source)));
    samples::write_long(&world);
    for flags in [
        "--format=gnu --sparse --label=Monday",
        "--format=oldgnu --sparse --incremental --gzip",
    ] {
        let snapshot = import(&world, &archive_of(&world, flags)).unwrap().snapshot;
        world.assert_restores(&snapshot, &in_whole_seconds(tree::read(&world.source)));
    }
    world.assert_sound();
}

#[test]
fn pax_archives_come_back_with_everything() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let world = World::new();
    samples::write_everything(&world);
    let (all, by_text) = (
        "--xattrs --xattrs-include=*",
        "--acls --xattrs --xattrs-exclude=system.*",
    );
    let mut archives = Vec::from([("0.0", all), ("0.1", by_text), ("1.0", all)].map(
        |(version, xattrs)| {
            archive_of(
                &world,
                &format!("--format=pax --sparse --sparse-version={version} {xattrs}"),
            )
        },
    ));
    archives
        .push(zstd::encode_all(&export(&world, &world.snapshot().snapshot, "")[..], 1).unwrap());
    for archive in archives {
        let snapshot = import(&world, &archive).unwrap().snapshot;
        assert!(snapshot.is_complete());
        world.assert_restores(&snapshot, &tree::read(&world.source));
        assert!(
            (export(&world, &snapshot, "").len() as u64) < SPARSE_SIZE / 10,
            "holes stay holes"
        );
    }
}

#[test]
fn holes_that_are_not_whole_blocks_can_be_exported_again() {
    if !programs_or_skip(&["tar"]) {
        return;
    }
    let world = World::new();
    let map = [
        "GNU.sparse.size=5000",
        "GNU.sparse.map=3,2,700,1,700000000000,0",
    ];
    assert!(
        import(
            &world,
            &Archive::default().pax(b'x', &map).file("f", "abc").end()
        )
        .is_err()
    );
    let map = ["GNU.sparse.size=5000", "GNU.sparse.map=3,2,700,1,3000,1"];
    let snapshot = import(
        &world,
        &Archive::default().pax(b'x', &map).file("f", "abcd").end(),
    )
    .unwrap()
    .snapshot;
    fs::write(world.source.join("a.tar"), export(&world, &snapshot, "f")).unwrap();
    run(tar(&world.source).args(["-xf", "a.tar"]));
    let mut expected = vec![0; 5000];
    [expected[3], expected[4], expected[700], expected[3000]] = *b"abcd";
    assert_eq!(fs::read(world.source.join("f")).unwrap(), expected);
}

#[test]
fn the_order_of_members_makes_no_difference() {
    let world = World::new();
    let members: [fn(Archive) -> Archive; 8] = [
        |archive| archive.file("a/b/c", "1"),
        |archive| archive.file("./a.b", "2"),
        |archive| archive.file("/a//d", "3"),
        |archive| archive.folder("a/"),
        |archive| archive.folder("./"),
        |archive| archive.hard_link("a/b/e", "a/d"),
        |archive| archive.hard_link("z", "./a/b/e"),
        |archive| archive.hard_link("y", "z"),
    ];
    for seed in 0..60 {
        let mut members = members;
        fastrand::Rng::with_seed(seed).shuffle(&mut members);
        let archive = members
            .iter()
            .fold(Archive::default(), |archive, add| add(archive))
            .end();
        let snapshot = import(&world, &archive).unwrap().snapshot;
        let expected = [
            "a", "a/b", "a/b/c 1", "a/b/e 3", "a/d 3", "a.b 2", "y 3", "z 3",
        ];
        assert_eq!(listed(&world, &snapshot), expected, "seed {seed}");
        let (target, _) = world.restore(&snapshot);
        assert_eq!(
            target.path().join("z").metadata().unwrap().nlink(),
            4,
            "seed {seed}"
        );
        assert_eq!(
            target.path().join("a").metadata().unwrap().mtime(),
            0,
            "its own member describes it"
        );
    }
}

#[test]
fn a_repeated_member_replaces_the_earlier_one_but_not_its_other_names() {
    let world = World::new();
    let archive = Archive::default()
        .file("a", "old")
        .hard_link("b", "a")
        .file("a", "new")
        .hard_link("a", "a");
    let archive = archive
        .symlink("c", "/")
        .folder("c")
        .file("c/d", "inside")
        .end();
    let snapshot = import(&world, &archive).unwrap().snapshot;
    assert!(snapshot.is_complete());
    assert_eq!(
        listed(&world, &snapshot),
        ["a new", "b old", "c", "c/d inside"]
    );
}

#[test]
fn no_member_reaches_outside() {
    let world = World::new();
    world.write("precious", "untouched");
    let (before, outside) = (tree::read(&world.source), world.source.to_str().unwrap());
    let archive = Archive::default()
        .file("../data/precious", "x")
        .file("a/../../data/new", "x")
        .symlink("door", outside)
        .file("door/precious", "x")
        .folder("door/deep/er")
        .file("early/precious", "x")
        .symlink("early", "../data")
        .hard_link("up", "../data/precious")
        .hard_link("absolute", &format!("{outside}/precious"))
        .hard_link("ring", "round")
        .hard_link("round", "ring")
        .pax(b'x', &["path=nul\0byte"])
        .file("-", "x")
        .file(".", "x")
        .file("kept", "fine");
    let snapshot = import(&world, &archive.end()).unwrap().snapshot;
    assert_eq!(listed(&world, &snapshot), ["door", "early", "kept fine"]);
    assert_eq!(
        (
            snapshot.totals.missing,
            world.listener.skipped.lock().unwrap().len()
        ),
        (11, 11)
    );
    assert!(
        snapshot
            .missing
            .iter()
            .any(|missing| missing.path.to_str() == Some("door/precious"))
    );
    world.restore(&snapshot);
    tree::assert_same(&tree::read(&world.source), &before);
}

#[test]
fn restoring_an_import_deletes_nothing_that_the_archive_passed_over() {
    let world = World::new();
    world.write("home/other/file", "not in the archive");
    let mut options = ImportOptions::new("me");
    options.root = world.source.clone();
    let archive = Archive::default()
        .folder("home")
        .folder("home/me")
        .file("home/me/file", "mine")
        .end();
    let snapshot = world
        .repository
        .import(std::io::Cursor::new(archive), &options)
        .unwrap()
        .snapshot;
    assert_eq!(snapshot.paths, [world.source.join("home/me")]);
    let mut options = RestoreOptions::new(RestoreTarget::InPlace);
    options.delete = true;
    world.repository.restore(&snapshot, &options).unwrap();
    assert!(
        ["home/other/file", "home/me/file"]
            .iter()
            .all(|path| world.source.join(path).exists())
    );
}

#[test]
fn other_programs_records_are_understood() {
    let world = World::new();
    let archive = Archive::default()
        .pax(b'g', &["comment=1234", "uname=everyone", "mtime=5.5"])
        .pax(b'x', &["LIBARCHIVE.xattr.user.a%20b=AP8", "RHT.security.selinux=label", "uname="])
        .file("a", "")
        .pax(b'x', &["SCHILY.acl.access=user::rw-,group::r--,other::---,mask::rw-,user:nobody-here:r--:77"])
        .file("b", "")
        .pax(b'x', &["SCHILY.acl.access=user::rw-,user:nobody-here:r--,group::r--,mask::rw-,other::---"])
        .file("c", "");
    let snapshot = import(&world, &archive.end()).unwrap().snapshot;
    let browser = world.repository.browse().unwrap();
    let [a, b, c] = [b"a", b"b", b"c"].map(|name| browser.lookup(&snapshot, name).unwrap());
    assert_eq!(
        (&*a.user, &*b.user, b.modified.nanoseconds),
        ("", "everyone", 500_000_000)
    );
    let expected = [
        (b"security.selinux".to_vec(), b"label\0".to_vec()),
        (b"user.a b".to_vec(), vec![0, 255]),
    ];
    assert_eq!(a.xattrs, expected);
    assert_eq!(b.xattrs[0].1[12..20], [2, 0, 4, 0, 77, 0, 0, 0]);
    assert_eq!(
        (c.xattrs[0].1.len(), snapshot.totals.missing),
        (4 + 4 * 8, 1)
    );
}

#[test]
fn a_new_version_costs_the_bytes_that_changed() {
    let world = World::new();
    let sizes = (0..100).map(|_| 3000).chain([600_000]);
    let mut files: Vec<_> = (0..)
        .zip(sizes)
        .map(|(seed, size)| noise(seed, size))
        .collect();
    files
        .iter()
        .enumerate()
        .for_each(|(number, file)| world.write(number.to_string(), file));
    let first = world
        .snapshot_with(|options| options.name = Some("archive".into()))
        .unwrap();
    let mut parent = first.snapshot.id;
    // From the root, then from another folder, then under another name.
    for (version, top) in [world.source.to_str().unwrap(), "data", "data-2", "data-3"]
        .into_iter()
        .enumerate()
    {
        files.iter_mut().for_each(|file| {
            file.iter_mut()
                .skip(version)
                .step_by(1000)
                .for_each(|byte| *byte ^= 1)
        });
        let add = |archive: Archive, (number, file)| archive.file(&format!("{top}/{number}"), file);
        let archive = files
            .iter()
            .enumerate()
            .rev()
            .fold(Archive::default(), add)
            .end();
        let report = import(&world, &archive).unwrap();
        assert_eq!(report.parent, Some(parent));
        assert!(
            report.savings.stored() < first.savings.stored() / 4,
            "{top}: {:?}",
            report.savings
        );
        assert_eq!(report.changed_files, if version == 1 { 0 } else { 101 });
        let again = import(&world, &archive).unwrap();
        assert_eq!(
            (again.unchanged_files, again.savings.after_deduplication),
            (101, 0)
        );
        parent = again.snapshot.id;
    }
    world.assert_sound();
}

#[test]
fn a_tree_too_deep_for_tar_makes_the_round_trip() {
    let world = World::new();
    let path = format!("{}leaf", "deep/".repeat(1000));
    let archive = Archive::default()
        .member(b'L', "long", &path)
        .file("-", "bottom")
        .end();
    let first = import(&world, &archive).unwrap().snapshot;
    let second = import(&world, &export(&world, &first, ""))
        .unwrap()
        .snapshot;
    assert_eq!(
        listed(&world, &second).pop().unwrap(),
        format!("{path} bottom")
    );
}
