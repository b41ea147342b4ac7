//! `backup run`

mod hooks;
mod job;
pub mod state;

use std::time::Instant;

use backup::{Error, ErrorKind, Filter, Repository, Result, Snapshot};
use jiff::Timestamp;
use serde_json::json;

pub use job::{Job, config_keys};

use self::hooks::Variables;
use self::state::{Record, Running};
use super::{check, copy, prune, snapshot};
use crate::context::Context;
use crate::exit::Exit;
use crate::opener::Opener;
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

Its keys are paths, copy-to, check (a percentage), the hooks before, after, on-success and on-failure, and the
long flags of snapshot, prune and copy that describe a lasting job, such as exclude, keep-daily and repo."#)]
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
    force: bool,
    dry_run: bool,
    snapshot: Option<Snapshot>,
    failure: Option<Failure>,
}

struct Failure {
    step: &'static str,
    exit: Exit,
    message: String,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let context = &context.with_profile(args.name.as_deref().or(context.profile.as_deref()))?;
    let (out, job) = (&context.out, Job::of(context)?);
    let mut run = Run { context, force: args.force, dry_run: args.dry_run, snapshot: None, failure: None };
    let (started, clock) = (Timestamp::now(), Instant::now());
    if args.dry_run {
        let taken = run.take_snapshot(&job);
        run.follow_up(&job, taken);
        return Ok(run.conclude(&run.record(started, clock)));
    }
    let profile = context.profile.as_deref().unwrap_or_default();
    let running = match Running::begin(&context.location()?, profile, started) {
        Err(busy) if busy.kind() == ErrorKind::Refused => return Err(busy),
        // A backup matters more than its record.
        begun => {
            begun.map_err(|error| out.warn(&error.context("`backup status` will not know of this run"))).ok()
        }
    };

    let prepared = job.hooks.before(&run.variables(), out);
    let taken = run.step("before", prepared).and_then(|()| run.take_snapshot(&job));
    run.note_all("after", job.hooks.after(&run.variables_with_outcome()));
    run.follow_up(&job, taken);
    run.note_all("announce", job.hooks.announce(run.failure.is_none(), &run.variables_with_outcome()));

    let record = run.record(started, clock);
    if let Some(Err(error)) = running.map(|running| running.end(&record)) {
        out.warn(&error);
    }
    Ok(run.conclude(&record))
}

impl Run<'_> {
    fn take_snapshot(&mut self, job: &Job) -> Option<(Opener, Repository)> {
        let take = || {
            // Read only now, since a hook may have written the lists or mounted the repository.
            let mut options = job.snapshot.options(&job.paths, &self.context.out)?;
            (options.force, options.dry_run) = (self.force, self.dry_run);
            let mut opener = self.context.opener()?;
            opener.options.append_only = job.snapshot.append_only;
            let repository = snapshot::open_or_create(&mut opener, &options, self.context)?;
            Ok((snapshot::take(&repository, options, &self.context.out)?, opener, repository))
        };
        let (snapshot, opener, repository) = self.step("snapshot", take())?;
        if !snapshot.is_complete() {
            let paths = format::count(snapshot.totals.missing, "path");
            self.note("snapshot", Exit::Partial, format!("{paths} could not be read"));
        }
        self.snapshot = Some(snapshot);
        Some((opener, repository))
    }

    /// Prunes, copies and checks, but only after a snapshot. None of these depends on another's success.
    fn follow_up(&mut self, job: &Job, taken: Option<(Opener, Repository)>) {
        let (Some((opener, repository)), Some(snapshot)) = (taken, &self.snapshot) else { return };
        let (context, out, dry_run) = (self.context, &self.context.out, self.dry_run);
        let mut series = Filter::default();
        (series.hosts, series.names) = (vec![snapshot.host.clone()], vec![snapshot.name.clone()]);
        if job.prune.any() && self.may_go_on() {
            let options = job.prune.options(series.clone());
            let plan = prune::make_plan(&repository, &options, dry_run, out);
            self.step(
                "prune",
                plan.and_then(|plan| prune::conclude(&repository, plan, &options, dry_run, out)),
            );
        }
        if dry_run {
            return;
        }
        for to in &job.copy_to {
            let copy = || {
                let mut snapshots = repository.snapshots()?.snapshots;
                snapshots.retain(|snapshot| series.matches(snapshot));
                copy::copy(&repository, &job.destination.open(to, &opener, context)?, &snapshots, out)
            };
            if self.may_go_on() && self.step("copy", copy()) == Some(false) {
                self.note("copy", Exit::Damaged, "some snapshots are damaged, and were not copied".into());
            }
        }
        if let Some(percent) = job.check
            && self.may_go_on()
            && self.step("check", check::check(&repository, percent, out)) == Some(false)
        {
            self.note("check", Exit::Damaged, "the check found damage".into());
        }
    }

    fn record(&self, started: Timestamp, clock: Instant) -> Record {
        Record {
            profile: self.context.profile.clone().unwrap_or_default(),
            started,
            seconds: clock.elapsed().as_secs_f64(),
            code: self.exit() as u8,
            error: self.failure.as_ref().map(|failure| failure.message.clone()),
        }
    }

    /// Each step has told people how it went, so only scripts get a summary of the whole.
    fn conclude(&self, record: &Record) -> Exit {
        let id = self.snapshot.as_ref().filter(|_| !self.dry_run).map(|snapshot| snapshot.id);
        let own = json!({"command": "run", "id": id, "dry_run": self.dry_run});
        self.context.out.emit("summary", fields::joined(record.fields(), own));
        self.exit()
    }

    fn may_go_on(&mut self) -> bool {
        self.exit() != Exit::Interrupted
            && self.step("interrupted", self.context.out.check_cancelled()).is_some()
    }

    /// Reports a step's failure, if it has one, and otherwise gives its result.
    fn step<T>(&mut self, step: &'static str, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.note_all(step, vec![error])).ok()
    }

    fn note_all(&mut self, step: &'static str, errors: Vec<Error>) {
        for error in errors {
            self.note(step, self.context.out.fail(&error), error.to_string());
        }
    }

    /// The first failure counts, except that anything outranks unreadable files, and an interruption everything.
    fn note(&mut self, step: &'static str, exit: Exit, message: String) {
        if matches!(self.exit(), Exit::Done | Exit::Partial) || exit == Exit::Interrupted {
            self.failure = Some(Failure { step, exit, message });
        }
    }

    fn exit(&self) -> Exit {
        self.failure.as_ref().map_or(Exit::Done, |failure| failure.exit)
    }

    fn variables(&self) -> Variables {
        let context = self.context;
        let mut variables = vec![("BACKUP_PROFILE", context.profile.clone().unwrap_or_default().into())];
        variables.extend(context.config.path.clone().map(|path| ("BACKUP_CONFIG", path.into())));
        variables.extend(context.repo_argument().map(|repo| ("BACKUP_REPO", repo)));
        variables
    }

    fn variables_with_outcome(&self) -> Variables {
        let mut variables = self.variables();
        let mut set = |name, value: String| variables.push((name, value.into()));
        set("BACKUP_EXIT_CODE", (self.exit() as u8).to_string());
        if let Some(snapshot) = &self.snapshot {
            set("BACKUP_SNAPSHOT_ID", snapshot.id.to_string());
            set("BACKUP_ADDED_BYTES", snapshot.totals.added_bytes.to_string());
        }
        if let Some(failure) = &self.failure {
            set("BACKUP_FAILED_STEP", failure.step.to_owned());
            set("BACKUP_ERROR", failure.message.replace('\0', " "));
        }
        variables
    }
}
