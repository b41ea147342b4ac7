//! Each kind of file against each kind of damage: checked, restored, stored again and repaired.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::panic::{AssertUnwindSafe, catch_unwind};

use backup::storage::Storage;
use backup::{CheckReport, OpenOptions, Repository};

use super::disk::{Disk, Image};
use super::scene::{Scene, with_password};
use crate::support::{check_all, noise};

const PARITY: u8 = 10;
const SECTOR: usize = 4096;
/// In packs as small as these.
const SHARD: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Harm {
    Deleted,
    Emptied,
    CutInHalf,
    CutByOneByte,
    Lengthened,
    /// In a pack, the length of its first block.
    FlippedAtStart,
    /// In a pack, a block.
    FlippedInside,
    /// In a pack, the trailer.
    FlippedNearEnd,
    /// In a pack, the trailer's length.
    FlippedAtEnd,
    Swapped,
    Overwritten,
    FirstSectorUnreadable,
    LastSectorUnreadable,
    Unreadable,
}

use Harm::*;

const HARMS: [Harm; 14] = [
    Deleted,
    Emptied,
    CutInHalf,
    CutByOneByte,
    Lengthened,
    FlippedAtStart,
    FlippedInside,
    FlippedNearEnd,
    FlippedAtEnd,
    Swapped,
    Overwritten,
    FirstSectorUnreadable,
    LastSectorUnreadable,
    Unreadable,
];

impl Harm {
    /// Damages `name`, perhaps with the content of `other`, and gives the files that are then not
    /// as written.
    pub fn apply(self, disk: &Disk, name: &str, other: &str) -> BTreeSet<String> {
        let (own, others) = (disk.bytes(name), disk.bytes(other));
        let length = own.len();
        let spoil = |range| disk.files().get_mut(name).unwrap().unreadable = range;
        match self {
            Deleted => disk.remove(name).unwrap(),
            Emptied => disk.edit(name, Vec::clear),
            CutInHalf => disk.edit(name, |bytes| bytes.truncate(length / 2)),
            CutByOneByte => disk.edit(name, |bytes| bytes.truncate(length - 1)),
            Lengthened => disk.edit(name, |bytes| bytes.extend(noise(0, 100))),
            FlippedAtStart => disk.flip(name, 1),
            FlippedInside => disk.flip(name, length / 5),
            FlippedNearEnd => disk.flip(name, length - 30),
            FlippedAtEnd => disk.flip(name, length - 4),
            Swapped | Overwritten => disk.edit(name, |bytes| *bytes = others),
            FirstSectorUnreadable => spoil(0..SECTOR),
            LastSectorUnreadable => spoil((length - 1) / SECTOR * SECTOR..length),
            Unreadable => spoil(0..length),
        }
        if self == Swapped {
            disk.edit(other, |bytes| *bytes = own);
        }
        [name]
            .into_iter()
            .chain((self == Swapped).then_some(other))
            .map(str::to_owned)
            .collect()
    }
}

/// Whether no more of a pack's shards have changed than its parity has.
fn is_within_parity(before: &Image, after: &Image, name: &str) -> bool {
    let Some(file) = after.get(name) else {
        return false;
    };
    let byte = |at| {
        file.bytes
            .get(at)
            .filter(|_| !file.unreadable.contains(&at))
            .copied()
            .unwrap_or(0)
    };
    let shards = before[name].bytes.chunks(SHARD).enumerate();
    let allowed = (shards.len() * usize::from(PARITY)).div_ceil(100).max(2);
    shards
        .filter(|(index, shard)| {
            (index * SHARD..)
                .zip(*shard)
                .any(|(at, old)| byte(at) != *old)
        })
        .count()
        <= allowed
}

fn files(report: &CheckReport) -> BTreeSet<String> {
    report
        .damage
        .iter()
        .map(|damage| damage.file.clone())
        .collect()
}

fn contents(image: &Image) -> Vec<(&String, &[u8], bool)> {
    image
        .iter()
        .map(|(name, file)| (name, &file.bytes[..], file.unreadable.is_empty()))
        .collect()
}

/// A spare or parity makes up for the damage, and a repair leaves every file as it was written.
fn assert_made_up_for(scene: &Scene, damaged: &BTreeSet<String>) {
    let repository = &scene.world.repository;
    assert_eq!(repository.snapshots().unwrap().snapshots, scene.snapshots());
    assert_eq!(
        [scene.restore(0), scene.restore(1)],
        [BTreeSet::new(), BTreeSet::new()]
    );
    let report = check_all(repository).unwrap();
    assert_eq!((&files(&report), &report.hurt[..]), (damaged, &[][..]));
    assert!(
        report.damage.iter().all(|damage| damage.is_mendable),
        "{report:?}"
    );
    let repaired = repository.repair(None).unwrap();
    assert!(
        repaired.is_sound() && repaired.mended.iter().eq(damaged),
        "{repaired:?}"
    );
    assert!(contents(&scene.disk.image()) == contents(&scene.intact));
    scene.world.assert_sound();
}

struct PackCase<'a> {
    scene: &'a Scene,
    harm: Harm,
    damaged: BTreeSet<String>,
    /// The repository once a check has looked at it.
    checked: Image,
    report: CheckReport,
}

impl<'a> PackCase<'a> {
    /// A check names the files, and exactly the paths that a restore cannot give.
    fn check(scene: &'a Scene, harm: Harm, damaged: BTreeSet<String>) -> Self {
        let failed = [scene.restore(0), scene.restore(1)];
        scene
            .disk
            .files()
            .retain(|name, _| !name.starts_with("retired/"));
        let report = check_all(&scene.world.repository).unwrap();
        // Only its parity can tell the name of a pack that is gone.
        let is_nameless = harm == Deleted && scene.disk.names("parity/").is_empty();
        assert_eq!(
            files(&report),
            if is_nameless {
                BTreeSet::new()
            } else {
                damaged.clone()
            }
        );
        assert_eq!(report.hurt.is_empty(), harm == Swapped, "{report:?}");
        for (version, failed) in failed.iter().enumerate() {
            let named = scene.named(&report.hurt, version);
            if scene.world.options.cache_dir.is_none() {
                assert_eq!(&named, failed);
            } else {
                // An index may remember what a lost trailer said.
                assert!(
                    failed
                        .iter()
                        .all(|path| named.iter().any(|named| path.starts_with(named))),
                    "{failed:?}"
                );
            }
        }
        Self {
            scene,
            harm,
            damaged,
            checked: scene.disk.image(),
            report,
        }
    }

    fn rewind(&self) {
        self.scene.reset();
        self.scene.disk.load(&self.checked);
    }

    /// No file has changed, and still the next snapshot is whole and heals the last one.
    fn snapshot_again(&self) {
        let (world, (_, expected)) = (&self.scene.world, &self.scene.versions[1]);
        self.rewind();
        let snapshot = world.snapshot().snapshot;
        let hurt = check_all(&world.repository).unwrap().hurt;
        assert!(
            hurt.iter()
                .all(|hurt| hurt.snapshot == self.scene.versions[0].0.id),
            "{hurt:?}"
        );
        // Only the old versions of the edited files, and the listings that name them, cannot come
        // back.
        let edited = [
            "",
            "data",
            "data/folder0",
            "data/folder0/file0",
            "data/large",
        ];
        let left = self.scene.named(&hurt, 0);
        assert!(
            left.iter()
                .all(|path| edited.iter().any(|edited| path.as_os_str() == *edited)),
            "{left:?}"
        );
        world.assert_restores(&snapshot, expected);
    }

    fn repair_alone(&self) {
        let scene = self.scene;
        self.rewind();
        let repaired = scene.world.repository.repair(None).unwrap();
        if matches!(
            self.harm,
            CutByOneByte | Lengthened | FlippedNearEnd | FlippedAtEnd | Swapped
        ) {
            assert!(repaired.is_sound(), "no block was lost: {repaired:?}");
        }
        if repaired.hurt.is_empty() {
            return scene.assert_whole();
        }
        assert!(repaired.hurt.len() <= self.report.hurt.len());
        let now = scene.disk.image();
        assert!(
            self.checked
                .iter()
                .all(|(name, file)| now.get(name).is_some_and(|now| now.bytes == file.bytes)),
            "a file was deleted"
        );
        assert!(
            repaired
                .remaining
                .iter()
                .eq(self.damaged.iter().filter(|name| now.contains_key(*name)))
        );
        assert_eq!(
            check_all(&scene.world.repository).unwrap().hurt,
            repaired.hurt
        );
    }

    fn repair_from(&self, other: &Repository) {
        self.rewind();
        let repaired = self.scene.world.repository.repair(Some(other)).unwrap();
        assert!(repaired.is_sound(), "{repaired:?}");
        self.scene.assert_whole();
    }
}

fn try_packs(parity: u8, adjust: fn(&mut OpenOptions)) {
    let scene = Scene::new(parity, adjust);
    let others = [
        scene.file_copy(),
        scene.copy_with_other_keys(&scene.snapshots()),
    ];
    let packs = [
        ("data", &scene.data[0]),
        ("delta", &scene.deltas),
        ("metadata", &scene.metadata[0]),
    ];
    for_each_case(&packs, |(_, name), harm| {
        scene.reset();
        let damaged = harm.apply(&scene.disk, name, &scene.data[1]);
        let image = scene.disk.image();
        if parity > 0
            && damaged
                .iter()
                .all(|name| is_within_parity(&scene.intact, &image, name))
        {
            return assert_made_up_for(&scene, &damaged);
        }
        let case = PackCase::check(&scene, harm, damaged);
        case.snapshot_again();
        case.repair_alone();
        others.iter().for_each(|other| case.repair_from(other));
    });
}

/// Tries every harm on every file, and names all the cases that fail.
pub fn for_each_case<F: Debug>(files: &[F], mut case: impl FnMut(&F, Harm)) {
    let cases = files.iter().flat_map(|file| HARMS.map(|harm| (file, harm)));
    let failed: Vec<_> = cases
        .filter(|(file, harm)| catch_unwind(AssertUnwindSafe(|| case(file, *harm))).is_err())
        .collect();
    assert!(failed.is_empty(), "{failed:?}");
}

fn without_cache(options: &mut OpenOptions) {
    options.cache_dir = None;
}

#[test]
fn packs_with_a_warm_cache() {
    try_packs(0, |_| {});
}

#[test]
fn packs_without_a_cache() {
    try_packs(0, without_cache);
}

#[test]
fn packs_with_parity_and_a_warm_cache() {
    try_packs(PARITY, |_| {});
}

#[test]
fn encrypted_packs_with_parity_and_without_a_cache() {
    try_packs(PARITY, |options| {
        without_cache(options);
        with_password(options);
    });
}

/// Tries each of `names`, with the content of `other` where the harm needs some.
fn try_files(scene: &mut Scene, names: &[String], other: &str) {
    for_each_case(names, |name, harm| {
        scene.reset();
        let damaged = harm.apply(&scene.disk, name, other);
        // Opening reads no spare of a sound key, and takes a while with a password.
        if !name.starts_with("spare/keys/") {
            scene.world.repository = scene.world.reopen();
        }
        assert_made_up_for(scene, &damaged);
    });
}

#[test]
fn configs_snapshots_spares_and_parity() {
    for parity in [0, PARITY] {
        for adjust in [without_cache as fn(&mut OpenOptions), |_| {}] {
            let mut scene = Scene::new(parity, adjust);
            let snapshots = scene.disk.names("snapshots/");
            let names =
                ["config", &snapshots[0]].map(|name| [name.to_owned(), format!("spare/{name}")]);
            try_files(&mut scene, names.as_flattened(), &snapshots[1]);
            if let [parity, other, ..] = &scene.disk.names("parity/")[..] {
                try_files(&mut scene, std::slice::from_ref(parity), other);
            }
        }
    }
}

#[test]
fn keys_and_their_spares() {
    let mut scene = Scene::new(0, with_password);
    let names = [scene.disk.names("keys/"), scene.disk.names("spare/keys/")].concat();
    try_files(&mut scene, &names, "config");
}
