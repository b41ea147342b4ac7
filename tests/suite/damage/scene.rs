//! A repository with two snapshots, in which each kind of file is known, and what must hold once it
//! is damaged.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use backup::storage::Distance;
use backup::{Hurt, OpenOptions, Password, Repository, Snapshot};

use super::disk::{Disk, Image};
use crate::support::tree::{self, Tree};
use crate::support::{World, noise, small_settings};

pub struct Scene {
    pub world: World,
    pub disk: Arc<Disk>,
    pub intact: Image,
    /// The second is of the source as it still is.
    pub versions: [(Snapshot, Tree); 2],
    /// The first snapshot's packs of files' content, largest first. Each holds bases of the
    /// second's deltas.
    pub data: Vec<String>,
    pub deltas: String,
    /// Each snapshot's pack of listings and chunk lists.
    pub metadata: [String; 2],
}

pub fn with_password(options: &mut OpenOptions) {
    options.password = Some(Password::new("secret").unwrap());
}

/// Changes a few bytes in every kilobyte.
pub fn edited(mut bytes: Vec<u8>, seed: u64) -> Vec<u8> {
    for (seed, stretch) in (seed << 20..).zip(bytes.chunks_exact_mut(1000)) {
        stretch[500..520].copy_from_slice(&noise(seed, 20));
    }
    bytes
}

/// Waits until what was just written is old enough for later snapshots to pass over it unread.
pub fn settle() {
    std::thread::sleep(Duration::from_millis(1100));
}

/// The packs that going through all of a snapshot's listings reads.
pub fn listing_packs(
    repository: &Repository,
    disk: &Disk,
    snapshot: &Snapshot,
) -> BTreeSet<String> {
    let browser = repository.browse().unwrap();
    disk.traffic();
    assert!(
        browser
            .walk(&browser.lookup(snapshot, b"").unwrap(), b"")
            .all(|entry| entry.is_ok())
    );
    disk.traffic().packs_read()
}

impl Scene {
    pub fn new(parity: u8, adjust: impl FnOnce(&mut OpenOptions)) -> Self {
        let mut settings = small_settings();
        settings.parity = parity;
        let (world, disk) = Disk::world(Distance::Local, &settings, |options| {
            options.threads = 1;
            adjust(options);
        });
        for number in 0..10 {
            world.write(
                format!("folder{}/file{number}", number % 3),
                noise(number, 5000),
            );
        }
        world.write("large", noise(10, 70_000));
        world.write("empty", "");
        let first = (world.snapshot().snapshot, tree::read(&world.source));
        let mut data = disk.names("packs/");
        world.write("folder0/file0", edited(noise(0, 5000), 1));
        world.write("large", edited(noise(10, 70_000), 2));
        settle();
        let report = world.snapshot();
        assert!(
            report.savings.after_deltas < report.savings.after_deduplication / 4,
            "{report:?}"
        );
        let versions = [first, (report.snapshot, tree::read(&world.source))];

        let old = listing_packs(&world.repository, &disk, &versions[0].0);
        let new = &listing_packs(&world.repository, &disk, &versions[1].0) - &old;
        assert_eq!((old.len(), new.len()), (1, 1));
        let deltas = disk
            .names("packs/")
            .into_iter()
            .find(|name| !data.contains(name) && !new.contains(name));
        data.retain(|name| !old.contains(name));
        data.sort_by_key(|name| std::cmp::Reverse(disk.bytes(name).len()));
        let metadata = [old, new].map(|mut packs| packs.pop_first().unwrap());
        Self {
            intact: disk.image(),
            world,
            disk,
            versions,
            data,
            deltas: deltas.unwrap(),
            metadata,
        }
    }

    pub fn plain() -> Self {
        Self::new(0, |_| {})
    }

    /// Undoes everything, and brings the index up to date if there is one.
    pub fn reset(&self) {
        self.disk.load(&self.intact);
        self.world.repository.browse().unwrap();
        self.warnings();
    }

    /// The warnings since the last call.
    pub fn warnings(&self) -> String {
        std::mem::take(&mut *self.world.listener.warnings.lock().unwrap()).join("\n")
    }

    /// A copy of the repository's files as they are now.
    pub fn file_copy(&self) -> Repository {
        let mut options = self.world.options.clone();
        options.cache_dir = None;
        Repository::open(self.disk.duplicate(), &options).unwrap()
    }

    /// An encrypted repository that these snapshots have been copied to.
    pub fn copy_with_other_keys(&self, snapshots: &[Snapshot]) -> Repository {
        let mut options = OpenOptions::default();
        with_password(&mut options);
        let other =
            Repository::init(Disk::new(Distance::Local), &small_settings(), &options).unwrap();
        assert_eq!(
            self.world
                .repository
                .copy_to(&other, snapshots)
                .unwrap()
                .copied
                .len(),
            snapshots.len()
        );
        other
    }

    pub fn snapshots(&self) -> Vec<Snapshot> {
        self.versions
            .iter()
            .map(|(snapshot, _)| snapshot.clone())
            .collect()
    }

    /// Restores a version, and gives the paths that were reported as not restored. Every file that
    /// is there must be right, and every file that is not must be at or below one of those paths.
    #[track_caller]
    pub fn restore(&self, version: usize) -> BTreeSet<PathBuf> {
        let (snapshot, expected) = &self.versions[version];
        self.world.listener.skipped.lock().unwrap().clear();
        let (target, report) = self.world.restore(snapshot);
        let skipped = self.world.listener.skipped.lock().unwrap().clone();
        assert_eq!(report.failed, skipped.len() as u64);
        let relative = |path: &[u8]| {
            as_path(path)
                .strip_prefix(target.path())
                .unwrap()
                .to_owned()
        };
        let failed: BTreeSet<_> = skipped.iter().map(|(path, _)| relative(path)).collect();
        let top = target.path().join("data");
        let found = if top.exists() {
            tree::read(&top)
        } else {
            Tree::new()
        };
        for (path, facts) in &found {
            assert_eq!(Some(facts), expected.get(path), "at {path:?}");
            assert!(facts.content.is_none() || !failed.contains(&Path::new("data").join(path)));
        }
        for path in expected.keys().filter(|path| !found.contains_key(*path)) {
            assert!(
                failed
                    .iter()
                    .any(|failed| Path::new("data").join(path).starts_with(failed)),
                "{path:?}"
            );
        }
        failed
    }

    /// The paths of a version that a report names.
    pub fn named(&self, hurt: &[Hurt], version: usize) -> BTreeSet<PathBuf> {
        let Some(hurt) = hurt
            .iter()
            .find(|hurt| hurt.snapshot == self.versions[version].0.id)
        else {
            return BTreeSet::new();
        };
        assert_eq!(hurt.count, hurt.paths.len() as u64);
        hurt.paths
            .iter()
            .map(|path| as_path(path).to_owned())
            .collect()
    }

    #[track_caller]
    pub fn assert_whole(&self) {
        self.world.assert_sound();
        assert_eq!(self.world.repository.snapshots().unwrap().unreadable, []);
        assert_eq!(
            [self.restore(0), self.restore(1)],
            [BTreeSet::new(), BTreeSet::new()]
        );
    }
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
