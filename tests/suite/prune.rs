//! What a prune removes, what it frees, and when it keeps its hands off.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use backup::storage::{MemoryStorage, Storage};
use backup::{
    DeltaMode, ErrorKind, Reason, Remedy, Repository, Revision, RewriteOptions, Snapshot,
    SnapshotId,
};

use crate::faults::disk::{Disk, Tap, Verb, injected};
use crate::faults::history::{self, History, open, prune, require_sound, require_space_comes_back};
use crate::support::{World, noise, prune_options, small_settings, tree};

fn ids(world: &World) -> Vec<SnapshotId> {
    world
        .repository
        .snapshots()
        .unwrap()
        .snapshots
        .iter()
        .map(|snapshot| snapshot.id)
        .collect()
}

/// Snapshots that share nothing, of 100,000 bytes each.
fn unrelated(world: &World, count: u64) -> Vec<SnapshotId> {
    let take = |seed| {
        world.write("file", noise(seed, 100_000));
        world.snapshot().snapshot.id
    };
    (0..count).map(take).collect()
}

fn revise(
    world: &World,
    id: SnapshotId,
    adjust: impl FnOnce(&mut Revision),
) -> backup::Result<Snapshot> {
    let mut revision = Revision::default();
    adjust(&mut revision);
    world.repository.revise(id, &revision)
}

#[test]
fn rules_apply_to_each_series_and_spare_the_future_and_the_last_complete() {
    let world = World::new();
    let take = |host: &str, time: &str, is_complete: bool| {
        world.write("file", format!("{host} {time}"));
        let report = world.snapshot_with(|options| {
            (options.host, options.name, options.time) =
                (Some(host.into()), Some("daily".into()), time.parse().ok());
            options
                .paths
                .extend((!is_complete).then(|| world.scratch.path().join("absent")));
        });
        (report.unwrap().snapshot, tree::read(&world.source))
    };
    take("laptop", "2020-01-01T10:00Z", true);
    let complete = take("laptop", "2020-01-02T10:00Z", true);
    let partial = take("laptop", "2020-01-03T10:00Z", false);
    let future = take("laptop", "2999-01-01T10:00Z", true);
    let other = take("server", "2019-01-01T10:00Z", true);

    let refusal = world
        .prune_with(|options| options.retention.last = Some(0))
        .unwrap_err();
    assert_eq!((refusal.kind(), ids(&world).len()), (ErrorKind::Refused, 5));
    assert_eq!(
        world
            .prune_with(|options| options.retention.daily = Some(1))
            .unwrap()
            .removed_snapshots,
        1
    );
    let kept = [other, complete, partial, future];
    assert_eq!(
        ids(&world),
        kept.each_ref().map(|(snapshot, _)| snapshot.id)
    );
    kept.iter()
        .for_each(|(snapshot, expected)| world.assert_restores(snapshot, expected));
}

#[test]
fn a_prune_alone_frees_its_space_at_once_as_planned() {
    let world = World::new();
    let all = unrelated(&world, 3);
    let (before, mut options) = (world.size_of("packs"), prune_options());
    options.retention.last = Some(1);
    let files = world.storage.list("").unwrap();
    let plan = world.repository.plan_prune(&options).unwrap();
    assert_eq!(world.storage.list("").unwrap(), files);
    let (planned, report) = (plan.freed_bytes, world.repository.prune(plan).unwrap());
    assert_eq!(
        (report.removed_snapshots, report.waiting_bytes, ids(&world)),
        (2, 0, vec![all[2]])
    );
    assert_eq!(before - world.size_of("packs"), report.freed_bytes());
    assert!(report.freed_bytes() > 200_000 && planned.abs_diff(report.freed_bytes()) < 1000);
    assert_eq!(world.storage.list("retired").unwrap(), []);
}

#[test]
fn no_pack_goes_after_any_listing_has_failed() {
    let history = History::new();
    let (start, old) = history.disk(0, &[0, 1]);
    for target in 0.. {
        let listings = Arc::new(AtomicUsize::new(0));
        let counter = listings.clone();
        let tap = Tap::new(&start.fork(), move |call, disk| {
            let has_failed = counter.load(Ordering::Relaxed) > target;
            assert!(
                !(has_failed && call.is(Verb::Remove, "packs/")),
                "after listing {target}"
            );
            let is_counted = call.verb == Verb::List && call.name != "reserve";
            match is_counted && counter.fetch_add(1, Ordering::Relaxed) == target {
                true => Err(injected(ErrorKind::Unavailable)),
                false => disk.apply(call),
            }
        });
        let outcome = open(tap).and_then(|repository| prune(&repository, &[old[0].id], 0.0));
        assert_eq!(outcome.is_err(), listings.load(Ordering::Relaxed) > target);
        if outcome.is_ok() {
            return assert!(target > 10);
        }
    }
}

#[test]
fn no_pack_goes_while_a_snapshot_cannot_be_read() {
    let history = History::new();
    let (start, old) = history.disk(0, &[0, 1, 2]);
    let spoil_record = |disk: &Disk| {
        let record = disk
            .names("")
            .into_iter()
            .filter(|name| name.contains(&old[1].id.to_string()));
        record.for_each(|name| disk.spoil(&name));
    };
    let lose_a_pack = |disk: &Disk| {
        let mut packs = disk.list("packs");
        let time_of = |snapshot: &Snapshot| {
            disk.list("snapshots")
                .into_iter()
                .find(|file| file.name.contains(&snapshot.id.to_string()))
                .unwrap()
                .modified
        };
        packs.retain(|pack| (time_of(&old[0])..time_of(&old[1])).contains(&pack.modified));
        disk.storage()
            .remove(&packs.iter().max_by_key(|pack| pack.size).unwrap().name)
            .unwrap();
    };
    let by_name = Remedy::MendOrRemoveRecords {
        ids: old[1].id.short(),
    };
    for (harm, way_out) in [
        (&spoil_record as &dyn Fn(&Disk), by_name),
        (&lose_a_pack, Remedy::GiveUpHurt),
    ] {
        for is_planned_first in [false, true] {
            let (disk, mut options) = (start.fork(), prune_options());
            options.remove.push(old[0].id);
            let repository = open(disk.storage()).unwrap();
            let plan = is_planned_first.then(|| repository.plan_prune(&options));
            harm(&disk);
            let packs = disk.names("packs");
            let plan = plan.unwrap_or_else(|| repository.plan_prune(&options));
            let error = plan.and_then(|plan| repository.prune(plan)).unwrap_err();
            assert_eq!(error.remedy(), Some(&way_out), "{error}");
            assert!(error.to_string().contains(&old[1].id.short()), "{error}");
            assert!(packs.iter().all(|pack| disk.names("packs").contains(pack)));
            // Naming it gives it up.
            prune(&repository, &[old[1].id], 0.0).unwrap();
            history
                .require_all_restore(&repository, &[old[2].id])
                .unwrap();
        }
    }
}

#[test]
fn of_two_copies_the_good_one_survives() {
    let history = History::new();
    let (start, snapshots) = history.disk(0, &[0, 1]);
    let (twin, _) = history.disk(0, &[1]);
    // The same chunks once more, as two snapshots at the same time leave them; some there are
    // deltas here.
    for name in twin.names("packs") {
        start
            .storage()
            .write(&name, &twin.storage().read(&name, 0, usize::MAX).unwrap())
            .unwrap();
    }
    let mut tried = 0;
    for (pack, max_unused) in start
        .names("packs")
        .iter()
        .flat_map(|pack| [(pack, 0.0), (pack, 100.0)])
    {
        let disk = start.fork();
        disk.spoil(pack);
        // Damage to a chunk that is there only once is another matter.
        if history
            .require_restores(&open(disk.fork().storage()).unwrap(), &snapshots[1])
            .is_err()
        {
            continue;
        }
        let repository = open(disk.storage()).unwrap();
        prune(&repository, &[snapshots[0].id], max_unused).unwrap();
        history
            .require_all_restore(&repository, &[snapshots[1].id])
            .unwrap();
        tried += 1;
    }
    assert!(tried >= 2 * twin.names("packs").len() + 4, "{tried}");
}

#[test]
fn dead_packs_go_though_there_is_no_room_to_rescue_a_retired_one() {
    let history = History::new();
    let (disk, old) = history.disk(0, &[0, 1, 2]);
    let newest = disk
        .list("packs")
        .into_iter()
        .max_by_key(|pack| pack.modified)
        .unwrap()
        .name;
    disk.storage()
        .write(
            &format!("retired/{}", newest.rsplit('/').next().unwrap()),
            &[],
        )
        .unwrap();
    let full = Tap::new(&disk, |call, disk| match call.bytes {
        [] => disk.apply(call),
        _ => Err(injected(ErrorKind::NoSpace)),
    });
    assert!(
        prune(&open(full).unwrap(), &[old[1].id], 0.0)
            .unwrap()
            .freed_bytes()
            > 0
    );
    let repository = open(disk.storage()).unwrap();
    history
        .require_all_restore(&repository, &[old[0].id, old[2].id])
        .unwrap();
    require_space_comes_back(&repository, &disk).unwrap();
}

/// Whether any file of the repository holds any of these bytes' pieces.
fn holds_any_of(world: &World, secret: &[u8]) -> bool {
    let pieces: std::collections::HashSet<_> = secret.chunks_exact(12).collect();
    let read =
        |file: &backup::storage::Listed| world.storage.read(&file.name, 0, usize::MAX).unwrap();
    world
        .storage
        .list("")
        .unwrap()
        .iter()
        .map(read)
        .any(|file| file.windows(12).any(|piece| pieces.contains(piece)))
}

#[test]
fn nothing_is_left_of_what_was_rewritten_away_not_even_a_base() {
    let mut settings = small_settings();
    (settings.compression, settings.parity) = (0, 5);
    let world = World::with(&settings, |_, _| Arc::new(MemoryStorage::default()));
    // The harmless file is the secret one with its secrets struck out, and so is stored as deltas
    // against it.
    let (mut secret, harmless, name) = (
        noise(1, 120_000),
        noise(1, 120_000),
        "telltale-name-of-the-file",
    );
    let secrets = noise(2, 24 * 120);
    secret
        .chunks_mut(1000)
        .zip(secrets.chunks(24))
        .for_each(|(part, word)| part[500..524].copy_from_slice(word));
    (0..40).for_each(|number| world.write(format!("other-{number}"), noise(10 + number, 500)));
    world.write(name, secret);
    world.snapshot();
    world.write("harmless", harmless);
    let second = world
        .snapshot_with(|options| options.deltas = DeltaMode::Always)
        .unwrap();
    assert!(second.savings.after_deltas < second.savings.after_deduplication * 3 / 4);

    let (all, exclude) = (ids(&world), RewriteOptions::new([name]));
    let mut trial = exclude.clone();
    trial.dry_run = true;
    let files = world.storage.list("").unwrap();
    assert_eq!(
        world.repository.rewrite(&all, &trial).unwrap()[0]
            .removed
            .bytes,
        120_000
    );
    assert_eq!(world.storage.list("").unwrap(), files);
    let reports = world.repository.rewrite(&all, &exclude).unwrap();
    assert!(holds_any_of(&world, &secrets) && holds_any_of(&world, name.as_bytes()));
    world
        .prune_with(|options| options.max_unused = 0.0)
        .unwrap();
    assert!(!holds_any_of(&world, &secrets) && !holds_any_of(&world, name.as_bytes()));

    let mut expected = tree::read(&world.source);
    expected.remove(std::path::Path::new(name));
    assert_eq!(ids(&world), all);
    world.assert_restores(&reports[1].snapshot, &expected);
    world.assert_sound();
}

#[test]
fn dead_bases_are_dissolved_only_where_that_saves_space() {
    // One version with much changed is smaller whole. Several with little changed are best left
    // sharing a base.
    let cases = [(300, 1, true), (2, 4, false)];
    for ((changed, versions, is_dissolved), max_unused) in cases
        .into_iter()
        .flat_map(|case| [(case, 1.0), (case, 5.0)])
    {
        let mut settings = small_settings();
        settings.chunker = "fixed:avg=8K".parse().unwrap();
        let world = World::with(&settings, |_, _| Arc::new(MemoryStorage::default()));
        let mut content = noise(0, 400_000);
        world.write("file", &content);
        let first = world.snapshot().snapshot.id;
        for version in 1..=versions {
            let edits = noise(version, 400 * changed);
            content
                .chunks_mut(1000)
                .zip(edits.chunks(changed))
                .for_each(|(part, edit)| part[..changed].copy_from_slice(edit));
            world.write("file", &content);
            assert!(world.snapshot().savings.after_deltas < 160_000);
        }
        let before = world.size_of("packs");
        let report = world
            .prune_with(|options| (options.remove, options.max_unused) = (vec![first], max_unused))
            .unwrap();
        assert_eq!(report.written_bytes > 300_000, is_dissolved, "{report:?}");
        // The file and its overhead, and the share that may stay unused. How much of that share
        // does stay depends on how the threads filled the packs.
        let dissolved = (406_000.0 / (1.0 - max_unused / 100.0)) as u64;
        assert!(
            world.size_of("packs") <= if is_dissolved { dissolved } else { before },
            "{report:?}"
        );
        assert!(!is_dissolved || before > 520_000);
        let last = world
            .repository
            .snapshots()
            .unwrap()
            .snapshots
            .pop()
            .unwrap();
        world.assert_restores(&last, &tree::read(&world.source));
        world.assert_sound();
    }
}

#[test]
fn a_size_limit_removes_the_oldest_that_may_go() {
    let world = World::new();
    let all = unrelated(&world, 6);
    revise(&world, all[0], |revision| revision.pinned = Some(true)).unwrap();
    assert_eq!(
        world
            .prune_with(|options| options.max_size = Some(1 << 20))
            .unwrap()
            .removed_snapshots,
        0
    );
    world
        .prune_with(|options| options.max_size = Some(380_000))
        .unwrap();
    assert_eq!(ids(&world), [all[0], all[4], all[5]]);
    assert!(world.size_of("") <= 380_000 && world.listener.warnings.lock().unwrap().is_empty());
    world
        .prune_with(|options| options.max_size = Some(1))
        .unwrap();
    assert_eq!(ids(&world), [all[0], all[4], all[5]]);
    assert!(world.listener.warnings.lock().unwrap()[0].contains("more than the size allowed"));
    world.assert_sound();
}

#[test]
fn lost_files_are_the_versions_that_no_kept_snapshot_has() {
    let world = World::new();
    let remove = |name| std::fs::remove_file(world.source.join(name)).unwrap();
    ["stays", "renamed", "deleted", "sub/edited"]
        .iter()
        .for_each(|name| world.write(name, name));
    let first = world.snapshot().snapshot.id;
    world.write("sub/edited", "second");
    let second = world.snapshot().snapshot.id;
    ["renamed", "deleted"].into_iter().for_each(remove);
    world.write("new-name", "renamed");
    world.write("sub/edited", "third");
    world.snapshot();
    let (mut options, mut lost) = (prune_options(), Vec::new());
    options.retention.last = Some(1);
    let plan = world.repository.plan_prune(&options).unwrap();
    plan.lost_files(|file| {
        lost.push((
            file.snapshot,
            String::from_utf8_lossy(file.path).into_owned(),
        ))
    })
    .unwrap();
    let expected = [
        (second, "data/deleted"),
        (second, "data/sub/edited"),
        (first, "data/sub/edited"),
    ];
    assert_eq!(lost, expected.map(|(id, path)| (id, path.to_owned())));
}

#[test]
fn pins_and_tags_keep_snapshots() {
    let world = World::new();
    let all = unrelated(&world, 4);
    revise(&world, all[0], |revision| revision.pinned = Some(true)).unwrap();
    revise(&world, all[1], |revision| {
        revision.add_tags = vec!["b".into(), "a".into(), "c".into()]
    })
    .unwrap();
    assert_eq!(
        revise(&world, all[1], |revision| revision.remove_tags =
            vec!["c".into()])
        .unwrap()
        .tags,
        ["a", "b"]
    );
    for unselectable in ["a,b", "", " a", "a\n"] {
        let bad_tag = revise(&world, all[1], |revision| {
            revision.add_tags = vec![unselectable.into()]
        });
        assert_eq!(bad_tag.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert_eq!(
        world
            .prune_with(|options| options.remove = vec![all[0]])
            .unwrap_err()
            .kind(),
        ErrorKind::Refused
    );

    let mut options = prune_options();
    (options.retention.last, options.retention.tags) = (Some(1), vec!["a".into()]);
    let plan = world.repository.plan_prune(&options).unwrap();
    let reasons: Vec<_> = plan
        .verdicts
        .iter()
        .map(|verdict| verdict.reasons.clone())
        .collect();
    assert_eq!(
        reasons,
        [
            vec![Reason::Pinned],
            vec![Reason::Tag("a".into())],
            vec![],
            vec![Reason::Last]
        ]
    );
    // A pin that comes after the plan still counts.
    revise(&world, all[2], |revision| revision.pinned = Some(true)).unwrap();
    assert_eq!(world.repository.prune(plan).unwrap().removed_snapshots, 0);
    assert_eq!(ids(&world), all);

    revise(&world, all[0], |revision| revision.pinned = Some(false)).unwrap();
    world
        .prune_with(|options| options.retention.last = Some(1))
        .unwrap();
    assert_eq!(ids(&world), all[2..]);
    assert_eq!(
        revise(&world, all[0], |_| {}).unwrap_err().kind(),
        ErrorKind::NotFound
    );
    world.assert_sound();
}

#[test]
fn an_append_only_writer_removes_nothing_and_holds_up_no_prune() {
    let history = History::new();
    let (disk, old) = history.disk(10, &[0]);
    let disk = disk.with_locks(false);
    let tap = Tap::new(&disk, |call, disk| {
        let overwrites =
            call.verb == Verb::Write && disk.names("").iter().any(|name| name == call.name);
        assert!(call.verb != Verb::Remove && !overwrites, "{}", call.name);
        disk.apply(call)
    });
    let mut options = history::options();
    options.append_only = true;
    let limited = Repository::open(tap, &options).unwrap();
    let new = history.snapshot(&limited, 1).unwrap();
    let (other, copied) = history.disk(0, &[2]);
    open(other.storage())
        .unwrap()
        .copy_to(&limited, &copied)
        .unwrap();
    require_sound(&limited).unwrap();
    let refusals = [
        prune(&limited, &[old[0].id], 0.0).map(drop),
        limited.revise(new.id, &Revision::default()).map(drop),
        limited
            .rewrite(&[new.id], &RewriteOptions::new(["own"]))
            .map(drop),
        limited.repair(None).map(drop),
    ];
    assert_eq!(
        refusals.map(|refusal| refusal.unwrap_err().kind()),
        [ErrorKind::Refused; 4]
    );

    let repository = open(disk.storage()).unwrap();
    let report = prune(&repository, &[old[0].id], 0.0).unwrap();
    assert!(report.freed_bytes() > 10_000 && report.waiting_bytes == 0);
    assert_eq!(disk.names("running"), [""; 0]);
    history
        .require_all_restore(&repository, &[new.id, copied[0].id])
        .unwrap();
}
