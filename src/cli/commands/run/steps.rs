//! The work of a run: snapshot, prune, copy and check.

use std::ffi::OsStr;

use backup::{Error, ErrorKind, Filter, Repository, Result, Snapshot};

use super::Job;
use crate::commands::run_mode::RunMode;
use crate::commands::{check, copy, prune, snapshot};
use crate::context::Context;
use crate::opener::Opener;

/// A profile's job, with the flags of `run`.
pub struct Steps {
    pub context: Context,
    pub job: Job,
    pub force: bool,
    pub dry_run: bool,
}

/// The repository that a snapshot went into, and that snapshot's series.
#[derive(Clone)]
pub struct Open {
    opener: Opener,
    repository: Repository,
    series: Filter,
}

/// The same while the repository is closed, so that it does not keep its disk busy.
pub struct Closed {
    opener: Opener,
    id: String,
    series: Filter,
}

impl Steps {
    pub fn snapshot(&self) -> Result<(Snapshot, Open)> {
        let (job, context) = (&self.job, &self.context);
        // Read only now, since a hook may have written the lists or mounted the repository.
        let mut options = job.snapshot.options(&job.paths, &context.out)?;
        options.force = self.force;
        options.dry_run = self.dry_run;
        let mut opener = context.opener()?;
        opener.options.append_only = job.snapshot.append_only;
        let repository = snapshot::open_or_create(&mut opener, &options, context)?;
        let snapshot = snapshot::take(&repository, options, &context.out)?;
        let mut series = Filter::default();
        series.hosts = vec![snapshot.host.clone()];
        series.names = vec![snapshot.name.clone()];
        Ok((
            snapshot,
            Open {
                opener,
                repository,
                series,
            },
        ))
    }

    /// Whether anything needs the repository after the snapshot.
    pub fn has_follow_up(&self) -> bool {
        self.job.prune.any() || !self.job.copy_to.is_empty() || self.job.check.is_some()
    }

    pub fn prune(&self, open: &Open) -> Result<()> {
        let (options, out) = (
            self.job.prune.options(open.series.clone()),
            &self.context.out,
        );
        let mode = RunMode::from_flag(self.dry_run);
        let plan = prune::make_plan(&open.repository, &options, mode, out)?;
        prune::conclude(&open.repository, plan, &options, mode, out)
    }

    /// Says whether every snapshot was sound enough to copy.
    pub fn copy(&self, open: &Open, to: &OsStr) -> Result<bool> {
        let mut snapshots = open.repository.snapshots()?.snapshots;
        snapshots.retain(|snapshot| open.series.matches(snapshot));
        let target = self.job.destination.open(to, &open.opener, &self.context)?;
        copy::copy(&open.repository, &target, &snapshots, &self.context.out)
    }

    /// Says whether the repository is sound.
    pub fn check(&self, open: &Open, percent: f64) -> Result<bool> {
        check::check(&open.repository, percent, &self.context.out)
    }
}

impl Open {
    pub fn close(self) -> Closed {
        Closed {
            id: self.repository.id(),
            opener: self.opener,
            series: self.series,
        }
    }
}

impl Closed {
    /// Fails unless the very repository that took the snapshot is still there.
    pub fn reopen(mut self) -> Result<Open> {
        let sign = match self.opener.open() {
            Ok(repository) if repository.id() == self.id => {
                return Ok(Open {
                    opener: self.opener,
                    repository,
                    series: self.series,
                });
            }
            Ok(_) => "another is in its place",
            Err(error) if error.kind() == ErrorKind::NoRepository => {
                "it was there before the 'after' hooks"
            }
            Err(error) => return Err(error),
        };
        let message = format!(
            "the repository at {} has gone away: {sign}",
            self.opener.storage.location()
        );
        Err(Error::new(ErrorKind::NoRepository, message).with_hint(
            "unmount its disk in a 'finally' hook, which runs after prune, copy and check",
        ))
    }
}
