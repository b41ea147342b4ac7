//! Random edits, snapshots, prunes and restores. Every kept snapshot must always give back what was
//! there.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::PathBuf;
use std::sync::Arc;

use backup::storage::{LocalStorage, MemoryStorage};
use backup::{DeltaMode, Password, RestoreOptions, RestoreTarget, Snapshot};
use fastrand::Rng;

use crate::support::tree::{self, Tree};
use crate::support::{World, noise, small_settings};

const CHUNKERS: [&str; 11] = [
    "fastcdc",
    "fastcdc-2016",
    "bup",
    "borg",
    "restic",
    "rdc",
    "gear",
    "rsyncable",
    "hashsplit",
    "fixed",
    "mincdc",
];

struct Model {
    world: World,
    random: Rng,
    kept: Vec<(Snapshot, Tree)>,
    deltas_seen: bool,
}

impl Model {
    fn content(&mut self) -> Vec<u8> {
        let length = [0, 30, 900, 9_000, 60_000, 250_000][self.random.usize(..6)];
        let length = self.random.usize(length / 2..=length);
        match self.random.u8(..5) {
            0 => vec![0; length],
            1 => noise(self.random.u64(..), length)
                .iter()
                .map(|byte| b"abc \n"[usize::from(*byte) % 5])
                .collect(),
            _ => noise(self.random.u64(..), length),
        }
    }

    fn pick(&mut self, wanted: fn(walkdir::FileType) -> bool) -> Option<PathBuf> {
        let entries = walkdir::WalkDir::new(&self.world.source)
            .sort_by_file_name()
            .into_iter()
            .flatten();
        let paths: Vec<_> = entries
            .filter(|entry| wanted(entry.file_type()))
            .map(|entry| entry.into_path())
            .collect();
        self.random.choice(paths)
    }

    fn edit(&mut self) {
        let folder = self.pick(|kind| kind.is_dir()).unwrap();
        let fresh = folder.join(format!("{:x}", self.random.u64(..)));
        match (self.random.u8(..14), self.pick(|kind| kind.is_file())) {
            (0, _) => fs::create_dir(fresh).unwrap(),
            (1, _) => symlink("../nowhere", fresh).unwrap(),
            (2, _) if folder != self.world.source => fs::remove_dir_all(folder).unwrap(),
            (3, Some(file)) => fs::remove_file(file).unwrap(),
            (4, Some(file)) => fs::rename(file, fresh).unwrap(),
            (5, Some(file)) => fs::hard_link(file, fresh).unwrap(),
            (6, Some(file)) => fs::set_permissions(
                file,
                fs::Permissions::from_mode(0o600 | self.random.u32(..0o200)),
            )
            .unwrap(),
            (kind @ 7..=11, Some(file)) => {
                let mut bytes = fs::read(&file).unwrap();
                for _ in 0..self.random.usize(1..30) {
                    let start = self.random.usize(..=bytes.len());
                    let end = bytes.len().min(start + self.random.usize(..40));
                    bytes.splice(
                        start..end,
                        noise(self.random.u64(..), self.random.usize(..40)),
                    );
                }
                fs::write(if kind == 7 { fresh } else { file }, bytes).unwrap();
            }
            _ => fs::write(fresh, self.content()).unwrap(),
        }
    }

    fn snapshot(&mut self) {
        let deltas = [
            DeltaMode::Auto,
            DeltaMode::Auto,
            DeltaMode::Always,
            DeltaMode::Never,
        ][self.random.usize(..4)];
        // So that the source is never empty, and something always lends itself to a delta.
        self.world.write(
            "journal",
            [noise(self.random.u64(..), 8), noise(0, 9000)].concat(),
        );
        let report = self
            .world
            .snapshot_with(|options| options.deltas = deltas)
            .unwrap();
        assert!(report.snapshot.is_complete());
        self.deltas_seen |= report.savings.after_deltas < report.savings.after_deduplication;
        self.kept
            .push((report.snapshot, tree::read(&self.world.source)));
    }

    fn prune(&mut self) {
        let mut remove = Vec::new();
        while self.kept.len() > 1 && self.random.bool() {
            remove.push(self.kept.remove(self.random.usize(..self.kept.len())).0.id);
        }
        let max_unused = [0.0, 5.0, 40.0][self.random.usize(..3)];
        let report = self
            .world
            .prune_with(|options| (options.remove, options.max_unused) = (remove, max_unused))
            .unwrap();
        assert_eq!(report.waiting_bytes, 0);
        let snapshots = self.world.repository.snapshots().unwrap().snapshots;
        assert!(
            snapshots
                .iter()
                .eq(self.kept.iter().map(|(snapshot, _)| snapshot))
        );
        if max_unused == 0.0 {
            assert_eq!(
                self.world
                    .repository
                    .stats(&snapshots)
                    .unwrap()
                    .unused_bytes,
                0
            );
        }
    }

    /// Restores one version over another, which must leave no trace of the first.
    fn restore(&mut self) {
        let [first, second] = [(); 2].map(|()| &self.kept[self.random.usize(..self.kept.len())]);
        let (target, _) = self.world.restore(&first.0);
        tree::assert_same(&tree::read(&target.path().join("data")), &first.1);
        let mut options = RestoreOptions::new(RestoreTarget::Folder(target.path().to_owned()));
        (options.overwrite, options.delete) = (true, true);
        assert_eq!(
            self.world
                .repository
                .restore(&second.0, &options)
                .unwrap()
                .failed,
            0
        );
        tree::assert_same(&tree::read(&target.path().join("data")), &second.1);
    }

    fn run(world: World, seed: u64) {
        let mut model = Self {
            world,
            random: Rng::with_seed(seed),
            kept: Vec::new(),
            deltas_seen: false,
        };
        (0..15).for_each(|_| model.edit());
        for _ in 0..14 {
            (0..model.random.usize(..8)).for_each(|_| model.edit());
            model.snapshot();
            match model.random.u8(..6) {
                0 | 1 => model.prune(),
                2 => model.restore(),
                3 => {
                    fs::remove_dir_all(model.world.options.cache_dir.as_ref().unwrap()).unwrap();
                    model.world.repository = model.world.reopen();
                }
                _ => {}
            }
        }
        model.prune();
        for (snapshot, expected) in &model.kept {
            model.world.assert_restores(snapshot, expected);
        }
        model.world.assert_sound();
        assert!(model.deltas_seen, "seed {seed} stored no delta");
        assert_eq!(*model.world.listener.warnings.lock().unwrap(), [""; 0]);
    }
}

/// `MODEL_ROUNDS=100 cargo test model` tries more seeds.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("MODEL_ROUNDS").map_or(1, |rounds| rounds.parse().unwrap())
}

#[test]
fn every_kept_snapshot_matches_with_each_chunker() {
    for round in seeds() {
        for (seed, name) in (100 * round..).zip(CHUNKERS) {
            println!("seed {seed}, {name}");
            let mut settings = small_settings();
            settings.chunker = format!("{name}:avg=4K").parse().unwrap();
            Model::run(
                World::with(&settings, |_, _| Arc::new(MemoryStorage::default())),
                seed,
            );
        }
    }
}

#[test]
fn every_kept_snapshot_matches_on_disk_encrypted_and_with_parity() {
    for seed in seeds() {
        let mut settings = small_settings();
        settings.parity = 5;
        let world = World::with(&settings, |scratch, options| {
            options.password = Some(Password::new("secret").unwrap());
            Arc::new(LocalStorage::new(scratch.join("repo")))
        });
        Model::run(world, 50 + 100 * seed);
    }
}
