//! Two snapshots, two prunes, a restore and sometimes a tag or a rewrite, interleaved by seeded
//! chance, with crashes and lapses.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use backup::{ErrorKind, Repository, RewriteOptions, Snapshot, SnapshotId};
use fastrand::Rng;
use parking_lot::Mutex;

use super::commands::tag_and_pin;
use super::disk::{Call, Disk, Reply, Tap, Verb};
use super::history::{
    History, Outcome, SECRET, VERSIONS, open, prune, require, require_sound,
    require_space_comes_back,
};
use super::lagging::{LAG, View, let_all_settle};
use super::scheduler::{self, Policy, Process, Stage};

struct Chance {
    random: Rng,
    /// One in how many calls lets another go on. Some schedules switch often, and some let one run
    /// far ahead.
    switches: u32,
    kills: u32,
    lapses: u32,
    calls: usize,
    /// Each process's view, if listings lag.
    views: Option<Vec<View>>,
}

impl Policy for Chance {
    fn serve(&mut self, stage: &Stage, call: Call) -> backup::Result<Reply> {
        let Some(views) = &mut self.views else {
            return stage.disk.apply(call);
        };
        if self.random.u32(..100) == 0 {
            stage.disk.pass(LAG / 2);
        }
        let staleness = self
            .random
            .choice([Duration::ZERO, LAG / 2, LAG, LAG])
            .unwrap();
        views[stage.current].serve(&stage.disk, call, staleness)
    }

    fn decide(&mut self, stage: &mut Stage, call: Option<Call>) {
        self.calls += 1;
        // The protocol's steps are few among the reads, and get more than their share.
        let weight = call.map_or(0, |call| match call.verb {
            Verb::Read | Verb::Sync => 1,
            Verb::Write if call.name.starts_with("snapshots/") => 16,
            _ => 4,
        });
        if self.kills > 0 && self.random.u32(..1200) < weight {
            self.kills -= 1;
            stage.is_killed[stage.current] = true;
        }
        if call.is_none() || self.random.u32(..self.switches) < weight {
            if self.lapses > 0 && self.random.u32(..self.switches.min(100) + 40) > 35 {
                self.lapses -= 1;
                stage.lapse(stage.current);
            }
            stage.current = self.random.choice(stage.unfinished()).unwrap();
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Listings {
    Current,
    Lagging,
}

#[derive(Default)]
struct Tally {
    calls: AtomicUsize,
    kills: AtomicUsize,
    lapses: AtomicUsize,
    unfinished_commits: AtomicUsize,
    /// Schedules in which a pack was deleted before the last process ended.
    deleting: AtomicUsize,
}

/// A snapshot that another prune has removed first cannot be named, revised or restored.
fn unless_pruned<T>(outcome: backup::Result<T>) -> Outcome<Option<T>> {
    match outcome {
        Err(error)
            if error.kind() == ErrorKind::NotFound && error.to_string().contains("snapshot") =>
        {
            Ok(None)
        }
        other => Ok(Some(other?)),
    }
}

/// The one known gap: a process that is taken for dead just before it writes a record, and is
/// killed just after, leaves a snapshot that it never reported, and that may be hurt. Removes
/// those, as their user would.
fn remove_unfinished_commits(
    repository: &Repository,
    stage: &Stage,
    owed: &[SnapshotId],
) -> Outcome<usize> {
    let is_unfinished = |id: &SnapshotId| {
        let wrote = |process: usize| {
            stage.written[process]
                .iter()
                .any(|name| name.starts_with(&format!("snapshots/{id}")))
        };
        !owed.contains(id)
            && (0..stage.written.len())
                .any(|one| stage.is_killed[one] && stage.has_lapsed[one] && wrote(one))
    };
    let hurt = crate::support::check_all(repository)?.hurt;
    let ids: Vec<_> = hurt
        .iter()
        .map(|hurt| hurt.snapshot)
        .filter(is_unfinished)
        .collect();
    if !ids.is_empty() {
        let mut unpin = backup::Revision::default();
        unpin.pinned = Some(false);
        ids.iter()
            .try_for_each(|id| repository.revise(*id, &unpin).map(drop))?;
        prune(repository, &ids, 100.0)?;
    }
    Ok(ids.len())
}

fn try_schedule(
    history: &History,
    (start, earlier): &(Disk, Vec<Snapshot>),
    seed: u64,
    listings: Listings,
    tally: &Tally,
) -> Outcome {
    let mut random = Rng::with_seed(seed);
    let disk = start.fork().with_locks(random.u8(..5) == 0);
    let lags = listings == Listings::Lagging;
    let disk = &if lags { disk.with_journal() } else { disk };
    // What is there at the start has long been listed.
    disk.pass(if lags { 4 * LAG } else { Duration::ZERO });
    let (kept, doomed) = earlier.split_last().unwrap();
    let owed = Mutex::new(vec![kept.id]);
    let mut processes: Vec<(&str, Process)> = Vec::new();
    for _ in 0..2 {
        // Mostly a version whose data is being pruned.
        let (version, owed) = (random.usize(..VERSIONS + 2) % VERSIONS, &owed);
        let snapshot = move |tap| {
            history
                .snapshot(&open(tap)?, version)
                .map(|snapshot| owed.lock().push(snapshot.id))
        };
        processes.push(("snapshot", Box::new(move |tap| Ok(snapshot(tap)?))));
        let remove: Vec<_> = doomed
            .iter()
            .map(|snapshot| snapshot.id)
            .filter(|_| random.u8(..4) > 0)
            .collect();
        let max_unused = random.choice([0.0, 0.0, 20.0, 100.0]).unwrap();
        processes.push((
            "prune",
            Box::new(move |tap| {
                let repository = open(tap)?;
                if unless_pruned(prune(&repository, &remove, max_unused))?.is_none() {
                    prune(&repository, &[], max_unused)?;
                }
                // One prune retires, the next deletes, and a third removes the retirements.
                for _ in 0..if lags { 2 } else { 0 } {
                    disk.pass(2 * LAG);
                    prune(&repository, &[], max_unused)?;
                }
                Ok(())
            }),
        ));
    }
    processes.push((
        "restore",
        Box::new(|tap| history.require_restores(&open(tap)?, kept)),
    ));
    let [tags, rewrites] =
        [(); 2].map(|()| (random.u8(..3) == 0).then(|| random.choice(earlier).unwrap().id));
    let (tagged, rewritten) = (Mutex::new(None), Mutex::new(None));
    if let Some(id) = tags {
        let tagged = &tagged;
        processes.push((
            "tag",
            Box::new(move |tap| {
                *tagged.lock() = unless_pruned(tag_and_pin(&open(tap)?, id))?.map(|()| id);
                Ok(())
            }),
        ));
    }
    if let Some(id) = rewrites {
        let rewritten = &rewritten;
        processes.push((
            "rewrite",
            Box::new(move |tap| {
                *rewritten.lock() =
                    unless_pruned(open(tap)?.rewrite(&[id], &RewriteOptions::new([SECRET])))?
                        .map(|_| id);
                Ok(())
            }),
        ));
    }
    random.shuffle(&mut processes);
    let (names, processes): (Vec<_>, Vec<_>) = processes.into_iter().unzip();
    let admitting_lag = processes.into_iter().map(|process| -> Process {
        Box::new(move |tap: Arc<Tap>| {
            tap.admit_lag(if lags { LAG } else { Duration::ZERO });
            process(tap)
        })
    });
    let processes = admitting_lag.collect();
    let policy = Chance {
        switches: random.choice([12, 40, 120, 300]).unwrap(),
        kills: random.u32(..3),
        lapses: random.u32(..4),
        calls: 0,
        views: lags.then(|| names.iter().map(|_| View::default()).collect()),
        random: random.fork(),
    };
    let (outcomes, stage, policy) = scheduler::run(disk, processes, policy, random.bool());

    let count = |flags: &[bool]| flags.iter().filter(|flag| **flag).count();
    tally.calls.fetch_add(policy.calls, Ordering::Relaxed);
    tally
        .kills
        .fetch_add(count(&stage.is_killed), Ordering::Relaxed);
    tally
        .lapses
        .fetch_add(count(&stage.has_lapsed), Ordering::Relaxed);
    let packs = disk.names("packs");
    tally.deleting.fetch_add(
        usize::from(
            start
                .names("packs")
                .iter()
                .any(|pack| !packs.contains(pack)),
        ),
        Ordering::Relaxed,
    );
    for (process, outcome) in outcomes
        .iter()
        .enumerate()
        .filter(|(process, _)| !stage.is_killed[*process])
    {
        let Err(error) = outcome else { continue };
        let text = error.to_string();
        // A prune must stop at a pin, and at the record of a lapsed writer that has yet to mend it.
        let may_stop = names[process] == "prune"
            && (text.contains("is pinned")
                || text.contains("are damaged") && count(&stage.has_lapsed) > 0);
        // A file that is rewritten away and pruned cannot be restored any more.
        let may_lack = names[process] == "restore"
            && rewrites == Some(kept.id)
            && text.contains("does not restore");
        // What listings contradict each other on has to wait.
        let is_unavailable = error
            .downcast_ref()
            .is_some_and(|error: &backup::Error| error.kind() == ErrorKind::Unavailable);
        let may_wait = lags && is_unavailable && names[process] == "prune";
        require(may_stop || may_lack || may_wait, || {
            format!("the {} failed: {error}", names[process])
        })?;
    }

    let disk = if random.u8(..4) == 0 {
        disk.clone().cut_power(|_| random.bool())
    } else {
        disk.clone()
    };
    let (repository, mut owed) = (open(disk.storage())?, owed.into_inner());
    let (tagged, rewritten) = (tagged.into_inner(), rewritten.into_inner());
    owed.extend(tagged);
    let unfinished = remove_unfinished_commits(&repository, &stage, &owed)?;
    tally
        .unfinished_commits
        .fetch_add(unfinished, Ordering::Relaxed);
    for snapshot in history.require_all_restore(&repository, &owed)? {
        // One revision may hide another if its process is taken for dead, or the snapshot is being
        // pruned.
        let is_dead = |one: usize| stage.is_killed[one] || stage.has_lapsed[one];
        // Nor do two revisions know of each other where listings lag.
        let is_settled = tags != rewrites
            || !lags
                && snapshot.id == kept.id
                && !(0..names.len())
                    .any(|one| is_dead(one) && ["tag", "rewrite"].contains(&names[one]));
        require(
            !is_settled || Some(snapshot.id) != tagged || snapshot.pinned,
            || "a pin is lost".into(),
        )?;
        require(
            !is_settled
                || Some(snapshot.id) != rewritten
                || snapshot.totals.files == super::history::FILES_BUT_THE_SECRET,
            || "a rewrite is lost".into(),
        )?;
    }
    require_sound(&repository)?;
    if lags {
        let_all_settle(&repository, &disk)?;
    }
    require_space_comes_back(&repository, &disk)?;
    require_sound(&repository)
}

/// `SCHEDULES=20000` tries more, and `FIRST_SCHEDULE` says where to begin. A seed fixes every
/// choice, but not the random names of files or the order among one process's threads.
fn try_schedules(listings: Listings, usual_count: u64) {
    let number =
        |name, default| std::env::var(name).map_or(default, |number| number.parse().unwrap());
    let (first, count): (u64, u64) = (
        number("FIRST_SCHEDULE", 0),
        number("SCHEDULES", usual_count),
    );
    let (history, tally, failures) = (History::new(), Tally::default(), Mutex::new(Vec::new()));
    let starts = [0, 0, 10].map(|parity| history.disk(parity, &[0, 1, 2]));
    super::on_all_cores(first..first + count, |seed| {
        if let Err(error) = try_schedule(
            &history,
            &starts[seed as usize % starts.len()],
            seed,
            listings,
            &tally,
        ) {
            failures.lock().push(format!("schedule {seed}: {error}"));
        }
    });
    let [calls, kills, lapses, unfinished] = [
        tally.calls,
        tally.kills,
        tally.lapses,
        tally.unfinished_commits,
    ]
    .map(AtomicUsize::into_inner);
    println!(
        "{count} schedules, {calls} calls, {kills} kills, {lapses} lapses, {unfinished} \
         unfinished commits"
    );
    assert!(failures.lock().is_empty(), "{}", failures.lock().join("\n"));
    assert!(
        tally.deleting.into_inner() as u64 >= count / 10,
        "too few schedules delete anything"
    );
}

#[test]
fn no_interleaving_loses_a_snapshot_or_space() {
    try_schedules(Listings::Current, 300);
}

#[test]
fn nor_does_any_where_listings_lag() {
    try_schedules(Listings::Lagging, 200);
}
