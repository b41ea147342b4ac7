//! What an interrupted snapshot has stored outlasts other jobs' prunes for a week.

use std::sync::atomic::{AtomicUsize, Ordering};

use backup::{ErrorKind, SnapshotOptions};

use super::{DAY, Job};
use crate::faults::disk::{Tap, Verb, injected};
use crate::faults::history::open;
use crate::support::{failing_stream, noise};

#[derive(Clone, Copy, Debug)]
enum End {
    Killed,
    Failed,
}

/// A job with one small snapshot, and the packs of a large one that came to this end.
fn interrupted(end: End) -> Job {
    let job = Job::new();
    job.write("data/small", "small");
    job.night(&["data"]);
    job.disk.pass(DAY);
    let mut options = SnapshotOptions::default();
    options.streams.push(failing_stream(3_000_000));
    let packs = AtomicUsize::new(0);
    let tap = Tap::new(&job.disk, move |call, disk| {
        let written = packs.fetch_add(
            usize::from(call.is(Verb::Write, "packs/")),
            Ordering::Relaxed,
        );
        if matches!(end, End::Killed) && written >= 10 {
            Err(injected(ErrorKind::Other))
        } else {
            disk.apply(call)
        }
    });
    open(tap).unwrap().snapshot(options).unwrap_err();
    assert!(job.world.size_of("packs") > 400_000);
    job
}

#[test]
fn its_packs_stay_for_a_week_of_nightly_prunes_and_no_longer() {
    for end in [End::Killed, End::Failed] {
        let job = interrupted(end);
        for night in 0..6 {
            // What the other job no longer needs goes at once.
            job.write("data/small", noise(night, 30_000));
            job.night(&["data"]);
            assert!(
                job.plan(|_| {}).unwrap().unfinished_bytes > 400_000,
                "{end:?}, night {night}"
            );
            let report = job
                .prune(|options| options.retention.last = Some(1))
                .unwrap();
            assert!(
                report.deleted_packs > 0 && report.deleted_bytes < 40_000,
                "{end:?}: {report:?}"
            );
        }
        job.disk.pass(2 * DAY);
        assert!(job.prune(|_| {}).unwrap().freed_bytes() > 400_000);
        assert_eq!(job.disk.names("unfinished"), [""; 0]);
    }
}

#[test]
fn they_go_at_once_for_a_purge_and_before_any_snapshot_for_a_size() {
    let job = interrupted(End::Killed);
    assert!(
        job.prune(|options| options.max_unused = 0.0)
            .unwrap()
            .freed_bytes()
            > 400_000
    );

    let job = interrupted(End::Failed);
    job.night(&["data"]);
    assert_eq!(
        job.prune(|options| options.max_size = Some(100 << 20))
            .unwrap()
            .deleted_packs,
        0
    );
    let report = job
        .prune(|options| options.max_size = Some(100_000))
        .unwrap();
    assert!(report.removed_snapshots == 0 && job.world.size_of("") <= 100_000);
}

#[test]
fn they_go_once_another_snapshot_has_found_the_storage_full() {
    let job = interrupted(End::Failed);
    let full = Tap::new(&job.disk, |call, disk| {
        if call.is(Verb::Write, "packs/") {
            Err(injected(ErrorKind::NoSpace))
        } else {
            disk.apply(call)
        }
    });
    job.write("data/small", "changed");
    open(full)
        .unwrap()
        .snapshot(SnapshotOptions::new([&job.world.source]))
        .unwrap_err();
    assert!(job.prune(|_| {}).unwrap().freed_bytes() > 400_000);
}
