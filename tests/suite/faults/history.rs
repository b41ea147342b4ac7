//! A few versions of a small folder, and the means to tell whether a repository gives them back.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use backup::storage::Storage;
use backup::{
    DeltaMode, InitOptions, OpenOptions, PruneReport, Repository, RestoreOptions, RestoreTarget,
    Snapshot, SnapshotId, SnapshotOptions, UnpackMode,
};
use tempfile::TempDir;

use super::disk::Disk;
use crate::support::compressed::{gzip, revised, table};
use crate::support::{check_all, noise, prune_options};

/// Some tests expect a promise to be broken, so a broken one is an error and not a panic.
pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub fn require(holds: bool, problem: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(problem().into()) }
}

pub const VERSIONS: usize = 4;
/// The file that rewrites take out.
pub const SECRET: &str = "secret";
pub const FILES_BUT_THE_SECRET: u64 = 5;

/// Versions share one file, have two with small edits, and have two of their own. So their packs
/// hold chains of deltas and recipes, and are in turn dead, partly live and live.
fn files(version: usize) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut edited = noise(1, 5000);
    edited
        .iter_mut()
        .step_by(700)
        .for_each(|byte| *byte ^= version as u8);
    let text = (0..version).fold(table(4, 3000), |text, night| revised(&text, night as u64));
    let own = 10 + version as u64;
    let files = [
        ("dump.gz", gzip(&text)),
        ("edited", edited),
        ("own", noise(own, 11_000)),
        (SECRET, noise(2, 1500)),
        ("shared", noise(3, 4000)),
        ("sub/own", noise(100 + own, 2000)),
    ];
    files
        .into_iter()
        .map(|(name, content)| (name.into(), content))
        .collect()
}

pub fn settings(parity: u8) -> InitOptions {
    let mut settings = InitOptions::default();
    (settings.chunker, settings.pack_size) = ("fastcdc:avg=2K".parse().unwrap(), 8 << 10);
    (settings.parity, settings.compression) = (parity, 1);
    settings
}

pub fn options() -> OpenOptions {
    let mut options = OpenOptions::default();
    options.threads = 1;
    options
}

pub fn open(storage: Arc<dyn Storage>) -> backup::Result<Repository> {
    Repository::open(storage, &options())
}

pub fn version_of(snapshot: &Snapshot) -> usize {
    snapshot.time.as_second() as usize
}

pub fn prune(
    repository: &Repository,
    remove: &[SnapshotId],
    max_unused: f64,
) -> backup::Result<PruneReport> {
    let mut options = prune_options();
    (options.remove, options.max_unused) = (remove.to_vec(), max_unused);
    repository.prune(repository.plan_prune(&options)?)
}

pub fn require_sound(repository: &Repository) -> Outcome {
    let report = check_all(repository)?;
    require(report.is_sound(), || {
        format!("check found {:?} and {:?}", report.damage, report.hurt)
    })
}

pub struct History {
    folder: TempDir,
    deltas: DeltaMode,
}

impl History {
    pub fn new() -> Self {
        Self::with(DeltaMode::Auto)
    }

    pub fn with(deltas: DeltaMode) -> Self {
        // Thousands of restores are much quicker in memory.
        let folder = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        let history = Self { folder, deltas };
        for version in 0..VERSIONS {
            std::fs::create_dir_all(history.source(version).join("sub")).unwrap();
            for (name, content) in files(version) {
                std::fs::write(history.source(version).join(name), content).unwrap();
            }
        }
        history
    }

    fn source(&self, version: usize) -> PathBuf {
        self.folder.path().join(format!("{version}/data"))
    }

    pub fn scratch(&self) -> TempDir {
        TempDir::new_in(self.folder.path()).unwrap()
    }

    pub fn snapshot(&self, repository: &Repository, version: usize) -> backup::Result<Snapshot> {
        let mut options = SnapshotOptions::new([self.source(version)]);
        (options.as_path, options.time) = (
            Some("/data".into()),
            jiff::Timestamp::from_second(version as i64).ok(),
        );
        options.deltas = self.deltas;
        if self.deltas != DeltaMode::Never {
            options.unpack = UnpackMode::Always;
        }
        Ok(repository.snapshot(options)?.snapshot)
    }

    /// A new repository with snapshots of these versions.
    pub fn disk(&self, parity: u8, versions: &[usize]) -> (Disk, Vec<Snapshot>) {
        let disk = Disk::default().with_locks(true);
        let repository = Repository::init(disk.storage(), &settings(parity), &options()).unwrap();
        let snapshots = versions
            .iter()
            .map(|&version| self.snapshot(&repository, version).unwrap())
            .collect();
        (disk.settled(), snapshots)
    }

    /// Compares the files in `target` with a snapshot's. Says whether all are there; none may be
    /// wrong.
    pub fn compare(snapshot: &Snapshot, target: &Path) -> Outcome<bool> {
        let (mut expected, top) = (files(version_of(snapshot)), target.join("data"));
        if snapshot.totals.files < expected.len() as u64 {
            expected.remove(Path::new(SECRET));
        }
        for file in walkdir::WalkDir::new(&top)
            .into_iter()
            .flatten()
            .filter(|file| file.file_type().is_file())
        {
            let name = file.path().strip_prefix(&top)?;
            require(
                expected.remove(name) == Some(std::fs::read(file.path())?),
                || format!("{name:?} is wrong"),
            )?;
        }
        Ok(expected.is_empty())
    }

    pub fn restore_to(
        repository: &Repository,
        snapshot: &Snapshot,
        target: &Path,
    ) -> backup::Result<u64> {
        Ok(repository
            .restore(
                snapshot,
                &RestoreOptions::new(RestoreTarget::Folder(target.to_owned())),
            )?
            .failed)
    }

    pub fn require_restores(&self, repository: &Repository, snapshot: &Snapshot) -> Outcome {
        let target = self.scratch();
        let lost = |why: &dyn std::fmt::Display| {
            format!("version {} does not restore: {why}", version_of(snapshot))
        };
        let failed =
            Self::restore_to(repository, snapshot, target.path()).map_err(|error| lost(&error))?;
        require(
            Self::compare(snapshot, target.path())? && failed == 0,
            || lost(&"files are missing"),
        )
    }

    /// Requires that `owed` are listed, and that all that are listed restore. Gives those.
    pub fn require_all_restore(
        &self,
        repository: &Repository,
        owed: &[SnapshotId],
    ) -> Outcome<Vec<Snapshot>> {
        let list = repository.snapshots()?;
        require(list.unreadable.is_empty(), || {
            "a snapshot is unreadable".into()
        })?;
        for id in owed {
            require(
                list.snapshots.iter().any(|snapshot| snapshot.id == *id),
                || format!("{id:?} is gone"),
            )?;
        }
        list.snapshots
            .iter()
            .try_for_each(|snapshot| self.require_restores(repository, snapshot))?;
        Ok(list.snapshots)
    }
}

/// Requires that a prune that runs alone leaves only what the snapshots need.
pub fn require_space_comes_back(repository: &Repository, disk: &Disk) -> Outcome {
    disk.age(|name| name.starts_with("running/"));
    let report = prune(repository, &[], 0.0)?;
    let snapshots = repository.snapshots()?.snapshots;
    let unused = report.waiting_bytes + repository.stats(&snapshots)?.unused_bytes;
    require(unused == 0, || format!("{unused} bytes stay unused"))?;
    let mut left = [disk.names("retired"), disk.names("running")].concat();
    left.retain(|name| name != crate::upgrade::FENCE);
    require(left.is_empty(), || format!("{left:?} are left"))?;
    let count = |folder| disk.names(folder).len();
    let parity = if repository.settings()?.parity > 0 {
        count("packs")
    } else {
        0
    };
    let (found, expected) = (
        [
            count("parity"),
            count("snapshots"),
            count("spare/snapshots"),
        ],
        [parity, snapshots.len(), snapshots.len()],
    );
    require(found == expected, || {
        format!("parity files, records and spares are {found:?}, not {expected:?}")
    })
}

#[test]
fn the_history_has_chains_and_recipes() {
    let (disk, snapshots) = History::new().disk(0, &[0, 1, 2]);
    let stats = open(disk.storage()).unwrap().stats(&snapshots).unwrap();
    assert!(
        stats.longest_chain >= 2 && stats.savings.unwrapped > 0,
        "{stats:?}"
    );
}
