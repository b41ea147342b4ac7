//! `backup run`
//!
//! A profile's `job`: its `steps` between its `hooks`. The `outcome` is kept as `state` for
//! `status`.

mod hooks;
mod job;
mod outcome;
mod relay;
pub mod state;
mod steps;
mod watch;

use std::sync::Arc;
use std::time::Instant;

use backup::{ErrorKind, Result};
use jiff::Timestamp;
use serde_json::json;

pub use job::{Job, config_keys};

use self::hooks::Variables;
use self::outcome::Outcome;
use self::state::{Record, Running};
use self::steps::{Open, Steps};
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::signals::{self, Respite};
use crate::terminal::{fields, format};

/// Run a profile of the config file: hooks, snapshot, prune, copy and check
#[derive(clap::Args)]
#[command(after_help = r#"Examples:
  backup run home
  backup run home --dry-run

A profile, in ~/.config/backup/config.toml:
  [profiles.home]
  repo = "/mnt/disk/backups"
  paths = ["~/Documents"]
  keep-daily = 7

Its keys are paths, copy-to, check (a percentage), the hooks before, after, on-success, on-failure and finally,
and the long flags of snapshot, prune and copy that describe a lasting job, such as exclude, keep-daily and repo."#)]
pub struct Args {
    /// The profile [default: the one in force, or else the top of the file]
    #[arg(value_name = "PROFILE")]
    name: Option<String>,
    /// Read every file again, and accept a source that has become empty
    #[arg(short, long)]
    force: bool,
    /// Show what the snapshot and the prune would do, and start no hook
    #[arg(short = 'n', long)]
    dry_run: bool,
}

/// One run, and what has come of it so far.
struct Run<'a> {
    context: &'a Context,
    steps: Arc<Steps>,
    outcome: Outcome<'a>,
    started: Timestamp,
    clock: Instant,
}

const DRY_PRUNE: &str = "This prune was planned without the snapshot that the run would add, so \
                         a real run may remove more.";

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let context = &context.with_profile(args.name.as_deref().or(context.profile.as_deref()))?;
    let steps = Steps {
        context: context.clone(),
        job: Job::of(context)?,
        force: args.force,
        dry_run: args.dry_run,
    };
    let mut run = Run {
        context,
        steps: Arc::new(steps),
        outcome: Outcome::new(&context.out),
        started: Timestamp::now(),
        clock: Instant::now(),
    };
    if args.dry_run {
        if let Some(open) = run.take_snapshot() {
            run.prune(&open);
            if run.steps.job.prune.any() {
                context.out.note(DRY_PRUNE);
            }
        }
        return Ok(run.conclude(&run.record()));
    }
    let (out, profile) = (&context.out, context.profile.as_deref().unwrap_or_default());
    let running = match Running::begin(&context.location()?, profile, run.started) {
        Err(busy) if busy.kind() == ErrorKind::Refused => return Err(busy),
        // A backup matters more than its record.
        begun => begun
            .map_err(|error| out.warn(&error.context("`backup status` will not know of this run")))
            .ok(),
    };

    let respite = Respite::begin();
    run.with_hooks();
    let record = run.record();
    let recorded = running.map(|running| running.end(&record));
    drop(respite);

    if let Some(Err(error)) = recorded {
        out.warn(&error);
    }
    Ok(run.conclude(&record))
}

impl Run<'_> {
    /// No hook runs while the repository is open, so any of them can unmount its disk.
    fn with_hooks(&mut self) {
        let steps = self.steps.clone();
        let hooks = &steps.job.hooks;
        let prepared = hooks.before(&self.variables(), &self.context.out);
        let mut open = self
            .outcome
            .step("before", prepared)
            .and_then(|()| self.take_snapshot());
        if hooks.has_after() {
            let closed = open.map(Open::close).filter(|_| steps.has_follow_up());
            self.outcome
                .hooks_failed("after", hooks.after(&self.variables_with_outcome()));
            open = closed.and_then(|closed| self.attempt("after", |_| closed.reopen()));
        }
        if let Some(open) = open {
            self.follow_up(open);
        }
        let exit = self.outcome.exit();
        self.outcome.hooks_failed(
            "announce",
            hooks.announce(exit, &self.variables_with_outcome()),
        );
        self.outcome
            .hooks_failed("finally", hooks.finally(&self.variables_with_outcome()));
    }

    fn take_snapshot(&mut self) -> Option<Open> {
        let (snapshot, open) = self.attempt("snapshot", Steps::snapshot)?;
        if !snapshot.is_complete() {
            let paths = format::count(snapshot.totals.missing, "path");
            self.outcome.note(
                "snapshot",
                Exit::Partial,
                format!("{paths} could not be read"),
            );
        }
        self.outcome.snapshot = Some(snapshot);
        Some(open)
    }

    /// Prunes, copies and checks, and then closes the repository. None of these depends on
    /// another's success.
    fn follow_up(&mut self, open: Open) {
        self.prune(&open);
        for to in self.steps.job.copy_to.clone() {
            let open = open.clone();
            if self.attempt("copy", move |steps| steps.copy(&open, &to)) == Some(false) {
                self.outcome.note(
                    "copy",
                    Exit::Damaged,
                    "some snapshots are damaged, and were not copied".into(),
                );
            }
        }
        if let Some(percent) = self.steps.job.check
            && self.attempt("check", move |steps| steps.check(&open, percent)) == Some(false)
        {
            self.outcome
                .note("check", Exit::Damaged, "the check found damage".into());
        }
    }

    fn prune(&mut self, open: &Open) {
        if self.steps.job.prune.any() {
            let open = open.clone();
            self.attempt("prune", move |steps| steps.prune(&open));
        }
    }

    /// Does one step, unless the run has been cut short. Reports its failure, or else gives its
    /// result.
    fn attempt<T: Send + 'static>(
        &mut self,
        step: &'static str,
        work: impl FnOnce(&Steps) -> Result<T> + Send + 'static,
    ) -> Option<T> {
        if !self.outcome.may_go_on() {
            return None;
        }
        let steps = self.steps.clone();
        let patience = if steps.job.hooks.clean_up() {
            watch::PATIENCE
        } else {
            signals::GRACE
        };
        let result = watch::watched(&self.context.out, patience, move || work(&steps));
        self.outcome.step(step, result)
    }

    fn record(&self) -> Record {
        Record {
            profile: self.context.profile.clone().unwrap_or_default(),
            started: self.started,
            seconds: self.clock.elapsed().as_secs_f64(),
            code: self.outcome.exit() as u8,
            error: self.outcome.message(),
        }
    }

    /// Each step has told people how it went, so only scripts get a summary of them all.
    fn conclude(&self, record: &Record) -> Exit {
        self.outcome.tell_why_it_was_cut_short();
        let dry_run = self.steps.dry_run;
        let id = self
            .outcome
            .snapshot
            .as_ref()
            .filter(|_| !dry_run)
            .map(|snapshot| snapshot.id);
        let own = json!({"command": "run", "id": id, "dry_run": dry_run});
        self.context
            .out
            .emit("summary", fields::joined(record.fields(), own));
        self.outcome.exit()
    }

    fn variables(&self) -> Variables {
        let context = self.context;
        let mut variables = vec![(
            "BACKUP_PROFILE",
            context.profile.clone().unwrap_or_default().into(),
        )];
        variables.extend(
            context
                .config
                .path
                .clone()
                .map(|path| ("BACKUP_CONFIG", path.into())),
        );
        variables.extend(context.repo_argument().map(|repo| ("BACKUP_REPO", repo)));
        variables
    }

    fn variables_with_outcome(&self) -> Variables {
        [self.variables(), self.outcome.variables()].concat()
    }
}
