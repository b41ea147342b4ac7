//! Copying snapshots between repositories.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use backup::storage::{Distance, Storage};
use backup::{CopyReport, ErrorKind, OpenOptions, Revision, Snapshot};

use crate::damage::disk::Disk;
use crate::damage::scene::{Scene, edited, with_password};
use crate::support::tree::{self, Tree};
use crate::support::{World, noise, small_settings};

const SIZE: usize = 400_000;

struct Side {
    world: World,
    disk: Arc<Disk>,
}

impl Side {
    fn new(distance: Distance, adjust: fn(&mut OpenOptions)) -> Self {
        let (world, disk) = Disk::world(distance, &small_settings(), adjust);
        Self { world, disk }
    }

    fn plain() -> Self {
        Self::new(Distance::Local, |_| {})
    }

    fn take(&self) -> (Snapshot, Tree) {
        (
            self.world.snapshot().snapshot,
            tree::read(&self.world.source),
        )
    }

    /// Snapshots of a file that is edited throughout each time.
    fn history(&self, count: u64) -> Vec<(Snapshot, Tree)> {
        let version = |seed| {
            self.world
                .write("folder/file", edited(noise(1, SIZE), seed));
            self.take()
        };
        (0..count).map(version).collect()
    }

    fn copy(&self, target: &Side, versions: &[(Snapshot, Tree)]) -> backup::Result<CopyReport> {
        let snapshots: Vec<_> = versions
            .iter()
            .map(|(snapshot, _)| snapshot.clone())
            .collect();
        self.world
            .repository
            .copy_to(&target.world.repository, &snapshots)
    }

    #[track_caller]
    fn assert_holds(&self, versions: &[(Snapshot, Tree)]) {
        let copies = self.world.repository.snapshots().unwrap().snapshots;
        assert_eq!(copies.len(), versions.len());
        for (copy, (original, expected)) in copies.iter().zip(versions) {
            let facts = |of: &Snapshot| {
                (
                    of.id,
                    of.time,
                    of.host.clone(),
                    of.paths.clone(),
                    of.totals.bytes,
                )
            };
            assert_eq!(facts(copy), facts(original));
            self.world.assert_restores(copy, expected);
        }
        self.world.assert_sound();
    }
}

#[test]
fn snapshots_keep_their_ids_and_deltas_under_other_keys() {
    let source = Side::new(Distance::Local, with_password);
    std::os::unix::fs::symlink("nowhere", source.world.source.join("link")).unwrap();
    std::fs::File::create(source.world.source.join("sparse"))
        .unwrap()
        .set_len(1 << 20)
        .unwrap();
    let versions = source.history(4);
    // With no cache to take bases from, and reads that cost money.
    let target = Side::new(Distance::Metered, |options| {
        with_password(options);
        options.cache_size = 0;
    });
    assert_eq!(source.copy(&target, &versions).unwrap().copied.len(), 4);
    let sizes = [&source, &target].map(|side| side.world.size_of("packs"));
    assert!(
        sizes[0] < 2 * SIZE as u64 && sizes[1] < sizes[0] * 11 / 10,
        "{sizes:?}"
    );
    target.assert_holds(&versions);
}

#[test]
fn deltas_survive_when_their_bases_were_pruned_or_are_not_copied() {
    for prunes in [false, true] {
        // With several threads, how many chunks end up whole depends on their timing.
        let [source, target] =
            [(); 2].map(|()| Side::new(Distance::Local, |options| options.threads = 1));
        let versions = source.history(5);
        if prunes {
            let remove = vec![versions[0].0.id];
            source
                .world
                .prune_with(|options| (options.remove, options.max_unused) = (remove, 0.0))
                .unwrap();
        }
        source.copy(&target, &versions[1..]).unwrap();
        assert!(
            target.world.size_of("packs") < 2 * SIZE as u64,
            "{}",
            target.world.size_of("packs")
        );
        target.assert_holds(&versions[1..]);
    }
}

#[test]
fn a_later_copy_reads_and_writes_only_what_is_new() {
    let (source, target) = (Side::plain(), Side::new(Distance::Remote, with_password));
    let mut large = noise(1, 5 * SIZE);
    source.world.write("large", &large);
    source.world.write("unchanged", noise(2, 5 * SIZE));
    let mut versions = vec![source.take()];
    source.copy(&target, &versions).unwrap();
    large[SIZE] ^= 1;
    source.world.write("large", &large);
    source.world.write("new", noise(3, 10_000));
    versions.push(source.take());
    let traffic = || [&source, &target].map(|side| side.disk.traffic());
    traffic();
    let report = source.copy(&target, &versions).unwrap();
    assert_eq!(
        (report.present, report.copied),
        (vec![versions[0].0.id], vec![versions[1].0.id])
    );
    let [there, here] = traffic();
    let bytes = [there.bytes_read(), here.bytes_read(), here.bytes_written()];
    assert!(
        bytes[0] < 200_000 && bytes[1] < 50_000 && (10_000..20_000).contains(&bytes[2]),
        "{bytes:?}"
    );

    assert_eq!(source.copy(&target, &versions).unwrap().present.len(), 2);
    let [there, here] = traffic();
    assert_eq!(
        (
            there.packs_read().len(),
            here.packs_read().len(),
            here.bytes_written()
        ),
        (0, 0, 0)
    );
    target.assert_holds(&versions);
}

#[test]
fn a_copy_that_was_cut_short_does_not_send_its_packs_again() {
    let (source, target) = (Side::plain(), Side::new(Distance::Remote, with_password));
    let versions = source.history(2);
    target.disk.packs_allowed.store(4, Ordering::Relaxed);
    assert_eq!(
        source.copy(&target, &versions).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    target.assert_holds(&[]);
    assert!(target.world.size_of("packs") > SIZE as u64 / 3);
    target
        .disk
        .packs_allowed
        .store(usize::MAX, Ordering::Relaxed);
    source.copy(&target, &versions).unwrap();
    let (written, needed) = (
        target.disk.traffic().bytes_written() as u64,
        source.world.size_of(""),
    );
    assert!(written < needed * 11 / 10, "{written} for {needed}");
    target.assert_holds(&versions);
}

#[test]
fn a_revision_replaces_its_copy_and_so_does_a_sound_record_a_damaged_one() {
    let (source, target) = (Side::plain(), Side::plain());
    let mut versions = source.history(1);
    source.copy(&target, &versions).unwrap();
    let mut revision = Revision::default();
    revision.add_tags = vec!["kept".into()];
    versions[0].0 = source
        .world
        .repository
        .revise(versions[0].0.id, &revision)
        .unwrap();
    for _ in 0..2 {
        assert_eq!(source.copy(&target, &versions).unwrap().copied.len(), 1);
        target.assert_holds(&versions);
        assert_eq!(
            target.world.repository.snapshots().unwrap().snapshots[0].tags,
            ["kept"]
        );
        let files = [
            target.disk.names("snapshots/"),
            target.disk.names("spare/snapshots/"),
        ]
        .concat();
        assert_eq!(files.len(), 2);
        files.iter().for_each(|file| target.disk.flip(file, 10));
    }
}

#[test]
fn a_damaged_snapshot_is_left_out_and_the_others_are_copied() {
    let (scene, target) = (Scene::plain(), Side::plain());
    scene.disk.remove(&scene.deltas).unwrap();
    let report = scene
        .world
        .repository
        .copy_to(&target.world.repository, &scene.snapshots())
        .unwrap();
    assert_eq!(report.damaged, [scene.versions[1].0.id]);
    target.assert_holds(&scene.versions[..1]);
}

#[test]
fn pins_and_tags_are_merged_wherever_they_were_set() {
    let (source, target) = (Side::plain(), Side::plain());
    let mut versions = source.history(2);
    source.copy(&target, &versions).unwrap();
    let revise = |side: &Side, version: &Snapshot, tag: &str, pinned| {
        let mut revision = Revision::default();
        (revision.add_tags, revision.pinned) = (vec![tag.into()], pinned);
        side.world.repository.revise(version.id, &revision).unwrap()
    };
    // The first is revised more often in the source, and the second in the target.
    revise(&target, &versions[0].0, "there", Some(true));
    revise(&source, &versions[0].0, "here", Some(true));
    versions[0].0 = revise(&source, &versions[0].0, "here", Some(false));
    revise(&target, &versions[1].0, "there", Some(true));
    revise(&target, &versions[1].0, "there", Some(false));
    versions[1].0 = revise(&source, &versions[1].0, "here", Some(true));
    assert_eq!(source.copy(&target, &versions).unwrap().copied.len(), 2);
    for copy in target.world.repository.snapshots().unwrap().snapshots {
        assert_eq!(
            (copy.pinned, copy.tags),
            (true, vec!["here".to_owned(), "there".to_owned()])
        );
    }
    assert_eq!(source.copy(&target, &versions).unwrap().present.len(), 2);
    target.assert_holds(&versions);
}

#[test]
fn a_rewrite_on_either_side_stays_on_that_side() {
    let (source, target) = (Side::plain(), Side::plain());
    source.world.write("other", "stays");
    let mut versions = source.history(2);
    source.copy(&target, &versions).unwrap();
    let rewrite = |side: &Side, version: &Snapshot| {
        side.world
            .repository
            .rewrite(&[version.id], &backup::RewriteOptions::new(["file"]))
            .unwrap()
            .remove(0)
            .snapshot
    };
    versions[0].0 = rewrite(&source, &versions[0].0);
    rewrite(&target, &versions[1].0);
    let mut tag = Revision::default();
    for name in ["one", "two"] {
        tag.add_tags.push(name.into());
        versions[1].0 = source
            .world
            .repository
            .revise(versions[1].0.id, &tag)
            .unwrap();
    }
    source.copy(&target, &versions).unwrap();
    let copies = target.world.repository.snapshots().unwrap().snapshots;
    target.world.assert_restores(&copies[0], &versions[0].1);
    assert_eq!((copies[1].totals.files, copies[1].tags.len()), (1, 2));
    let expected = format!(
        "the copy of snapshot {} keeps files that a rewrite has taken out here",
        copies[0].id.short()
    );
    assert_eq!(*target.world.listener.warnings.lock().unwrap(), [expected]);
}

#[test]
fn a_copy_that_has_given_up_files_is_not_passed_over_in_silence() {
    let (source, target) = (Side::plain(), Side::plain());
    let versions = source.history(1);
    source.copy(&target, &versions).unwrap();
    let largest = target
        .disk
        .list("packs")
        .unwrap()
        .into_iter()
        .max_by_key(|pack| pack.size)
        .unwrap();
    target.disk.remove(&largest.name).unwrap();
    crate::support::give_up_hurt(&target.world.repository).unwrap();
    source.copy(&target, &versions).unwrap();
    let warnings = target.world.listener.warnings.lock().unwrap().join("\n");
    assert!(
        warnings.contains("has given up hurt files that its original has"),
        "{warnings}"
    );
}
