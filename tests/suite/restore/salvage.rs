//! Getting all that is left of hurt files.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::storage::{Listed, Reach, Storage};
use backup::{
    DeltaMode, Error, ErrorKind, Repository, RestoreOptions, RestoreTarget, Result, Snapshot,
};

use super::mirror;
use crate::cli::sandbox::{DEFAULT_REPO, Sandbox};
use crate::files::rig::{chmod, paths_in, write};
use crate::support::{World, noise};

fn mirroring(world: &World) -> RestoreOptions {
    let mut options = RestoreOptions::new(RestoreTarget::Folder(world.beside("out")));
    mirror(&mut options);
    options
}

/// Salvages a snapshot of one file, and gives the lost ranges, having checked each byte against
/// them.
#[track_caller]
fn salvage(
    world: &World,
    snapshot: &Snapshot,
    content: &[u8],
) -> Option<Vec<std::ops::Range<u64>>> {
    let _ = [world.beside("out"), world.beside("cache")].map(fs::remove_dir_all);
    let report = world
        .reopen()
        .restore_salvaging(snapshot, &mirroring(world))
        .unwrap();
    let file = report.salvaged.into_iter().next()?;
    let mut expected = content.to_vec();
    file.lost
        .iter()
        .for_each(|range| expected[range.start as usize..range.end as usize].fill(0));
    assert!(
        fs::read(OsStr::from_bytes(&file.written_to)).unwrap() == expected,
        "{:?}",
        file.lost
    );
    assert_eq!(
        (
            report.restored.failed,
            paths_in(world.beside("out/data")).len()
        ),
        (1, 1)
    );
    Some(file.lost)
}

fn total(lost: &[std::ops::Range<u64>]) -> u64 {
    lost.iter().map(|range| range.end - range.start).sum()
}

fn flip(world: &World, pack: &Listed, at: u64) {
    let mut bytes = world
        .storage
        .read(&pack.name, 0, pack.size as usize)
        .unwrap();
    bytes[at as usize] ^= 1;
    world.storage.write(&pack.name, &bytes).unwrap();
}

#[test]
fn whatever_block_is_lost_the_rest_of_the_file_comes_back() {
    let (world, content) = (World::new(), noise(1, 300_000));
    world.write("file", &content);
    let (snapshot, mut hurt) = (world.snapshot().snapshot, 0);
    for pack in world
        .storage
        .list("packs")
        .unwrap()
        .iter()
        .filter(|pack| pack.size > 30_000)
    {
        flip(&world, pack, pack.size / 3);
        let lost = salvage(&world, &snapshot, &content).unwrap();
        assert!(total(&lost) < pack.size, "{lost:?}");
        hurt += 1;
        flip(&world, pack, pack.size / 3);
    }
    assert!(hurt >= 2);
}

#[test]
fn it_goes_on_beyond_a_lost_list_of_chunks() {
    let (world, mut content) = (World::new(), noise(1, 2 << 20));
    let take = |content: &[u8]| {
        world.write("file", content);
        world
            .snapshot_with(|options| options.deltas = DeltaMode::Never)
            .unwrap()
            .snapshot
    };
    take(&content);
    let first = world.storage.list("packs").unwrap();
    // The list for the middle comes from the second snapshot, and all above it from the third.
    content[1 << 20] ^= 1;
    take(&content);
    let mut second = world.storage.list("packs").unwrap();
    second.retain(|pack| first.iter().all(|old| old.name != pack.name));
    content.splice(..0, noise(2, 1 << 20));
    content.extend(noise(3, 1 << 20));
    let snapshot = take(&content);
    second
        .iter()
        .for_each(|pack| world.storage.remove(&pack.name).unwrap());
    let lost = salvage(&world, &snapshot, &content).unwrap();
    // More than the chunk that changed, which is at most 16 KiB.
    assert!((16 << 10..1 << 20).contains(&total(&lost)), "{lost:?}");
    assert!(lost.len() == 1 && lost[0].contains(&(2 << 20)), "{lost:?}");
}

#[test]
fn a_delta_without_its_base_still_gives_what_it_inserts() {
    for is_pack_gone in [false, true] {
        let (world, mut content) = (World::new(), noise(1, 40_000));
        world.write("file", &content);
        world.snapshot();
        let bases = world.largest_pack();
        content.splice(20_000..20_000, *b"words that only the delta has");
        world.write("file", &content);
        let snapshot = world
            .snapshot_with(|options| options.deltas = DeltaMode::Always)
            .unwrap()
            .snapshot;
        match is_pack_gone {
            true => world.storage.remove(&bases.name).unwrap(),
            // A flipped bit would leave most of the bases intact.
            false => (0..bases.size * 9 / 10)
                .step_by(200)
                .for_each(|at| flip(&world, &bases, at)),
        }
        let lost = salvage(&world, &snapshot, &content).unwrap();
        assert!(
            total(&lost) > 2000 && !lost.iter().any(|range| range.contains(&20_010)),
            "{lost:?}"
        );
    }
}

#[test]
fn a_corrected_copy_of_a_lost_base_counts_as_lost_in_every_byte() {
    let (world, mut content) = (World::new(), noise(1, 40_000));
    world.write("file", &content);
    world.snapshot();
    let bases = world.largest_pack();
    // The upper bytes of each sum are the same whether zeros or ones stand in for the base.
    for record in content.as_chunks_mut::<200>().0 {
        let address = record.first_chunk_mut().unwrap();
        *address = u32::from_le_bytes(*address)
            .wrapping_add(0x0102_0304)
            .to_le_bytes();
    }
    content.splice(20_100..20_100, *b"words that only the delta has");
    world.write("file", &content);
    let snapshot = world.snapshot().snapshot;
    world.storage.remove(&bases.name).unwrap();
    let lost = salvage(&world, &snapshot, &content).unwrap();
    assert!(total(&lost) > 20_000, "{lost:?}");
}

#[test]
fn a_pack_without_its_trailer_still_gives_what_it_holds() {
    let (world, mut content) = (World::new(), noise(1, 200_000));
    world.write("file", &content);
    world.snapshot();
    // So that some of its chunks are needed as bases.
    (0..content.len())
        .step_by(10_000)
        .for_each(|at| content[at] ^= 1);
    world.write("file", &content);
    let snapshot = world
        .snapshot_with(|options| options.deltas = DeltaMode::Always)
        .unwrap()
        .snapshot;
    let pack = world.largest_pack();
    let cut = world
        .storage
        .read(&pack.name, 0, pack.size as usize - 30)
        .unwrap();
    world.storage.write(&pack.name, &cut).unwrap();
    fs::remove_dir_all(world.beside("cache")).unwrap();
    assert_eq!(
        world.try_restore(&snapshot, mirror).unwrap().report.failed,
        1
    );
    assert_eq!(salvage(&world, &snapshot, &content), None);
    assert!(fs::read(world.beside("out/data/file")).unwrap() == content);
}

/// Fails reads of one file once they have been made a number of times.
struct Fickle {
    inner: Arc<dyn Storage>,
    name: String,
    reads_left: AtomicUsize,
}

impl Storage for Fickle {
    fn location(&self) -> String {
        self.inner.location()
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let count_down = |left: usize| left.checked_sub(1);
        if name == self.name
            && self
                .reads_left
                .fetch_update(Ordering::SeqCst, Ordering::SeqCst, count_down)
                .is_err()
        {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "the connection was lost",
            ));
        }
        self.inner.read(name, offset, length)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.inner.write(name, bytes)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.inner.list(folder)
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.inner.remove(name)
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        self.inner.sync(folder, reach)
    }
}

#[test]
fn what_is_only_out_of_reach_is_never_filled_with_zeros() {
    let (world, content) = (World::new(), noise(1, 300_000));
    world.write("file", &content);
    let snapshot = world.snapshot().snapshot;
    let mut packs = world.storage.list("packs").unwrap();
    packs.retain(|pack| pack.size > 30_000);
    flip(&world, &packs[0], packs[0].size / 3);
    let lost = salvage(&world, &snapshot, &content).unwrap();
    for reads in 0.. {
        fs::remove_dir_all(world.beside("out")).unwrap();
        fs::create_dir(world.beside("out")).unwrap();
        let (inner, name) = (world.storage.clone(), packs[1].name.clone());
        let storage = Arc::new(Fickle {
            inner,
            name,
            reads_left: reads.into(),
        });
        match Repository::open(storage, &world.options)
            .unwrap()
            .restore_salvaging(&snapshot, &mirroring(&world))
        {
            Ok(report) => return assert!(reads > 0 && report.salvaged[0].lost == lost),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Unavailable),
        }
        assert!(
            paths_in(world.beside("out"))
                .iter()
                .all(|path| path == "data")
        );
    }
}

#[test]
fn a_salvaged_file_replaces_nothing_and_is_not_deleted() {
    let world = World::new();
    let empty = world.snapshot().snapshot;
    let names = ["a", "b"].map(|end| format!("{}{end}", "é".repeat(127)));
    for name in &names {
        world.write(name, noise(1, 40_000));
        chmod(world.source.join(name), 0o4750);
    }
    let (snapshot, out) = (world.snapshot().snapshot, world.beside("out/data"));
    let pack = world.largest_pack();
    flip(&world, &pack, pack.size / 2);
    write(out.join(&names[0]), "an older copy");
    write(out.join("renamed"), "a good copy");
    let written = |overwrite| {
        let mut options = mirroring(&world);
        options.overwrite = overwrite;
        let report = world
            .repository
            .restore_salvaging(&snapshot, &options)
            .unwrap();
        Vec::from_iter(
            report
                .salvaged
                .into_iter()
                .map(|file| String::from_utf8(file.written_to).unwrap()),
        )
    };
    let first = written(false);
    assert!(
        first[0] != first[1] && first[0].contains("é.salvaged-"),
        "{first:?}"
    );
    assert_eq!(
        Path::new(&first[0]).metadata().unwrap().mode() & 0o7777,
        0o750
    );
    write(&first[1], "mended by hand");
    let second = written(true);
    assert!(second[0] == first[0] && second[1] != first[1], "{second:?}");
    assert_eq!(fs::read(&first[1]).unwrap(), b"mended by hand");
    assert_eq!(fs::read(out.join(&names[0])).unwrap(), b"an older copy");
    assert_eq!(paths_in(&out).len(), 5);
    assert_eq!(
        world
            .try_restore(&empty, mirror)
            .unwrap()
            .paths("left-alone")
            .len(),
        3
    );
}

#[test]
fn the_program_points_to_it_lists_the_lost_ranges_and_exits_with_3() {
    let home = Sandbox::new();
    // Small files might share the damaged block.
    fs::remove_dir_all(home.path("data")).unwrap();
    home.write("data/large", noise(1, 6 << 20));
    home.ok("snapshot data");
    let packs = walkdir::WalkDir::new(home.path(DEFAULT_REPO).join("packs"))
        .into_iter()
        .flatten();
    let pack = packs
        .map(|entry| entry.into_path())
        .max_by_key(|path| path.metadata().unwrap().len())
        .unwrap();
    let mut bytes = fs::read(&pack).unwrap();
    bytes[1 << 20] ^= 1;
    fs::remove_file(&pack)
        .and_then(|()| fs::write(&pack, bytes))
        .unwrap();
    home.fails(3, "restore latest out").says("--salvage");
    home.fails(4, "cat latest:data/large").says("--salvage");
    let summary = home
        .fails(3, "restore latest out --salvage --delete --json")
        .summary();
    let file = &summary["salvaged"][0];
    assert_eq!(
        (&file["path"], &summary["failed"]),
        (&"out/data/large".into(), &1.into())
    );
    let [offset, length] =
        ["offset", "length"].map(|field| file["lost"][0][field].as_u64().unwrap());
    let told = home.fails(3, "restore latest out --salvage --quiet");
    told.prints(file["written_to"].as_str().unwrap())
        .prints(&format!("bytes {offset} to {}", offset + length - 1));
}
