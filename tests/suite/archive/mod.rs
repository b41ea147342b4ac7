//! Export and import, checked against GNU tar and the tools that people move from.

mod commands;
mod export;
pub mod handmade;
mod import;
mod migrating;
mod refusals;
pub mod samples;

use std::path::Path;
use std::process::Command;

use backup::{ImportOptions, Snapshot, SnapshotReport};

use crate::support::World;

/// Runs a program that must succeed, and gives its output.
#[track_caller]
pub fn run(command: &mut Command) -> Vec<u8> {
    let output = command
        .output()
        .unwrap_or_else(|cause| panic!("{command:?}: {cause}"));
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    output.stdout
}

/// GNU tar, at work in a folder.
fn tar(folder: &Path) -> Command {
    let mut command = Command::new("tar");
    command.current_dir(folder).env_remove("TAR_OPTIONS");
    command
}

fn export(world: &World, snapshot: &Snapshot, path: &str) -> Vec<u8> {
    let (browser, mut archive) = (world.repository.browse().unwrap(), Vec::new());
    let report = browser
        .export(
            &browser.lookup(snapshot, path.as_bytes()).unwrap(),
            &mut archive,
        )
        .unwrap();
    assert_eq!(report.bytes, archive.len() as u64);
    archive
}

fn import(world: &World, archive: &[u8]) -> backup::Result<SnapshotReport> {
    world.repository.import(
        std::io::Cursor::new(archive.to_vec()),
        &ImportOptions::new("archive"),
    )
}
