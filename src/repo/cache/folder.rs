//! One repository's folder in the cache: its index files, and small files by name.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::ageing;
use super::names::{INDEX_SLOTS, TAG, TAG_FILE, is_own_name, location_name, lock_file};
use super::private::{create_folder, open_private};
use super::shelf::Shelf;
use crate::storage::as_owner_of;

/// The cache of one repository at one location, so that two copies of a repository do not share
/// one.
pub(crate) struct Cache {
    pub(super) folder: PathBuf,
    /// The most bytes of packs that it keeps.
    pub(super) limit: u64,
    /// Keeps other processes from removing the folder as unused.
    _in_use: Option<File>,
    pub(super) shelf: Mutex<Shelf>,
}

impl Cache {
    pub fn open(root: &Path, repository: &[u8], location: &str, limit: u64) -> Option<Self> {
        let folder = root.join(format!(
            "{}-{}",
            location_name(location),
            hex::encode(repository)
        ));
        create_folder(&folder)?;
        let cache = Self {
            _in_use: ageing::mark_in_use(&folder),
            folder,
            limit,
            shelf: Mutex::default(),
        };
        if !cache.folder.join(TAG_FILE).exists() {
            cache.write(TAG_FILE, TAG.as_bytes());
        }
        ageing::remove_unused(root);
        Some(cache)
    }

    /// This repository's folder, and the one above it unless the user keeps other things there too.
    pub fn own_folders(&self) -> impl Iterator<Item = &Path> {
        let is_ours = |file: fs::DirEntry| is_own_name(&file.file_name());
        let root = self
            .folder
            .parent()
            .filter(|root| fs::read_dir(root).is_ok_and(|files| files.flatten().all(is_ours)));
        root.into_iter().chain([&*self.folder])
    }

    /// An index file that no other process uses until the lock is dropped. So none ever waits for
    /// another.
    pub fn claim_index(&self) -> Option<(PathBuf, File)> {
        (0..INDEX_SLOTS).find_map(|slot| {
            let lock = open_private(&lock_file(&self.folder, slot))?;
            lock.try_lock().ok()?;
            let path = self.folder.join(format!("index-{slot}.sqlite"));
            open_private(&path).map(|_| (path, lock))
        })
    }

    /// Empties an index file that has been claimed.
    pub fn clear_index(path: &Path) {
        let _ = fs::remove_file(path.with_extension("sqlite-journal"));
        let _ = fs::remove_file(path);
        open_private(path);
    }

    pub fn read(&self, name: &str) -> Option<Vec<u8>> {
        fs::read(self.folder.join(name)).ok()
    }

    pub fn write(&self, name: &str, bytes: &[u8]) -> Option<()> {
        let path = self.folder.join(name);
        let folder = path.parent()?;
        create_folder(folder)?;
        let mut file = as_owner_of(folder, || tempfile::NamedTempFile::new_in(folder)).ok()?;
        file.write_all(bytes).ok()?;
        file.persist(path).ok().map(drop)
    }

    /// Removes the files of one folder that `keep` does not want, by their names in the cache.
    pub fn retain(&self, folder: &str, mut keep: impl FnMut(&str, &fs::Metadata) -> bool) {
        for file in fs::read_dir(self.folder.join(folder))
            .into_iter()
            .flatten()
            .flatten()
        {
            let name = format!("{folder}/{}", file.file_name().to_string_lossy());
            if !file.metadata().is_ok_and(|metadata| keep(&name, &metadata)) {
                let _ = fs::remove_file(file.path());
            }
        }
    }
}
