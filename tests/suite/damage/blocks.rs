//! A flipped bit costs the chunk that it is in, and not the others of its block.

use std::fs;
use std::sync::Arc;

use backup::storage::MemoryStorage;
use backup::{DeltaMode, InitOptions, OpenOptions, RestoreOptions, RestoreTarget, Snapshot};

use super::scene::with_password;
use crate::support::{World, check_all, give_up_hurt, noise};

const FILES: u64 = 10;
/// Short enough to be one chunk, and for all to share a block.
const LENGTH: usize = 2000;

/// The last version of a file. All but the first have a byte changed, and so are deltas.
fn content(number: u64) -> Vec<u8> {
    let mut content = noise(number, LENGTH);
    content[900] ^= u8::from(number > 0);
    content
}

/// A plain and an encrypted repository, each with a bit flipped in the first of its files.
fn worlds_with_a_flipped_bit() -> [(World, Snapshot); 2] {
    [with_password as fn(&mut OpenOptions), |_| {}].map(|adjust| {
        let mut settings = InitOptions::default();
        settings.compression = 0;
        let mut world = World::with(&settings, |_, options| {
            adjust(options);
            Arc::new(MemoryStorage::default())
        });
        world.options.cache_dir = None;
        world.write("0", content(0));
        (1..FILES).for_each(|number| world.write(number.to_string(), noise(number, LENGTH)));
        world.snapshot();
        let packs = world.storage.list("packs").unwrap();
        let pack = packs.into_iter().max_by_key(|pack| pack.size).unwrap();
        (1..FILES).for_each(|number| world.write(number.to_string(), content(number)));
        let second = world
            .snapshot_with(|options| options.deltas = DeltaMode::Always)
            .unwrap();

        let mut bytes = world
            .storage
            .read(&pack.name, 0, pack.size as usize)
            .unwrap();
        bytes[100] ^= 1;
        world.storage.write(&pack.name, &bytes).unwrap();
        // No ordinary read takes anything from the block.
        let hurt = check_all(&world.repository).unwrap().hurt;
        assert_eq!(
            Vec::from_iter(hurt.iter().map(|hurt| hurt.count)),
            [FILES, FILES]
        );
        (world, second.snapshot)
    })
}

#[track_caller]
fn assert_only_the_first_is_lost(restored: &std::path::Path) {
    assert!(!restored.join("data/0").exists());
    for number in 1..FILES {
        assert!(fs::read(restored.join(format!("data/{number}"))).unwrap() == content(number));
    }
}

#[test]
fn a_repair_saves_the_intact_chunks_of_a_damaged_block() {
    for (world, snapshot) in worlds_with_a_flipped_bit() {
        let repaired = world.repository.repair(None).unwrap();
        assert_eq!(
            Vec::from_iter(repaired.hurt.iter().map(|hurt| hurt.count)),
            [1, 1]
        );
        assert_only_the_first_is_lost(world.restore(&snapshot).0.path());
        assert_eq!(world.repository.repair(None).unwrap().salvaged_bytes, 0);
    }
}

#[test]
fn giving_up_what_is_hurt_keeps_the_intact_chunks_of_a_damaged_block() {
    for (world, _) in worlds_with_a_flipped_bit() {
        let reports = give_up_hurt(&world.repository).unwrap();
        assert_eq!(
            Vec::from_iter(reports.iter().map(|report| report.hurt)),
            [1, 1]
        );
        assert!(world.repository.repair(None).unwrap().is_sound());
        assert_only_the_first_is_lost(world.restore(&reports[1].snapshot).0.path());
    }
}

#[test]
fn a_salvaging_restore_reads_the_intact_chunks_of_a_damaged_block() {
    for (world, snapshot) in worlds_with_a_flipped_bit() {
        let options = RestoreOptions::new(RestoreTarget::Folder(world.beside("out")));
        let report = world
            .reopen()
            .restore_salvaging(&snapshot, &options)
            .unwrap();
        assert_eq!((report.restored.failed, report.salvaged.len()), (1, 1));
        assert_only_the_first_is_lost(&world.beside("out"));
    }
}
