//! Listings that are served from a cache, as by sshfs, NFS, SMB and rclone. Each test shows a
//! snapshot lost without one of the rules for them, and none with it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use backup::storage::Storage;
use backup::{ErrorKind, PruneReport, Repository, SnapshotId};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::disk::{Call, Disk, Reply, Tap, Verb};
use super::history::{History, Outcome, open, options, prune, require_space_comes_back};
use crate::support::{give_up_hurt, prune_options};

/// How stale a listing may be. It is short of a lease, so that waiting for it makes no process
/// lapse.
pub const LAG: Duration = Duration::from_secs(20);

/// What one process sees of a disk: its own changes at once, and those of others late.
#[derive(Default)]
pub struct View {
    touched: HashSet<String>,
    /// A cache never goes back in time.
    listed_as_of: HashMap<String, SystemTime>,
}

impl View {
    pub fn serve(&mut self, disk: &Disk, call: Call, staleness: Duration) -> backup::Result<Reply> {
        if matches!(call.verb, Verb::Write | Verb::Remove) {
            self.touched.insert(call.name.to_owned());
        }
        let mut reply = disk.apply(call)?;
        if call.verb == Verb::List {
            let as_of = self
                .listed_as_of
                .entry(call.name.to_owned())
                .or_insert(SystemTime::UNIX_EPOCH);
            *as_of = (disk.now() - staleness).max(*as_of);
            reply.listing = disk.list_as_of(call.name, *as_of, |name| self.touched.contains(name));
        }
        Ok(reply)
    }
}

/// Prunes until every retirement and every notice of lag has had its time.
pub fn let_all_settle(repository: &Repository, disk: &Disk) -> Outcome {
    for _ in 0..4 {
        disk.pass(Duration::from_secs(30 * 86_400));
        prune(repository, &[], 0.0)?;
    }
    Ok(())
}

/// A mount whose listings of the folders that end in one of `stale` are as old as can be. `before`
/// hears of each call.
fn mount_with(
    disk: &Disk,
    stale: &'static [&str],
    before: impl Fn(Call) + Send + Sync + 'static,
) -> Arc<Tap> {
    let view = Mutex::new(View::default());
    let tap = Tap::new(disk, move |call, disk| {
        before(call);
        let is_stale = stale.iter().any(|folder| call.name.ends_with(folder));
        view.lock()
            .serve(disk, call, if is_stale { LAG } else { Duration::ZERO })
    });
    tap.admit_lag(LAG);
    tap
}

fn mount(disk: &Disk, stale: &'static [&str]) -> Repository {
    open(mount_with(disk, stale, |_| {})).unwrap()
}

/// A disk with a snapshot of the first version, which every listing shows.
fn start(history: &History) -> (Disk, SnapshotId) {
    let (disk, old) = history.disk(0, &[0]);
    let disk = disk.with_locks(false).with_journal();
    disk.pass(2 * LAG);
    (disk, old[0].id)
}

fn prune_settling(
    repository: &Repository,
    remove: &[SnapshotId],
    settle: Option<Duration>,
) -> PruneReport {
    let mut options = prune_options();
    (options.remove, options.max_unused, options.settle) = (remove.to_vec(), 0.0, settle);
    repository
        .prune(repository.plan_prune(&options).unwrap())
        .unwrap()
}

/// A process whose cache folder knows what each pack holds, so that only a listing can tell it that
/// one is gone.
struct Writer {
    repository: Repository,
    _cache: TempDir,
}

impl Writer {
    fn remembering(history: &History, disk: &Disk, stale: &'static [&str]) -> Self {
        let (cache, mut options) = (history.scratch(), options());
        options.cache_dir = Some(cache.path().to_owned());
        let repository = Repository::open(mount_with(disk, stale, |_| {}), &options).unwrap();
        repository.browse().unwrap();
        Self {
            repository,
            _cache: cache,
        }
    }

    /// Stores the first version again.
    fn snapshot(&self, history: &History) -> SnapshotId {
        history.snapshot(&self.repository, 0).unwrap().id
    }
}

/// Asserts that the snapshot which `story` gives is lost if it is told to do without a rule, and
/// safe otherwise.
fn assert_needed(story: impl Fn(&History, bool) -> (Disk, SnapshotId)) {
    let history = History::new();
    let restores = |(disk, id): &(Disk, SnapshotId)| {
        history.require_all_restore(&open(disk.storage())?, &[*id])
    };
    let loss = restores(&story(&history, false)).unwrap_err().to_string();
    assert!(loss.contains("does not restore"), "{loss}");

    let safe = story(&history, true);
    restores(&safe).unwrap();
    let repository = open(safe.0.storage()).unwrap();
    let_all_settle(&repository, &safe.0).unwrap();
    require_space_comes_back(&repository, &safe.0).unwrap();
    restores(&safe).unwrap();
}

#[test]
fn a_pruner_that_does_not_see_a_finished_snapshot_must_wait() {
    assert_needed(|history, waits| {
        let (disk, _) = start(history);
        let new = history.snapshot(&mount(&disk, &[]), 1).unwrap();
        let report = prune_settling(
            &mount(&disk, &["snapshots"]),
            &[],
            (!waits).then_some(Duration::ZERO),
        );
        assert_eq!(
            (report.settling_bytes > 0, report.settled_at.is_some()),
            (waits, waits)
        );
        (disk, new.id)
    });
}

#[test]
fn a_pruner_must_wait_for_a_writer_that_does_not_see_its_retirements() {
    assert_needed(|history, waits| {
        let (disk, old) = start(history);
        let writer = Writer::remembering(history, &disk, &["retired", "packs"]);
        prune_settling(
            &mount(&disk, &[]),
            &[old],
            (!waits).then_some(Duration::ZERO),
        );
        (disk, writer.snapshot(history))
    });
}

#[test]
fn a_pruner_on_the_server_itself_must_heed_the_notice_of_a_writer_that_lags() {
    assert_needed(|history, has_notice| {
        let (disk, old) = start(history);
        let other = history.snapshot(&mount(&disk, &[]), 1).unwrap().id;
        disk.pass(2 * LAG);
        for notice in disk.names("retired").iter().filter(|_| !has_notice) {
            disk.storage().remove(notice).unwrap();
        }
        let writer = Writer::remembering(history, &disk, &["retired", "packs"]);
        prune_settling(&open(disk.storage()).unwrap(), &[old, other], None);
        (disk, writer.snapshot(history))
    });
}

#[test]
fn a_retirement_must_outlast_its_pack() {
    assert_needed(|history, outlasts| {
        let (disk, old) = start(history);
        prune_settling(&mount(&disk, &[]), &[old], None);
        disk.pass(2 * LAG);
        let writer = Writer::remembering(history, &disk, &["packs"]);
        assert!(prune_settling(&mount(&disk, &[]), &[], None).deleted_packs > 0);
        for retirement in disk.names("retired").iter().filter(|_| !outlasts) {
            disk.storage().remove(retirement).unwrap();
        }
        (disk, writer.snapshot(history))
    });
}

/// The announcement has gone from a fresh listing, and the record is not yet in a stale one.
#[test]
fn a_writer_must_look_at_the_retirements_after_its_commit() {
    assert_needed(|history, looks| {
        let (disk, old) = start(history);
        let shared = disk.clone();
        let writer = mount_with(&disk, &[], move |call| {
            if call.is(Verb::Write, "snapshots/") {
                prune_settling(&mount(&shared, &[]), &[old], None);
                shared.pass(2 * LAG);
            }
        });
        if !looks {
            writer.hide("retired");
        }
        let new = history.snapshot(&open(writer).unwrap(), 0).unwrap();
        prune_settling(&mount(&disk, &["snapshots"]), &[], None);
        (disk, new.id)
    });
}

#[test]
fn a_snapshot_whose_packs_are_not_listed_yet_is_not_given_up_as_hurt() {
    let history = History::new();
    let (disk, _) = start(&history);
    let new = history.snapshot(&mount(&disk, &[]), 1).unwrap();
    let behind = mount(&disk, &["packs"]);
    assert_eq!(
        prune(&behind, &[], 0.0).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    assert_eq!(
        give_up_hurt(&behind).unwrap_err().kind(),
        ErrorKind::Unavailable
    );
    history
        .require_all_restore(&open(disk.storage()).unwrap(), &[new.id])
        .unwrap();
}
