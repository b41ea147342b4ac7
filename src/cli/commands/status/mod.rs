//! `backup status`
//!
//! It finds the `health` of each repository, and shows that as a table or for `prometheus`.

mod health;
mod prometheus;

use backup::storage::Location;
use backup::text::format_size;
use backup::{Error, ErrorKind, Result};
use jiff::{Span, ZonedDateTime};
use serde_json::json;

use self::health::{Health, Series, series};
use super::run::state::{self, Record};
use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{invalid, values};
use crate::terminal::{Output, Table, format};

/// Say whether backups are up to date, and exit with 1 if not
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup status --max-age 26h
  backup status --prometheus > backup.prom")]
pub struct Args {
    /// A series is stale when its newest snapshot is older than this
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    max_age: Option<Span>,
    /// Print metrics in the Prometheus text format instead
    #[arg(long)]
    prometheus: bool,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    if args.prometheus && context.out.is_json() {
        return Err(
            invalid("--prometheus and --json both print to standard output")
                .with_hint("choose one"),
        );
    }
    let now = ZonedDateTime::now();
    let fresh_from = args
        .max_age
        .and_then(|age| now.checked_sub(age).ok())
        .map(|time| time.timestamp());
    let mut healths = Vec::new();
    for (location, contexts) in repositories(context)? {
        let filter = args.narrow.filter();
        let series = contexts[0]
            .open()
            .and_then(|repository| repository.snapshots())
            .map(|list| {
                let mut snapshots = list.snapshots;
                snapshots.retain(|snapshot| filter.matches(snapshot));
                series(snapshots, now.timestamp(), fresh_from)
            });
        let last_run = |context: &Context| {
            state::last_run(&location, context.profile.as_deref().unwrap_or_default())
        };
        healths.push(Health {
            repo: location.to_string(),
            series,
            runs: contexts.iter().filter_map(last_run).collect(),
        });
    }
    // The exit code is the answer, so it must not depend on whether anybody reads the rest.
    let out = &context.out;
    if args.prometheus {
        out.result(&prometheus::metrics(&healths));
    } else {
        for health in &healths {
            if healths.len() > 1 {
                out.say(format!("{}:", health.repo));
            }
            show(health, out);
        }
    }
    let exits: Vec<_> = healths
        .iter()
        .flat_map(problems)
        .map(|problem| out.fail(&problem))
        .collect();
    Ok(exits.first().copied().unwrap_or(Exit::Done))
}

/// Each repository to look at, with the profiles that use it. Unless one is chosen, every profile
/// counts.
fn repositories(context: &Context) -> Result<Vec<(Location, Vec<Context>)>> {
    let mut contexts = Vec::new();
    if context.profile.is_none() {
        for name in context.config.profile_names() {
            contexts.push(context.with_profile(Some(name))?);
        }
    }
    let mut groups: Vec<(Location, Vec<Context>)> = Vec::new();
    let only_profiles = !contexts.is_empty() && context.access.repo.is_none();
    for (context, is_optional) in contexts
        .into_iter()
        .map(|own| (own, false))
        .chain([(context.clone(), only_profiles)])
    {
        let location = context.location();
        match groups
            .iter_mut()
            .find(|(known, _)| location.as_ref().is_ok_and(|location| known == location))
        {
            Some((_, group)) => group.push(context),
            None if is_optional => {}
            None => groups.push((location?, vec![context])),
        }
    }
    Ok(groups)
}

fn problems(health: &Health) -> Vec<Error> {
    let problem = |message: String| Error::new(ErrorKind::Other, message);
    let mut problems = match &health.series {
        Err(error) => vec![error.clone()],
        Ok(series) if series.is_empty() => {
            vec![problem(format!(
                "{} has no snapshots to go by",
                health.repo
            ))]
        }
        Ok(series) => (series.iter().filter(|series| series.stale))
            .map(|Series { newest, .. }| {
                let (name, time) = (format::series(newest), format::time(newest.time));
                problem(format!(
                    "{name} is stale: its newest snapshot is dated {time}"
                ))
            })
            .collect(),
    };
    problems.extend(health.runs.iter().filter(|run| run.code != 0).map(|run| {
        let (name, why) = (run_name(run), run.error.as_deref().unwrap_or_default());
        problem(format!(
            "the last run{name}, at {}, failed: {why}",
            format::time(run.started)
        ))
    }));
    problems
}

fn run_name(run: &Record) -> String {
    if run.profile.is_empty() {
        String::new()
    } else {
        format!(" of {}", format::label(&run.profile))
    }
}

fn show(health: &Health, out: &Output) {
    let repo = &health.repo;
    let mut table = Table::new(&["State", ">Age", ">Snapshots", ">Size", "Host", "Name"]);
    for Series {
        newest,
        snapshots,
        age,
        stale,
    } in health.series.iter().flatten()
    {
        let complete = newest.is_complete();
        out.emit(
            "series",
            json!({
                "repo": repo, "host": newest.host, "name": newest.name, "snapshots": snapshots, "snapshot": newest.id,
                "time": newest.time, "age_seconds": age, "stale": stale, "complete": complete,
            }),
        );
        let state = if *stale {
            "stale"
        } else if complete {
            "ok"
        } else {
            "incomplete"
        };
        table.row([
            state.to_owned(),
            format::age(*age),
            format::number(*snapshots),
            format_size(newest.totals.bytes),
            format::label(&newest.host),
            format::label(&newest.name),
        ]);
    }
    table.lines().for_each(|line| out.say(line));
    for run in &health.runs {
        let outcome = if run.code == 0 { "succeeded" } else { "failed" };
        let mut fields = run.fields();
        fields["repo"] = json!(repo);
        out.report(
            "run",
            fields,
            format!(
                "The last run{}, at {}, {outcome}",
                run_name(run),
                format::time(run.started)
            ),
        );
    }
}
