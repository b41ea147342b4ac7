//! The user's cache folder. Nothing in it is trusted, and any failure to use it is only a miss.

mod ageing;

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::Mutex;

use crate::crypto::PackId;
use crate::crypto::id::is_hex;
use crate::format::pack::Kind;
use crate::storage::{Storage, as_owner_of};

/// How many processes can each have a lasting index of one repository at once.
const INDEX_SLOTS: usize = 4;
const TAG_FILE: &str = "CACHEDIR.TAG";
const TAG: &str =
    "Signature: 8a477f597d28d172789f06886806bc55\n# The cache of `backup`. It is safe to delete.\n";

/// The cache of one repository at one location, so that two copies of a repository do not share one.
pub(crate) struct Cache {
    folder: PathBuf,
    limit: u64,
    /// Keeps other processes from removing the folder as unused.
    _in_use: Option<File>,
    /// The copies of remote packs, with their sizes and when they were made.
    packs: Mutex<HashMap<PackId, (Kind, u64, SystemTime)>>,
}

fn create_folder(path: &Path) -> Option<()> {
    as_owner_of(path, || DirBuilder::new().recursive(true).mode(0o700).create(path)).ok()
}

fn open_private(path: &Path) -> Option<File> {
    let open =
        || OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path);
    as_owner_of(path, open).ok()
}

fn location_name(location: &str) -> String {
    blake3::hash(location.as_bytes()).to_hex()[..16].to_owned()
}

/// A file whose presence says that the repository at `location` has been seen encrypted.
pub(crate) fn encryption_marker(root: &Path, location: &str) -> PathBuf {
    root.join(format!("{}.encrypted", location_name(location)))
}

pub(crate) fn remember_encryption(root: &Path, location: &str) {
    create_folder(root).and_then(|()| open_private(&encryption_marker(root, location)));
}

impl super::files::OpenOptions {
    /// Whether the cache has been used for any repository on this storage.
    #[doc(hidden)]
    pub fn has_seen(&self, storage: &dyn Storage) -> bool {
        let Some(root) = &self.cache_dir else { return false };
        let name = location_name(&storage.location());
        let mut files = fs::read_dir(root).into_iter().flatten().flatten();
        files.any(|file| file.file_name().as_encoded_bytes().starts_with(name.as_bytes()))
    }
}

/// Whether this is the name of a repository's cache, or of a marker.
fn is_own_name(name: &OsStr) -> bool {
    let parts = name.to_str().and_then(|name| name.split_once(['-', '.']));
    parts.is_some_and(|(location, rest)| is_hex(location, 16) && (rest == "encrypted" || is_hex(rest, 32)))
}

fn lock_file(folder: &Path, slot: usize) -> PathBuf {
    folder.join(format!("index-{slot}.lock"))
}

fn kind_folder(kind: Kind) -> &'static str {
    match kind {
        Kind::Data => "data",
        Kind::Metadata => "metadata",
    }
}

impl Cache {
    pub fn open(root: &Path, repository: &[u8], location: &str, limit: u64) -> Option<Self> {
        let folder = root.join(format!("{}-{}", location_name(location), hex::encode(repository)));
        create_folder(&folder)?;
        let cache = Self { _in_use: ageing::mark_in_use(&folder), folder, limit, packs: Mutex::default() };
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

    /// An index file that no other process uses until the lock is dropped. So none ever waits for another.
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
        for file in fs::read_dir(self.folder.join(folder)).into_iter().flatten().flatten() {
            let name = format!("{folder}/{}", file.file_name().to_string_lossy());
            if !file.metadata().is_ok_and(|metadata| keep(&name, &metadata)) {
                let _ = fs::remove_file(file.path());
            }
        }
    }

    /// Learns which packs are cached, and drops those that are gone from the repository or over the limit.
    pub fn reconcile(&self, existing: &HashSet<PackId>) {
        let mut packs = self.packs.lock();
        packs.clear();
        let mut room = self.limit;
        for kind in [Kind::Metadata, Kind::Data] {
            self.retain(kind_folder(kind), |name, file| {
                let wanted = PackId::from_name(name).filter(|id| existing.contains(id) && file.len() <= room);
                if let Some(id) = wanted {
                    room -= file.len();
                    packs.insert(id, (kind, file.len(), file.modified().unwrap_or(SystemTime::UNIX_EPOCH)));
                }
                wanted.is_some()
            });
        }
    }

    fn pack_name(id: PackId, kind: Kind) -> String {
        format!("{}/{id}", kind_folder(kind))
    }

    pub fn holds(&self, id: PackId) -> bool {
        self.packs.lock().contains_key(&id)
    }

    pub fn could_hold(&self, size: u64) -> bool {
        size <= self.limit / 2
    }

    pub fn read_pack(&self, id: PackId, offset: u64, length: usize) -> Option<Vec<u8>> {
        let (kind, ..) = *self.packs.lock().get(&id)?;
        let mut bytes = vec![0; length];
        let file = File::open(self.folder.join(Self::pack_name(id, kind))).ok()?;
        file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
    }

    pub fn remove_pack(&self, id: PackId) {
        if let Some((kind, ..)) = self.packs.lock().remove(&id) {
            let _ = fs::remove_file(self.folder.join(Self::pack_name(id, kind)));
        }
    }

    /// Keeps a copy of a pack. Metadata makes room for itself; data does not, since the oldest chunks are
    /// the bases of all later deltas.
    pub fn add_pack(&self, id: PackId, kind: Kind, file: &[u8]) {
        let size = file.len() as u64;
        let mut packs = self.packs.lock();
        if size > self.limit || packs.contains_key(&id) {
            return;
        }
        let mut used: u64 = packs.values().map(|(_, size, _)| size).sum();
        while used + size > self.limit {
            let first_to_go = packs.iter().min_by_key(|(_, (kind, _, made))| (*kind as u8, *made));
            let Some((&old, &(old_kind, old_size, _))) = first_to_go.filter(|_| kind == Kind::Metadata)
            else {
                return;
            };
            let _ = fs::remove_file(self.folder.join(Self::pack_name(old, old_kind)));
            packs.remove(&old);
            used -= old_size;
        }
        if self.write(&Self::pack_name(id, kind), file).is_some() {
            packs.insert(id, (kind, size, SystemTime::now()));
        }
    }
}
