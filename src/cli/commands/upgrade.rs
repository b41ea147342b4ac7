//! `backup upgrade`

use backup::{Repository, Result};
use serde_json::json;

use super::run_mode::RunMode;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::Output;

const GAINS: &str = "Later snapshots then take less space for files that change night after \
                     night, for gzip and zip files, and for updated programs.";

/// Let an existing repository use the newer features of the format
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup upgrade --dry-run
  backup upgrade -r sftp://nas/srv/backups

It rewrites no data, and cannot be undone. The program's first release refuses the repository
afterwards, so update every machine that uses it first.")]
pub struct Args {
    /// Show what would change, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (repository, mode) = (context.open()?, RunMode::from_flag(args.dry_run));
    let report = match mode {
        RunMode::Real => repository.upgrade()?,
        RunMode::Dry => repository.plan_upgrade()?,
    };
    let (location, names) = (repository.location(), report.extensions.join(", "));
    let text = match mode {
        _ if report.extensions.is_empty() => {
            format!("The repository at {location} is up to date")
        }
        RunMode::Real => format!(
            "Upgraded the repository at {location}\n  It may now use: {names}\n\
             Every other machine that uses it needs this version of the program, or a newer one."
        ),
        RunMode::Dry => format!(
            "Dry run: the repository at {location} was not upgraded\n  It would gain: {names}\n\
             {GAINS}\nEvery other machine that uses it would need this version of the program, or \
             a newer one."
        ),
    };
    let fields = json!({
        "repo": location,
        "upgraded": !report.extensions.is_empty(),
        "extensions": report.extensions,
        "dry_run": mode.is_dry(),
    });
    context.out.summary("upgrade", fields, text);
    Ok(Exit::Done)
}

/// Says once what an upgrade would save, if the repository has not had one.
pub fn suggest(repository: &Repository, out: &Output) {
    if !out.is_quiet() && repository.claim_upgrade_suggestion() {
        out.note(format!(
            "This repository is kept usable by the program's first release. Once no machine runs \
             that, use `backup upgrade`. {GAINS}"
        ));
    }
}
