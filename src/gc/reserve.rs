//! Space set aside so that a prune, and the rewrite that lets it go on after damage, can work on a
//! full disk.
//!
//! Where every pack is partly in use, nothing comes free until the rest of one has been copied. The
//! reserve is room for that one pack. It is kept only where it may be needed or is too small to
//! notice.

use crate::chunks::ChunkStore;
use crate::error::{ErrorKind, Result};
use crate::format::paths;
use crate::repo::RepoFiles;
use crate::storage::Distance;
use crate::sys::disks::Room;

pub(crate) const FOLDER: &str = paths::RESERVE;
const FILE: &str = paths::RESERVE_FILE;
const LITTLE_FREE: u64 = 1 << 30;
/// With this much free, space is not short on a disk of any size.
const PLENTY: u64 = 10 << 30;
const LARGE_REPOSITORY: u64 = 4 << 30;
/// No pack with its parity is larger.
const LARGEST: u64 = 512 << 20;
/// For new folders, and files' last blocks.
const SLACK: u64 = 64 << 10;

/// The free and the total bytes of the repository's disk, if it is on this machine.
fn disk_space(repo: &RepoFiles) -> Option<(u64, u64)> {
    let room = Room::of_path(repo.storage.local_path()?).ok()?;
    (room.total > 0).then_some((room.free, room.total))
}

fn size(repo: &RepoFiles) -> Result<u64> {
    Ok(repo
        .storage
        .list(FOLDER)?
        .iter()
        .map(|file| file.size)
        .sum())
}

pub(crate) fn release(repo: &RepoFiles) -> Result<()> {
    repo.storage.remove(FILE)
}

/// Whether the repository's disk is known to be nearly full.
pub(crate) fn is_space_short(repo: &RepoFiles) -> bool {
    disk_space(repo).is_some_and(|(free, total)| free < (total / 10).min(PLENTY))
}

/// How large the reserve should be, with packs of these sizes. Zero where none is kept.
pub(crate) fn wanted_size(repo: &RepoFiles, pack_sizes: &[u64]) -> u64 {
    let (free, total) = disk_space(repo).unwrap_or((u64::MAX, u64::MAX));
    let is_due = free < LITTLE_FREE || pack_sizes.iter().sum::<u64>() >= LARGE_REPOSITORY;
    if !is_due || repo.append_only || repo.storage.distance() == Distance::Metered {
        return 0;
    }
    let largest = pack_sizes.iter().max().unwrap_or(&0);
    let with_parity = largest * (100 + u64::from(repo.config.parity)) / 100;
    (with_parity + SLACK).min(total / 4)
}

/// Sets space aside if that is due. The work before it is done, so a failure is not reported.
pub(crate) fn keep(store: &ChunkStore) {
    let repo = &store.repo;
    let free = disk_space(repo).map_or(u64::MAX, |(free, _)| free);
    let wanted = wanted_size(repo, &store.pack_sizes()).min(free / 2);
    if wanted > 0 && size(repo).is_ok_and(|size| size + size / 8 < wanted) {
        let _ = write(repo, wanted);
    }
}

/// Lends the reserve to work that frees no space itself, and sets aside again what that leaves of
/// it. Otherwise the next program to fill the disk would take the room that a prune needs.
pub(crate) fn borrow<T>(repo: &RepoFiles, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let lent = size(repo)?.min(LARGEST);
    release(repo)?;
    let outcome = work();
    // The file system needs a few blocks for itself, and a remote one does not say what is free.
    let left = disk_space(repo).map_or(lent, |(free, _)| free.min(lent));
    for bytes in [left, left - left / 16, left / 2] {
        if bytes == 0 || write(repo, bytes).is_ok() {
            break;
        }
    }
    outcome.map_err(|error| match error.kind() {
        // Not a prune, which may well be waiting for this very work.
        ErrorKind::NoSpace => error.with_hint(
            "the reserve was not enough; move some other files off that disk, and try again",
        ),
        _ => error,
    })
}

fn write(repo: &RepoFiles, bytes: u64) -> Result<()> {
    // Zeros would take no room on a file system that compresses.
    let mut noise = vec![0; bytes as usize];
    blake3::Hasher::new()
        .update(&repo.config.id)
        .finalize_xof()
        .fill(&mut noise);
    repo.storage.write(FILE, &noise)
}
