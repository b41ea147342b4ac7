//! Storage in memory that a test can save, put back, damage and watch.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::SystemTime;

use backup::storage::{Distance, Listed, Reach, Storage};
use backup::{Error, ErrorKind, InitOptions, OpenOptions, Result};

use crate::support::World;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    pub bytes: Arc<Vec<u8>>,
    modified: SystemTime,
    /// Reads that touch these bytes fail, as on a disk with bad sectors.
    pub unreadable: Range<usize>,
}

pub type Image = BTreeMap<String, File>;

/// The name and length of each read or write.
#[derive(Default)]
pub struct Traffic {
    pub reads: Vec<(String, Range<usize>)>,
    pub writes: Vec<(String, usize)>,
}

impl Traffic {
    pub fn packs_read(&self) -> BTreeSet<String> {
        self.reads
            .iter()
            .map(|(name, _)| name.clone())
            .filter(|name| name.starts_with("packs/"))
            .collect()
    }

    pub fn bytes_read(&self) -> usize {
        self.reads.iter().map(|(_, range)| range.len()).sum()
    }

    pub fn bytes_written(&self) -> usize {
        self.writes.iter().map(|(_, length)| length).sum()
    }
}

pub struct Disk {
    location: String,
    distance: Distance,
    files: Mutex<Image>,
    traffic: Mutex<Traffic>,
    /// How many more packs may be written before the connection is lost.
    pub packs_allowed: AtomicUsize,
}

impl Disk {
    pub fn new(distance: Distance) -> Arc<Self> {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        Arc::new(Self {
            location: format!("disk {}", COUNT.fetch_add(1, Ordering::Relaxed)),
            distance,
            files: Mutex::default(),
            traffic: Mutex::default(),
            packs_allowed: AtomicUsize::new(usize::MAX),
        })
    }

    /// A new repository on a new disk.
    pub fn world(
        distance: Distance,
        settings: &InitOptions,
        adjust: impl FnOnce(&mut OpenOptions),
    ) -> (World, Arc<Self>) {
        let disk = Self::new(distance);
        let world = World::with(settings, |_, options| {
            adjust(options);
            disk.clone()
        });
        (world, disk)
    }

    pub fn files(&self) -> MutexGuard<'_, Image> {
        self.files.lock().unwrap()
    }

    pub fn image(&self) -> Image {
        self.files().clone()
    }

    pub fn load(&self, image: &Image) {
        self.files().clone_from(image);
    }

    /// A copy of the files in another place.
    pub fn duplicate(&self) -> Arc<Self> {
        let copy = Self::new(self.distance);
        copy.load(&self.image());
        copy
    }

    pub fn names(&self, prefix: &str) -> Vec<String> {
        self.files()
            .keys()
            .filter(|name| name.starts_with(prefix))
            .cloned()
            .collect()
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        self.files()[name].bytes.to_vec()
    }

    /// Changes a file and not its time, as decay does.
    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        change(Arc::make_mut(
            &mut self.files().get_mut(name).unwrap().bytes,
        ));
    }

    pub fn flip(&self, name: &str, offset: usize) {
        self.edit(name, |bytes| bytes[offset] ^= 4);
    }

    /// What has been read and written since the last call.
    pub fn traffic(&self) -> Traffic {
        std::mem::take(&mut self.traffic.lock().unwrap())
    }
}

impl Storage for Disk {
    fn location(&self) -> String {
        self.location.clone()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let (files, prefix) = (self.files(), format!("{folder}/"));
        let below = files
            .iter()
            .filter(|(name, _)| folder.is_empty() || name.starts_with(&prefix));
        let listed = |(name, file): (&String, &File)| {
            Listed::new(name, file.bytes.len() as u64, file.modified)
        };
        Ok(below.map(listed).collect())
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let Some(file) = self.files().get(name).cloned() else {
            return Err(Error::new(
                ErrorKind::NotFound,
                format!("cannot read {name}: no such file"),
            ));
        };
        let start = file.bytes.len().min(offset as usize);
        let range = start..file.bytes.len().min(start.saturating_add(length));
        if range.start.max(file.unreadable.start) < range.end.min(file.unreadable.end) {
            return Err(Error::new(
                ErrorKind::Damaged,
                format!("cannot read {name}: Input/output error"),
            ));
        }
        self.traffic
            .lock()
            .unwrap()
            .reads
            .push((name.to_owned(), range.clone()));
        Ok(file.bytes[range].to_vec())
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let take_one = || {
            self.packs_allowed
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(1))
        };
        if name.starts_with("packs/") && take_one().is_err() {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "the connection was lost",
            ));
        }
        self.traffic
            .lock()
            .unwrap()
            .writes
            .push((name.to_owned(), bytes.len()));
        let file = File {
            bytes: Arc::new(bytes.to_vec()),
            modified: SystemTime::now(),
            unreadable: 0..0,
        };
        self.files().insert(name.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.files().remove(name);
        Ok(())
    }

    fn sync(&self, _folder: &str, _reach: Reach) -> Result<()> {
        Ok(())
    }

    fn distance(&self) -> Distance {
        self.distance
    }
}
