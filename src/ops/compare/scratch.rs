//! A repository that leaves nothing behind, however the process ends: its packs lie in one file
//! without a name, under a key that exists only in memory. Its ids are not keyed: they decide where
//! chunk lists are cut, so a random key would make each run's sizes differ.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;

use super::options::CompareOptions;
use crate::crypto::Keys;
use crate::crypto::keys::{Secret, random};
use crate::error::{Error, ErrorKind, Result};
use crate::format::pack::{Kind, Trailer};
use crate::format::paths;
use crate::repo::{InitOptions, OpenOptions, RepoFiles};
use crate::storage::{Listed, MemoryStorage, Reach, Storage};
use crate::text::escape_path;

const PACKS: &str = paths::PACKS;
/// The least that leaves blocks their full size. Two repositories are open at once, so memory is
/// dear.
const PACK_SIZE: usize = 8 << 20;

pub(super) struct Scratch {
    pub repo: Arc<RepoFiles>,
    storage: Arc<ScratchStorage>,
}

impl Scratch {
    /// One that stores as a new repository does.
    pub fn for_trial(options: &CompareOptions) -> Result<Self> {
        let settings = InitOptions {
            compression: options.compression,
            ..InitOptions::default()
        };
        Self::new(options, settings, |_| {})
    }

    /// One that holds the versions for the trials. Its size is no result, so it goes without
    /// whatever saves space at the cost of time.
    pub fn spool(options: &CompareOptions) -> Result<Self> {
        let settings = InitOptions {
            compression: 1,
            compatible: true,
            ..InitOptions::default()
        };
        Self::new(options, settings, |repo| repo.spares_memory = true)
    }

    fn new(
        options: &CompareOptions,
        settings: InitOptions,
        adjust: fn(&mut RepoFiles),
    ) -> Result<Self> {
        let (master, folder) = (Secret::new(random()?), escape_path(&options.scratch_dir));
        let storage = Arc::new(ScratchStorage {
            file: tempfile::tempfile_in(&options.scratch_dir)
                .map_err(|cause| failed(&folder, cause))?,
            folder,
            length: AtomicU64::new(0),
            packs: Mutex::default(),
            others: MemoryStorage::default(),
            keys: Keys::sealing_only(master.clone()),
            keeps_content: AtomicBool::new(true),
            sealed: AtomicU64::new(0),
        });
        let settings = InitOptions {
            pack_size: PACK_SIZE,
            ..settings
        };
        let access = OpenOptions {
            threads: options.threads,
            observer: options.observer.clone(),
            ..OpenOptions::default()
        };
        let mut repo = RepoFiles::ephemeral(
            storage.clone(),
            &settings,
            Keys::sealing_only(master),
            &access,
        )?;
        adjust(&mut repo);
        Ok(Self {
            repo: Arc::new(repo),
            storage,
        })
    }

    /// From now on packs of file content are counted and indexed, but cannot be read back.
    pub fn stop_keeping_content(&self) {
        self.storage.keeps_content.store(false, Ordering::Relaxed);
    }

    /// How much less the last version would have taken in a plain repository: a salt for each block
    /// and trailer, and for the record and its spare. In a small snapshot that is a good part.
    pub fn take_cost_of_encryption(&self) -> u64 {
        let salt = self.repo.keys.header_length() - Keys::plain().header_length();
        (self.storage.sealed.swap(0, Ordering::Relaxed) + 2) * salt as u64
    }

    /// The temporary space that it takes.
    pub fn size(&self) -> u64 {
        self.storage.length.load(Ordering::Relaxed)
    }
}

fn failed(folder: &str, cause: std::io::Error) -> Error {
    Error::io(format!("cannot keep a temporary file in {folder}"), cause)
        .with_hint("set TMPDIR to a folder with room for two backups of the data")
}

#[derive(Clone, Copy)]
struct StoredPack {
    /// Where it is in the file, if it was kept.
    start: Option<u64>,
    size: u64,
    modified: SystemTime,
}

struct ScratchStorage {
    file: File,
    folder: String,
    length: AtomicU64,
    packs: Mutex<HashMap<String, StoredPack>>,
    /// Snapshot records and announcements, which are small.
    others: MemoryStorage,
    keys: Keys,
    keeps_content: AtomicBool,
    /// How many blocks and trailers have been written since this was last asked.
    sealed: AtomicU64,
}

impl Storage for ScratchStorage {
    fn location(&self) -> String {
        format!("a temporary file in {}", self.folder)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let mut files = self.others.list(folder)?;
        let packs = self.packs.lock();
        let below = packs.iter().filter(|(name, _)| name.starts_with(folder));
        files.extend(below.map(|(name, pack)| Listed {
            name: name.clone(),
            size: pack.size,
            modified: pack.modified,
        }));
        Ok(files)
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let Some(pack) = self.packs.lock().get(name).copied() else {
            return self.others.read(name, offset, length);
        };
        let start = pack
            .start
            .ok_or_else(|| Error::new(ErrorKind::Other, format!("{name} was not kept")))?;
        let mut bytes = vec![0; pack.size.saturating_sub(offset).min(length as u64) as usize];
        self.file
            .read_exact_at(&mut bytes, start + offset)
            .map_err(|cause| failed(&self.folder, cause))?;
        Ok(bytes)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        if !name.starts_with(PACKS) {
            return self.others.write(name, bytes);
        }
        let trailer = Trailer::of_file(&self.keys, bytes)?;
        let is_kept = self.keeps_content.load(Ordering::Relaxed) || trailer.kind == Kind::Metadata;
        let blocks = trailer
            .into_slots()
            .iter()
            .filter(|slot| slot.start == 0)
            .count();
        self.sealed.fetch_add(blocks as u64 + 1, Ordering::Relaxed);
        let size = bytes.len() as u64;
        let start = is_kept.then(|| self.length.fetch_add(size, Ordering::Relaxed));
        if let Some(start) = start {
            self.file
                .write_all_at(bytes, start)
                .map_err(|cause| failed(&self.folder, cause))?;
        }
        self.packs.lock().insert(
            name.to_owned(),
            StoredPack {
                start,
                size,
                modified: SystemTime::now(),
            },
        );
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.packs.lock().remove(name);
        self.others.remove(name)
    }

    fn sync(&self, _folder: &str, _reach: Reach) -> Result<()> {
        Ok(())
    }
}
