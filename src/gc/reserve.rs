//! Space set aside so that a prune can work on a full disk.
//!
//! Where every pack is partly in use, nothing comes free until the rest of one has been copied. The reserve is
//! room for that one pack. It is kept only where it may be needed or is too small to notice.

use crate::error::Result;
use crate::storage::Distance;
use crate::store::{Store, Vault};

const FOLDER: &str = "reserve";
const FILE: &str = "reserve/space";
const LITTLE_FREE: u64 = 1 << 30;
const LARGE_REPOSITORY: u64 = 4 << 30;
/// For new folders, and files' last blocks.
const SLACK: u64 = 64 << 10;

/// The free and the total bytes of the repository's disk, if it is on this machine.
fn disk_space(vault: &Vault) -> Option<(u64, u64)> {
    let disk = rustix::fs::statvfs(vault.storage.local_path()?).ok().filter(|disk| disk.f_blocks > 0)?;
    Some((disk.f_bavail.saturating_mul(disk.f_frsize), disk.f_blocks.saturating_mul(disk.f_frsize)))
}

pub(crate) fn size(vault: &Vault) -> Result<u64> {
    Ok(vault.storage.list(FOLDER)?.iter().map(|file| file.size).sum())
}

pub(crate) fn release(vault: &Vault) -> Result<()> {
    vault.storage.remove(FILE)
}

/// Sets space aside if that is due. The work before it is done, so a failure is not reported.
pub(crate) fn keep(store: &Store) {
    let (vault, sizes) = (&store.vault, store.pack_sizes());
    let (free, total) = disk_space(vault).unwrap_or((u64::MAX, u64::MAX));
    let is_large = sizes.iter().sum::<u64>() >= LARGE_REPOSITORY;
    if !(is_large || free < LITTLE_FREE) || vault.append_only || vault.storage.distance() == Distance::Metered
    {
        return;
    }
    let largest = sizes.into_iter().max().unwrap_or(0);
    let wanted =
        (largest * (100 + u64::from(vault.config.parity)) / 100 + SLACK).min(free / 2).min(total / 4);
    if size(vault).is_ok_and(|size| size + size / 8 < wanted) {
        // Zeros would take no room on a file system that compresses.
        let mut noise = vec![0; wanted as usize];
        blake3::Hasher::new().update(&vault.config.id).finalize_xof().fill(&mut noise);
        let _ = vault.storage.write(FILE, &noise);
    }
}
