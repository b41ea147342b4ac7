//! Compressed files, and files with dated names, cost what changed inside them.

mod gzip;
mod judging;
mod mishaps;
mod names;
mod odd_files;
pub mod zip_writer;
mod zips;

use std::sync::Arc;

use backup::storage::MemoryStorage;
use backup::{InitOptions, Savings, SnapshotOptions, UnpackMode};

use crate::support::{World, tree};

/// Small enough to be quick, and large enough that a recipe has few parts.
fn settings() -> InitOptions {
    let mut settings = InitOptions::default();
    settings.chunker = "fastcdc:avg=16K".parse().unwrap();
    settings.pack_size = 512 << 10;
    settings
}

/// Its workers read files of under 128 KiB, and are handed the chunks of larger ones.
fn world() -> World {
    world_with(&settings())
}

fn world_with(settings: &InitOptions) -> World {
    World::with(settings, |_, _| Arc::new(MemoryStorage::default()))
}

fn always(options: &mut SnapshotOptions) {
    options.unpack = UnpackMode::Always;
}

fn never(options: &mut SnapshotOptions) {
    options.unpack = UnpackMode::Never;
}

/// Takes a snapshot that must restore.
#[track_caller]
fn store_with(world: &World, adjust: impl FnOnce(&mut SnapshotOptions)) -> Savings {
    let report = world.snapshot_with(adjust).unwrap();
    world.assert_restores(&report.snapshot, &tree::read(&world.source));
    report.savings
}

/// Takes a snapshot with this version of the one file.
#[track_caller]
fn store(world: &World, content: &[u8]) -> Savings {
    world.write("file", content);
    store_with(world, |_| {})
}

#[track_caller]
fn assert_below(savings: Savings, bytes: usize) {
    assert!(
        savings.stored() < bytes as u64,
        "{savings:?} against {bytes}"
    );
}
