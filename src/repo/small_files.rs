//! The small files (config, keys, snapshots), each of which has a spare copy under `spare/`.
//!
//! Any one of them can cost far more than its size, and only a second copy can show that one was
//! deleted. The original is written first and removed last, so a spare without it is always damage.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use crate::crypto::id::is_hex;
use crate::error::{Error, ErrorKind, Result};
use crate::format::config;
use crate::format::paths::{self, folder_of};
use crate::remedy::Remedy;
use crate::storage::{Reach, Storage};

/// No small file is longer.
pub(crate) const MAX_LENGTH: usize = 64 << 20;
/// Nor is a config or a key file longer than this.
const MAX_SETTINGS: usize = 64 << 10;
const DIGEST_DIGITS: usize = 32;

/// A small file's content, and what is wrong with its original if the spare had to serve.
pub(crate) struct Fetched {
    pub bytes: Vec<u8>,
    pub damage: Option<Error>,
}

pub(crate) fn spare_of(name: &str) -> String {
    format!("{}/{name}", paths::SPARE)
}

/// The end of the name of a key or snapshot file with this content.
pub(crate) fn digest(content: &[u8]) -> String {
    blake3::hash(content).to_hex()[..DIGEST_DIGITS].to_owned()
}

fn is_sound(name: &str, content: &[u8]) -> bool {
    if name == paths::CONFIG {
        config::is_sound(content)
    } else {
        name.ends_with(&digest(content))
    }
}

fn is_ours(name: &str) -> bool {
    match name.split_once('/') {
        Some((paths::KEYS, digest)) => is_hex(digest, DIGEST_DIGITS),
        Some((paths::SNAPSHOTS, rest)) => rest
            .split_once('-')
            .is_some_and(|(id, digest)| is_hex(id, 64) && is_hex(digest, DIGEST_DIGITS)),
        _ => false,
    }
}

/// The names of the files in `folder`, and of those that only their spare is left of.
pub(crate) fn list(storage: &dyn Storage, folder: &str) -> Result<BTreeSet<String>> {
    Ok(list_arrivals(storage, folder)?.into_keys().collect())
}

/// Like [`list`], with the storage's time of the older copy of each.
pub(crate) fn list_arrivals(
    storage: &dyn Storage,
    folder: &str,
) -> Result<BTreeMap<String, SystemTime>> {
    let mut arrivals = BTreeMap::new();
    for file in storage
        .list(folder)?
        .into_iter()
        .chain(storage.list(&spare_of(folder))?)
    {
        let name = paths::within(paths::SPARE, &file.name).unwrap_or(&file.name);
        if is_ours(name) {
            let arrived = arrivals.entry(name.to_owned()).or_insert(file.modified);
            *arrived = file.modified.min(*arrived);
        }
    }
    Ok(arrivals)
}

/// Reads one copy of the file `name`, and checks it.
pub(crate) fn read_copy(storage: &dyn Storage, name: &str, copy: &str) -> Result<Vec<u8>> {
    let is_record = paths::within(paths::SNAPSHOTS, name).is_some();
    let limit = if is_record { MAX_LENGTH } else { MAX_SETTINGS };
    let bytes = storage.read(copy, 0, limit)?;
    if is_sound(name, &bytes) {
        Ok(bytes)
    } else {
        Err(Error::damaged(format!("{copy} is damaged")))
    }
}

/// Each copy of a file, original first, or why it is lost.
pub(crate) fn read_both(storage: &dyn Storage, name: &str) -> Result<[Result<Vec<u8>>; 2]> {
    let read = |copy: &str| match read_copy(storage, name, copy) {
        Err(error) if !error.is_loss() => Err(error),
        outcome => Ok(outcome),
    };
    Ok([read(name)?, read(&spare_of(name))?])
}

/// Reads a file or else its spare. [`ErrorKind::NotFound`] means that both are gone.
pub(crate) fn read(storage: &dyn Storage, name: &str) -> Result<Fetched> {
    let first = match read_copy(storage, name, name) {
        Ok(bytes) => {
            return Ok(Fetched {
                bytes,
                damage: None,
            });
        }
        Err(error) if error.is_loss() => error,
        Err(error) => return Err(error),
    };
    match read_copy(storage, name, &spare_of(name)) {
        Ok(bytes) => {
            let state = if first.is(ErrorKind::NotFound) {
                "missing"
            } else {
                "damaged"
            };
            let damage = Error::damaged(format!("{name} is {state}; its spare copy was used"));
            Ok(Fetched {
                bytes,
                damage: Some(damage.with_remedy(Remedy::RepairFromSpare)),
            })
        }
        Err(second) if second.is(ErrorKind::NotFound) => Err(first),
        Err(second) if second.is(ErrorKind::Damaged) => Err(Error::damaged(format!(
            "neither {name} nor its spare copy can be read"
        ))),
        Err(second) => Err(second),
    }
}

/// Writes one copy, durably.
pub(crate) fn write_copy(storage: &dyn Storage, copy: &str, bytes: &[u8]) -> Result<()> {
    storage.write(copy, bytes)?;
    storage.sync(folder_of(copy), Reach::Folder)
}

/// Writes a file and its spare, durably.
pub(crate) fn write(storage: &dyn Storage, name: &str, bytes: &[u8]) -> Result<()> {
    write_copy(storage, name, bytes)?;
    write_spare(storage, name, bytes)
}

/// Writes a spare, and takes it back if another process has removed the original meanwhile.
fn write_spare(storage: &dyn Storage, name: &str, bytes: &[u8]) -> Result<()> {
    let spare = spare_of(name);
    write_copy(storage, &spare, bytes)?;
    if exists(storage, name)? {
        return Ok(());
    }
    storage.remove(&spare)?;
    storage.sync(folder_of(&spare), Reach::Folder)
}

/// Removes files of one folder and their spares, durably.
pub(crate) fn remove(storage: &dyn Storage, names: &[String]) -> Result<()> {
    let Some(folder) = names.first().map(|name| folder_of(name)) else {
        return Ok(());
    };
    let spares: Vec<_> = names.iter().map(|name| spare_of(name)).collect();
    let spare_folder = spare_of(folder);
    remove_durably(storage, &spare_folder, &spares)?;
    remove_durably(storage, folder, names)?;
    // Another process may just have taken the missing spares for a crash's work, and written them
    // again.
    remove_durably(storage, &spare_folder, &spares)
}

fn remove_durably(storage: &dyn Storage, folder: &str, files: &[String]) -> Result<()> {
    for file in files {
        storage.remove(file)?;
    }
    storage.sync(folder, Reach::Folder)
}

/// Writes a sound original's spare again, unless the original is being removed.
pub(crate) fn renew_spare(storage: &dyn Storage, name: &str) -> Result<()> {
    let bytes = match read_copy(storage, name, name) {
        Err(error) if error.is_loss() => return Ok(()),
        other => other?,
    };
    // The original may be a killed run's, and not yet durable.
    storage.sync(folder_of(name), Reach::Folder)?;
    write_spare(storage, name, &bytes)
}

/// The files that have no spare: their runs were cut short, or are under way.
pub(crate) fn without_spares(storage: &dyn Storage) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for folder in [paths::KEYS, paths::SNAPSHOTS] {
        let spares: BTreeSet<_> = storage
            .list(&spare_of(folder))?
            .into_iter()
            .map(|file| file.name)
            .collect();
        let files = storage.list(folder)?.into_iter().map(|file| file.name);
        names.extend(files.filter(|name| is_ours(name) && !spares.contains(&spare_of(name))));
        // What a killed run wrote or removed may not be durable yet.
        storage.sync(folder, Reach::Folder)?;
        storage.sync(&spare_of(folder), Reach::Folder)?;
    }
    Ok(names)
}

pub(crate) fn exists(storage: &dyn Storage, name: &str) -> Result<bool> {
    match storage.read(name, 0, 1) {
        Err(error) if error.is(ErrorKind::NotFound) => Ok(false),
        Err(error) if error.is(ErrorKind::Damaged) => Ok(true),
        other => other.map(|_| true),
    }
}
