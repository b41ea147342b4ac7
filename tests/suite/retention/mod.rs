//! What a prune chooses to remove, and what it must not.

mod cost;
mod damage;
mod last_copies;
mod probation;
mod sizes;
mod unfinished;
mod year;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use backup::{InitOptions, PruneOptions, PrunePlan, Reason, Snapshot, SnapshotId, SnapshotOptions};
use jiff::Timestamp;
use jiff::tz::TimeZone;

use crate::faults::disk::Disk;
use crate::support::{World, small_settings};

const DAY: Duration = Duration::from_secs(86_400);

/// Runs `test` on a thread that permissions apply to, also under root. The threads that it starts
/// inherit that.
fn without_privileges<T: Send>(test: impl FnOnce() -> T + Send) -> T {
    const NOBODY: u32 = 65_534;
    let unprivileged = || {
        // SAFETY: the call takes no pointer. It affects only this thread, and does nothing without
        // root.
        unsafe { libc::setfsuid(NOBODY) };
        test()
    };
    std::thread::scope(|scope| scope.spawn(unprivileged).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn set_readable(path: &Path, is_readable: bool) {
    use std::os::unix::fs::PermissionsExt;
    std::fs::set_permissions(
        path,
        std::fs::Permissions::from_mode(if is_readable { 0o755 } else { 0 }),
    )
    .unwrap();
}

fn time_on(disk: &Disk) -> Timestamp {
    Timestamp::try_from(disk.now()).unwrap()
}

/// A job that runs each night, on a disk whose clock can be set forward.
struct Job {
    world: World,
    disk: Disk,
}

impl Job {
    fn new() -> Self {
        Self::with(&small_settings())
    }

    fn with(settings: &InitOptions) -> Self {
        let disk = Disk::default().with_locks(true);
        let storage: Arc<_> = disk.storage();
        Self {
            world: World::with(settings, |_, _| storage),
            disk,
        }
    }

    /// A path beside the source `data`.
    fn path(&self, path: &str) -> PathBuf {
        self.world.scratch.path().join(path)
    }

    fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        self.world.write(self.path(path), content);
    }

    fn night(&self, sources: &[&str]) -> Snapshot {
        self.night_with(sources, |_| {})
    }

    fn night_with(&self, sources: &[&str], adjust: impl FnOnce(&mut SnapshotOptions)) -> Snapshot {
        self.disk.pass(DAY);
        let mut options = SnapshotOptions::new(sources.iter().map(|source| self.path(source)));
        (options.name, options.time) = (Some("job".into()), Some(time_on(&self.disk)));
        adjust(&mut options);
        self.world.repository.snapshot(options).unwrap().snapshot
    }

    fn plan(&self, adjust: impl FnOnce(&mut PruneOptions)) -> backup::Result<PrunePlan> {
        let mut options = PruneOptions::new(time_on(&self.disk).to_zoned_datetime(TimeZone::UTC));
        adjust(&mut options);
        self.world.repository.plan_prune(&options)
    }

    fn prune(&self, adjust: impl FnOnce(&mut PruneOptions)) -> backup::Result<backup::PruneReport> {
        self.world.repository.prune(self.plan(adjust)?)
    }

    /// Prunes to the last snapshot, and gives each other one that stays for a path, with that path.
    fn holders(&self) -> Vec<(SnapshotId, String)> {
        let plan = self
            .plan(|options| options.retention.last = Some(1))
            .unwrap();
        let mut holders = Vec::new();
        for verdict in &plan.verdicts {
            for reason in &verdict.reasons {
                if let Reason::LastGoodCopy(path) = reason {
                    let path = path.strip_prefix(self.world.scratch.path()).unwrap();
                    holders.push((verdict.snapshot.id, path.to_str().unwrap().to_owned()));
                }
            }
        }
        self.world.repository.prune(plan).unwrap();
        holders
    }

    fn ids(&self) -> Vec<SnapshotId> {
        self.world
            .repository
            .snapshots()
            .unwrap()
            .snapshots
            .iter()
            .map(|snapshot| snapshot.id)
            .collect()
    }

    /// The largest pack that `work` writes.
    fn pack_of<T>(&self, work: impl FnOnce() -> T) -> (T, String) {
        let before = self.disk.names("packs");
        let outcome = work();
        let new = self
            .disk
            .list("packs")
            .into_iter()
            .filter(|pack| !before.contains(&pack.name));
        (outcome, new.max_by_key(|pack| pack.size).unwrap().name)
    }
}
