//! What the tests of the library share: a scratch repository, an observer that listens, and trees
//! to compare.

pub mod compressed;
#[allow(dead_code, reason = "the unit tests use the rest")]
pub mod skip;
pub mod tree;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use backup::storage::{MemoryStorage, Storage};
use backup::{
    CheckOptions, CheckReport, Event, InitOptions, Observer, OpenOptions, PruneOptions,
    PruneReport, Repository, RestoreOptions, RestoreReport, RestoreTarget, Snapshot,
    SnapshotOptions, SnapshotReport,
};
use tempfile::TempDir;

/// Remembers the problems that it hears of.
#[derive(Default)]
pub struct Listener {
    pub skipped: Mutex<Vec<(Vec<u8>, String)>>,
    pub warnings: Mutex<Vec<String>>,
}

impl Observer for Listener {
    fn event(&self, event: Event<'_>) {
        match event {
            Event::Skipped { path, error, .. } => self
                .skipped
                .lock()
                .unwrap()
                .push((path.to_vec(), error.to_string())),
            Event::Warning(error) => self.warnings.lock().unwrap().push(error.to_string()),
            _ => {}
        }
    }
}

/// Settings under which a little data makes many chunks, blocks and packs.
pub fn small_settings() -> InitOptions {
    let mut settings = InitOptions::default();
    settings.chunker = "fastcdc:avg=2K".parse().unwrap();
    settings.pack_size = 64 << 10;
    settings
}

pub fn prune_options() -> PruneOptions {
    PruneOptions::new(jiff::ZonedDateTime::new(
        jiff::Timestamp::now(),
        jiff::tz::TimeZone::UTC,
    ))
}

/// Checks everything, data included.
pub fn check_all(repository: &Repository) -> backup::Result<CheckReport> {
    let mut options = CheckOptions::default();
    options.read_data = 100.0;
    repository.check(&options)
}

/// Takes what is hurt out of every snapshot.
pub fn give_up_hurt(repository: &Repository) -> backup::Result<Vec<backup::RewriteReport>> {
    let ids: Vec<_> = repository
        .snapshots()?
        .snapshots
        .iter()
        .map(|snapshot| snapshot.id)
        .collect();
    let mut options = backup::RewriteOptions::new([""; 0]);
    options.hurt = true;
    repository.rewrite(&ids, &options)
}

/// A stream that breaks off after this many bytes, and so ends its snapshot.
pub fn failing_stream(length: usize) -> backup::StreamSource {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> std::io::Result<usize> {
            Err(std::io::Error::other("the line has dropped"))
        }
    }
    backup::StreamSource::new(
        "dump",
        std::io::Cursor::new(noise(99, length)).chain(Broken),
    )
}

/// Bytes that do not compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A repository, a source folder named `data`, and a cache, all gone when this is dropped.
pub struct World {
    pub scratch: TempDir,
    pub source: PathBuf,
    pub storage: Arc<dyn Storage>,
    pub options: OpenOptions,
    pub listener: Arc<Listener>,
    pub repository: Repository,
}

impl World {
    /// In memory, with [`small_settings`].
    pub fn new() -> Self {
        Self::with(&small_settings(), |_, _| Arc::new(MemoryStorage::default()))
    }

    /// `storage` is given the scratch folder, and may change the options.
    pub fn with(
        settings: &InitOptions,
        storage: impl FnOnce(&Path, &mut OpenOptions) -> Arc<dyn Storage>,
    ) -> Self {
        let scratch = TempDir::new().unwrap();
        let source = scratch.path().join("data");
        std::fs::create_dir(&source).unwrap();
        let listener = Arc::new(Listener::default());
        let mut options = OpenOptions::default();
        options.cache_dir = Some(scratch.path().join("cache"));
        options.observer = listener.clone();
        let storage = storage(scratch.path(), &mut options);
        let repository = Repository::init(storage.clone(), settings, &options).unwrap();
        Self {
            scratch,
            source,
            storage,
            options,
            listener,
            repository,
        }
    }

    /// The same repository, as another process would open it.
    pub fn reopen(&self) -> Repository {
        Repository::open(self.storage.clone(), &self.options).unwrap()
    }

    /// Writes a file of the source, and the folders on the way to it.
    pub fn write(&self, path: impl AsRef<Path>, content: impl AsRef<[u8]>) {
        let path = self.source.join(path);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
    }

    pub fn snapshot_with(
        &self,
        adjust: impl FnOnce(&mut SnapshotOptions),
    ) -> backup::Result<SnapshotReport> {
        let mut options = SnapshotOptions::new([&self.source]);
        adjust(&mut options);
        self.repository.snapshot(options)
    }

    pub fn snapshot(&self) -> SnapshotReport {
        self.snapshot_with(|_| {}).unwrap()
    }

    /// Restores into a new folder, and gives that.
    pub fn restore(&self, snapshot: &Snapshot) -> (TempDir, RestoreReport) {
        let target = TempDir::new_in(self.scratch.path()).unwrap();
        let options = RestoreOptions::new(RestoreTarget::Folder(target.path().to_owned()));
        let report = self.repository.restore(snapshot, &options).unwrap();
        (target, report)
    }

    /// Asserts that a snapshot of the source restores to exactly `expected`.
    #[track_caller]
    pub fn assert_restores(&self, snapshot: &Snapshot, expected: &tree::Tree) {
        let (target, report) = self.restore(snapshot);
        assert_eq!(
            report.failed,
            0,
            "{:?}",
            self.listener.skipped.lock().unwrap()
        );
        tree::assert_same(&tree::read(&target.path().join("data")), expected);
    }

    pub fn prune_with(
        &self,
        adjust: impl FnOnce(&mut PruneOptions),
    ) -> backup::Result<PruneReport> {
        let mut options = prune_options();
        adjust(&mut options);
        self.repository.prune(self.repository.plan_prune(&options)?)
    }

    #[track_caller]
    pub fn assert_sound(&self) {
        let report = check_all(&self.repository).unwrap();
        assert!(report.is_sound(), "{report:?}");
    }

    pub fn largest_pack(&self) -> backup::storage::Listed {
        let packs = self.storage.list("packs").unwrap();
        packs.into_iter().max_by_key(|pack| pack.size).unwrap()
    }

    /// The size of the repository's files below a folder; of all of them for `""`.
    pub fn size_of(&self, folder: &str) -> u64 {
        self.storage
            .list(folder)
            .unwrap()
            .iter()
            .map(|file| file.size)
            .sum()
    }
}
