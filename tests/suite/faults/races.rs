//! Interleavings that are chosen, not left to chance.

use std::collections::VecDeque;
use std::sync::Arc;

use backup::storage::Storage;
use backup::{
    DeltaMode, ErrorKind, Password, Repository, Revision, RewriteOptions, Snapshot, SnapshotId,
};
use parking_lot::Mutex;

use super::commands::with_password;
use super::disk::{Call, Disk, Reply, Tap, Verb};
use super::history::{
    FILES_BUT_THE_SECRET, History, Outcome, SECRET, open, options, prune, require_sound,
    require_space_comes_back, settings,
};
use super::scheduler::{self, Policy, Process, Stage};
use crate::damage::hostile::digest;
use crate::support::check_all;

/// A step of the protocol, taken away by falsifying the listing that it makes.
#[derive(Clone, Copy, PartialEq)]
enum Without {
    Nothing,
    /// This process gets its first listing of `retired/` again and again, with only its own
    /// additions.
    ListingRetiredAgain(usize),
    /// No writer shows under `running/`.
    WaitingForWriters,
}

#[derive(Clone, Copy)]
enum Step {
    /// A process runs up to, and not into, such a call.
    Until(usize, Verb, &'static str),
    ToEnd(usize),
    Do(fn(&mut Stage)),
}

struct Script {
    steps: VecDeque<Step>,
    without: Without,
    first_listing: Option<Vec<String>>,
}

impl Policy for Script {
    fn decide(&mut self, stage: &mut Stage, call: Option<Call>) {
        match (self.steps.front(), call) {
            (Some(&Step::Until(_, verb, start)), Some(call)) if call.is(verb, start) => {}
            (Some(Step::ToEnd(_)), None) => {}
            (_, Some(_)) => return,
            // The script has failed, which shows in its not being used up.
            (_, None) => return stage.current = stage.unfinished()[0],
        }
        self.steps.pop_front();
        while let Some(&Step::Do(action)) = self.steps.front() {
            action(stage);
            self.steps.pop_front();
        }
        stage.current = match self.steps.front() {
            Some(&(Step::Until(process, ..) | Step::ToEnd(process))) => process,
            _ => stage.unfinished()[0],
        };
    }

    fn serve(&mut self, stage: &Stage, call: Call) -> backup::Result<Reply> {
        let mut reply = stage.disk.apply(call)?;
        if self.without == Without::WaitingForWriters && call.is(Verb::List, "running") {
            reply.listing.retain(|file| !file.name.contains("-writer-"));
        }
        if self.without == Without::ListingRetiredAgain(stage.current)
            && call.is(Verb::List, "retired")
        {
            let first = self
                .first_listing
                .get_or_insert_with(|| stage.disk.names("retired"));
            reply.listing.retain(|file| {
                first.contains(&file.name) || stage.written[stage.current].contains(&file.name)
            });
        }
        Ok(reply)
    }
}

/// Follows a script, which begins with the first process. The others then run to their ends in
/// order.
fn play(disk: &Disk, processes: Vec<Process>, steps: &[Step], without: Without) -> Vec<Outcome> {
    let script = Script {
        steps: steps.iter().copied().collect(),
        without,
        first_listing: None,
    };
    let (outcomes, _, script) = scheduler::run(disk, processes, script, false);
    assert!(
        script.steps.is_empty(),
        "{} steps were not reached",
        script.steps.len()
    );
    outcomes
}

fn pruner<'a>(remove: &'a [SnapshotId], max_unused: f64) -> Process<'a> {
    Box::new(move |tap| Ok(prune(&open(tap)?, remove, max_unused).map(drop)?))
}

fn writer(history: &History, version: usize) -> Process<'_> {
    Box::new(move |tap| Ok(history.snapshot(&open(tap)?, version).map(drop)?))
}

/// The snapshots that a race leaves, if all of them restore.
fn restored_after(
    history: &History,
    (disk, outcomes): (Disk, Vec<Outcome>),
) -> Outcome<Vec<Snapshot>> {
    outcomes.into_iter().for_each(Result::unwrap);
    history.require_all_restore(&open(disk.storage()).unwrap(), &[])
}

/// Asserts that `race` loses a snapshot without a step, and none with it.
fn assert_needed(
    history: &History,
    without: Without,
    race: impl Fn(Without) -> (Disk, Vec<Outcome>),
) {
    let restores = |without| restored_after(history, race(without));
    assert_eq!(restores(Without::Nothing).unwrap().len(), 1);
    let loss = restores(without).unwrap_err().to_string();
    assert!(loss.contains("does not restore"), "{loss}");
}

/// A snapshot of just what a prune is deleting.
fn writer_against_pruner(
    history: &History,
    steps: &[Step],
    without: Without,
) -> (Disk, Vec<Outcome>) {
    let (disk, old) = history.disk(0, &[0]);
    let disk = disk.with_locks(false);
    let outcomes = play(
        &disk,
        vec![writer(history, 0), pruner(&[old[0].id], 0.0)],
        steps,
        without,
    );
    (disk, outcomes)
}

#[test]
fn a_writer_must_list_the_retirements_again() {
    let history = History::new();
    let steps = [
        Step::Until(0, Verb::Write, "running/"),
        Step::Until(1, Verb::Remove, "packs/"),
        Step::ToEnd(0),
    ];
    assert_needed(&history, Without::ListingRetiredAgain(0), |without| {
        writer_against_pruner(&history, &steps, without)
    });
}

#[test]
fn a_pruner_must_wait_for_writers() {
    let history = History::new();
    let steps = [Step::Until(0, Verb::Write, "snapshots/"), Step::ToEnd(1)];
    assert_needed(&history, Without::WaitingForWriters, |without| {
        writer_against_pruner(&history, &steps, without)
    });
}

/// One prune repacks. The other takes the new packs for the older copies, and deletes them as
/// needless.
#[test]
fn a_pruner_must_list_the_retirements_again() {
    let steps = [
        Step::Until(0, Verb::Write, "retired/"),
        Step::Do(|stage| {
            stage
                .disk
                .age(|name| name.starts_with("packs/") && stage.written[0].contains(name))
        }),
        Step::Until(1, Verb::Remove, "packs/"),
        Step::ToEnd(0),
    ];
    let race = |history: &History, without| {
        let (disk, old) = history.disk(0, &[0, 1]);
        let outcomes = play(
            &disk,
            vec![pruner(&[old[0].id], 0.0), pruner(&[], 100.0)],
            &steps,
            without,
        );
        (disk, outcomes)
    };
    let history = History::with(DeltaMode::Never);
    assert_needed(&history, Without::ListingRetiredAgain(0), |without| {
        race(&history, without)
    });

    // With deltas the loss is not certain. The first prune stores them whole, the second prefers
    // whole copies of any age, and chance may put one in every new pack.
    let history = History::new();
    assert_eq!(
        restored_after(&history, race(&history, Without::Nothing))
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn a_commit_that_is_slept_through_and_then_killed_is_named_and_heals() {
    let history = History::new();
    let steps = [
        Step::Until(0, Verb::Write, "snapshots/"),
        Step::Do(|stage| stage.lapse(0)),
        Step::ToEnd(1),
        Step::Until(0, Verb::Read, "running/"),
        Step::Do(|stage| stage.is_killed[0] = true),
    ];
    let (disk, outcomes) = writer_against_pruner(&history, &steps, Without::Nothing);
    assert!(outcomes[0].is_err() && outcomes[1].is_ok());
    let repository = open(disk.storage()).unwrap();
    assert_eq!(check_all(&repository).unwrap().hurt.len(), 1);
    let refusal = prune(&repository, &[], 0.0).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Damaged);
    history.snapshot(&repository, 0).unwrap();
    assert_eq!(
        history.require_all_restore(&repository, &[]).unwrap().len(),
        2
    );
}

/// Runs `victim` once for each of its calls, and lets `intruder` do all its work just before that
/// call.
fn intrude_at_every_call<T>(
    start: &Disk,
    tap: &Tap,
    victim: impl Fn() -> T,
    intruder: impl Fn(&Disk) + Send + Sync + 'static,
    verify: impl Fn(&Disk, T) -> Outcome,
) {
    let intruder = Arc::new(intruder);
    for target in 0.. {
        let (disk, calls) = (start.fork().with_locks(false), Arc::new(Mutex::new(0)));
        let (counter, intruder) = (calls.clone(), intruder.clone());
        tap.rewire(&disk, move |call, disk| {
            let mut number = counter.lock();
            if *number == target {
                intruder(disk);
            }
            *number += 1;
            disk.apply(call)
        });
        let outcome = victim();
        if *calls.lock() <= target {
            return assert!(target > 10);
        }
        verify(&disk, outcome).unwrap_or_else(|error| panic!("before call {target}: {error}"));
    }
}

fn lapse_all(disk: &Disk) {
    disk.age(|name| name.starts_with("running/"));
}

fn require_all_well(history: &History, disk: &Disk, owed: &[SnapshotId]) -> Outcome {
    let repository = open(disk.storage())?;
    history.require_all_restore(&repository, owed)?;
    require_sound(&repository)?;
    require_space_comes_back(&repository, disk)
}

#[test]
fn a_snapshot_may_sleep_through_a_prune_at_any_call() {
    let history = History::new();
    for (parity, cuts_power) in [(10, false), (0, true)] {
        let (start, old) = history.disk(parity, &[0]);
        let tap = start.storage();
        let intruder = move |disk: &Disk| {
            lapse_all(disk);
            assert_eq!(
                prune(&open(disk.storage()).unwrap(), &[old[0].id], 0.0)
                    .unwrap()
                    .waiting_bytes,
                0
            );
            if cuts_power {
                disk.clone().cut_power(|_| false);
            }
        };
        let victim = || history.snapshot(&open(tap.clone())?, 1);
        intrude_at_every_call(&start, &tap, victim, intruder, |disk, new| {
            require_all_well(&history, disk, &[new?.id])
        });
    }
}

#[test]
fn a_prune_may_sleep_through_a_snapshot_and_a_prune_at_any_call() {
    let history = Arc::new(History::new());
    let (start, old) = history.disk(0, &[0, 1]);
    let (tap, source) = (start.storage(), history.clone());
    let intruder = move |disk: &Disk| {
        lapse_all(disk);
        let repository = open(disk.storage()).unwrap();
        source.snapshot(&repository, 0).unwrap();
        prune(&repository, &[], 0.0).unwrap();
    };
    intrude_at_every_call(
        &start,
        &tap,
        || prune(&open(tap.clone())?, &[old[0].id], 0.0),
        intruder,
        |disk, report| {
            report?;
            require_all_well(&history, disk, &[old[1].id])
        },
    );
}

#[test]
fn readers_see_no_damage_in_a_prune_at_any_call() {
    let history = History::new();
    let (start, old) = history.disk(10, &[0, 1]);
    let (tap, doomed) = (start.storage(), old[0].id);
    let victim = || {
        let repository = open(tap.clone())?;
        history
            .require_restores(&repository, &old[1])
            .and_then(|()| require_sound(&repository))
    };
    let intruder = move |disk: &Disk| {
        assert!(
            prune(&open(disk.storage()).unwrap(), &[doomed], 0.0)
                .unwrap()
                .deleted_packs
                > 0
        )
    };
    intrude_at_every_call(&start, &tap, victim, intruder, |_, outcome| outcome);
}

#[test]
fn revisions_at_the_same_time_all_count() {
    let history = History::new();
    let (start, old) = history.disk(0, &[0]);
    let (tap, id) = (start.storage(), old[0].id);
    let mut pin = Revision::default();
    pin.pinned = Some(true);
    let intruder = move |disk: &Disk| {
        let (repository, mut tag) = (open(disk.storage()).unwrap(), Revision::default());
        tag.add_tags.push("new".into());
        repository.revise(id, &tag).unwrap();
        repository
            .rewrite(&[id], &RewriteOptions::new([SECRET]))
            .unwrap();
        prune(&repository, &[], 0.0).unwrap();
    };
    intrude_at_every_call(
        &start,
        &tap,
        || open(tap.clone())?.revise(id, &pin),
        intruder,
        |disk, pinned| {
            pinned?;
            let now = open(disk.storage())?.snapshots()?.snapshots.remove(0);
            assert_eq!(
                (now.pinned, now.tags, now.totals.files),
                (true, vec!["new".to_owned()], FILES_BUT_THE_SECRET)
            );
            require_all_well(&history, disk, &[id])
        },
    );
}

#[test]
fn two_who_remove_each_others_keys_leave_one() {
    let start = Disk::default();
    let (tap, other_tap) = (start.storage(), start.storage());
    let first = Repository::init(
        tap.clone(),
        &settings(0),
        &with_password("first", &options()),
    )
    .unwrap();
    let first_key = first.keys().unwrap().remove(0).id;
    let second_key = first.add_key(&Password::new("second").unwrap()).unwrap();
    let second = Repository::open(other_tap.clone(), &with_password("second", &options())).unwrap();
    for sleeps in [false, true] {
        let (second, other_tap, first_key) = (second.clone(), other_tap.clone(), first_key.clone());
        let intruder = move |disk: &Disk| {
            if sleeps {
                lapse_all(disk);
            }
            other_tap.rewire(disk, |call, disk| disk.apply(call));
            // Either may be refused.
            let _ = second.remove_key(&first_key);
        };
        intrude_at_every_call(
            &start,
            &tap,
            || first.remove_key(&second_key),
            intruder,
            |disk, _| {
                super::history::require(!disk.names("keys").is_empty(), || "no key is left".into())
            },
        );
    }
}

#[test]
fn two_who_add_the_last_key_at_once_lock_nobody_out() {
    let (disk, options) = (Disk::default(), with_password("first", &options()));
    Repository::init(disk.storage(), &settings(0), &options).unwrap();
    // Keys of another role count too, and cost nothing to try.
    for number in 1..31 {
        let key = format!(r#"{{"role":"other {number}"}}"#);
        disk.storage()
            .write(&format!("keys/{}", digest(key.as_bytes())), key.as_bytes())
            .unwrap();
    }
    let add = |tap: Arc<Tap>| Repository::open(tap, &options)?.add_key(&Password::new("another")?);
    let adder = || -> Process { Box::new(|tap| Ok(add(tap).map(drop)?)) };
    let steps = [Step::Until(0, Verb::Write, "keys/"), Step::ToEnd(1)];
    play(&disk, vec![adder(), adder()], &steps, Without::Nothing)
        .into_iter()
        .for_each(Result::unwrap);
    assert_eq!(disk.names("keys").len(), 33);
    assert_eq!(
        add(disk.storage()).unwrap_err().to_string(),
        "a repository has at most 32 keys"
    );
}

#[test]
fn a_reader_keeps_looking_for_chunks_while_the_repository_changes() {
    let world = crate::support::World::new();
    let browser = world.repository.browse().unwrap();
    for round in 0..8 {
        world.write("file", round.to_string());
        assert_eq!(
            browser
                .lookup(&world.snapshot().snapshot, b"data/file")
                .unwrap()
                .size(),
            1
        );
    }
}

#[test]
fn a_prune_leaves_a_revision_that_another_has_yet_to_merge() {
    let history = History::new();
    let (disk, old) = history.disk(0, &[0]);
    let id = old[0].id;
    let pin: Process = Box::new(|tap| Ok(super::commands::tag_and_pin(&open(tap)?, id)?));
    let rewrite: Process = Box::new(|tap| {
        Ok(open(tap)?
            .rewrite(&[id], &RewriteOptions::new([SECRET]))
            .map(drop)?)
    });
    let steps = [
        Step::Until(0, Verb::Write, "snapshots/"),
        Step::ToEnd(1),
        Step::Until(0, Verb::List, "snapshots"),
        Step::ToEnd(2),
    ];
    play(
        &disk,
        vec![pin, rewrite, pruner(&[], 0.0)],
        &steps,
        Without::Nothing,
    )
    .into_iter()
    .for_each(Result::unwrap);
    let now = history
        .require_all_restore(&open(disk.storage()).unwrap(), &[id])
        .unwrap()
        .remove(0);
    assert_eq!((now.pinned, now.totals.files), (true, FILES_BUT_THE_SECRET));
}

/// A way to a disk that takes no locks, such as SFTP from a container under the pruner's own
/// kernel.
struct WithoutLocks(Arc<Tap>, Option<String>);

impl Storage for WithoutLocks {
    fn location(&self) -> String {
        self.0.location()
    }

    fn list(&self, folder: &str) -> backup::Result<Vec<backup::storage::Listed>> {
        self.0.list(folder)
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> backup::Result<Vec<u8>> {
        self.0.read(name, offset, length)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> backup::Result<()> {
        self.0.write(name, bytes)
    }

    fn remove(&self, name: &str) -> backup::Result<()> {
        self.0.remove(name)
    }

    fn sync(&self, folder: &str, reach: backup::storage::Reach) -> backup::Result<()> {
        self.0.sync(folder, reach)
    }

    fn is_held(&self, name: &str) -> Option<bool> {
        self.0.is_held(name)
    }

    fn lock_scope(&self) -> Option<String> {
        self.1.clone()
    }
}

#[test]
fn a_writer_that_holds_no_lock_is_not_taken_for_dead_by_its_being_free() {
    let history = History::new();
    let (start, old) = history.disk(0, &[0]);
    // Over SFTP, through another mount of the same folder, and on a disk that refuses the lock.
    for scope in [
        None,
        Some("0123456789abcdef".to_owned()),
        start.storage().lock_scope(),
    ] {
        let (disk, waiting) = (start.fork(), Arc::new(Mutex::new(0)));
        let (old, seen) = (old[0].id, waiting.clone());
        let tap = Tap::new(&disk, move |call, disk| {
            if call.is(Verb::Write, "snapshots/") {
                *seen.lock() = prune(&open(disk.storage())?, &[old], 0.0)?.waiting_bytes;
            }
            disk.apply(call)
        });
        let new = history
            .snapshot(&open(Arc::new(WithoutLocks(tap, scope))).unwrap(), 0)
            .unwrap();
        assert!(*waiting.lock() > 20_000);
        require_all_well(&history, &disk, &[new.id]).unwrap();
    }
}
