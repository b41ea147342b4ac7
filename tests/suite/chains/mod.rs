//! Chains of deltas, and recipes on top of them: what they cost, and what prunes, damage, buckets and copies do with them.

mod cost;
mod damage;
mod folding;
mod recipes;
mod remote;

use std::collections::BTreeSet;
use std::io::{Cursor, Read};
use std::sync::Arc;

use backup::storage::Distance;
use backup::{
    InitOptions, OpenOptions, Repository, Snapshot, SnapshotOptions, SnapshotReport, Stats,
    StreamSource,
};
use fastrand::Rng;

use crate::damage::disk::Disk;
use crate::support::{World, noise};

const FILE: &str = "table";

/// One file that is backed up night after night, and what it held each night.
struct Nights {
    world: World,
    disk: Arc<Disk>,
    random: Rng,
    content: Vec<u8>,
    /// The snapshots that have not been pruned.
    kept: Vec<Night>,
    count: i64,
}

struct Night {
    snapshot: Snapshot,
    content: Vec<u8>,
    /// The packs that its snapshot wrote.
    packs: BTreeSet<String>,
}

/// Nothing is compressed, so that a test can look for content in the packs.
fn settings(chunker: &str) -> InitOptions {
    let mut settings = InitOptions::default();
    settings.chunker = chunker.parse().unwrap();
    settings.pack_size = 256 << 10;
    settings.compression = 0;
    settings
}

fn read(repository: &Repository, snapshot: &Snapshot) -> std::io::Result<Vec<u8>> {
    let browser = repository.browse().unwrap();
    let file = browser.lookup(snapshot, FILE.as_bytes());
    let file = file.map_err(std::io::Error::other)?;
    let mut content = Vec::new();
    browser.open(&file).unwrap().read_to_end(&mut content)?;
    Ok(content)
}

impl Nights {
    fn new(length: usize) -> Self {
        Self::with(length, &settings("fastcdc:avg=8K"), Distance::Local, |_| {})
    }

    fn with(
        length: usize,
        settings: &InitOptions,
        distance: Distance,
        adjust: impl FnOnce(&mut OpenOptions),
    ) -> Self {
        let (world, disk) = Disk::world(distance, settings, adjust);
        Self {
            world,
            disk,
            random: Rng::with_seed(length as u64),
            content: noise(1, length),
            kept: Vec::new(),
            count: 0,
        }
    }

    /// Rewrites `bytes` in every `stretch`, each time elsewhere.
    fn edit(&mut self, bytes: usize, stretch: usize) {
        for stretch in self.content.chunks_exact_mut(stretch) {
            let at = self.random.usize(..stretch.len() - bytes);
            self.random.fill(&mut stretch[at..at + bytes]);
        }
    }

    fn snapshot(&mut self) -> SnapshotReport {
        let packs = |disk: &Disk| BTreeSet::from_iter(disk.names("packs/"));
        let packs_before = packs(&self.disk);
        let mut options = SnapshotOptions::default();
        let stream = StreamSource::new(FILE, Cursor::new(self.content.clone()));
        options.streams.push(stream);
        options.time = jiff::Timestamp::from_second(self.count * 24 * 3600).ok();
        self.count += 1;
        let report = self.world.repository.snapshot(options).unwrap();
        self.kept.push(Night {
            snapshot: report.snapshot.clone(),
            content: self.content.clone(),
            packs: &packs(&self.disk) - &packs_before,
        });
        report
    }

    /// Nights on which every chunk changes a little. Gives what each stored of the file.
    fn pass(&mut self, nights: usize) -> Vec<u64> {
        let night = |_| {
            self.edit(16, 4000);
            self.snapshot().savings.after_deltas
        };
        (0..nights).map(night).collect()
    }

    /// Removes the snapshots that `keep` does not take, by their place among those so far kept.
    fn prune(&mut self, max_unused: f64, mut keep: impl FnMut(usize) -> bool) {
        let mut numbers = 0..;
        let goes = |_: &mut Night| !keep(numbers.next().unwrap());
        let going: Vec<_> = self.kept.extract_if(.., goes).collect();
        self.world
            .prune_with(|options| {
                options.remove = going.iter().map(|night| night.snapshot.id).collect();
                options.max_unused = max_unused;
            })
            .unwrap();
    }

    fn snapshots(&self) -> Vec<Snapshot> {
        let kept = self.kept.iter();
        kept.map(|night| night.snapshot.clone()).collect()
    }

    fn stats(&self) -> Stats {
        self.world.repository.stats(&self.snapshots()).unwrap()
    }

    #[track_caller]
    fn assert_all_come_back(&self) {
        self.assert_all_come_back_from(&self.world.repository);
        self.world.assert_sound();
    }

    #[track_caller]
    fn assert_all_come_back_from(&self, repository: &Repository) {
        let snapshots = repository.snapshots().unwrap().snapshots;
        for (number, night) in self.kept.iter().enumerate() {
            let snapshot = snapshots.iter().find(|there| there.id == night.snapshot.id);
            let content = read(repository, snapshot.unwrap()).unwrap();
            assert!(content == night.content, "night {number} differs");
        }
    }
}
