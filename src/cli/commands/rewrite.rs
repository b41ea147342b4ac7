//! `backup rewrite`

use std::ffi::OsString;
use std::path::PathBuf;

use backup::{Contents, Result, RewriteOptions};
use serde_json::json;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{lists, values};
use crate::terminal::format;

/// Take files out of snapshots that already exist
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup rewrite --exclude secrets.env --dry-run
  backup rewrite --exclude secrets.env && backup prune --max-unused 0
  backup rewrite --hurt     # after check --read-data and repair")]
pub struct Args {
    /// The snapshots [default: all]
    #[arg(value_name = "SNAP")]
    snapshots: Vec<String>,
    /// Take out what matches a pattern, in gitignore syntax
    #[arg(short, long, value_name = "GLOB", required_unless_present_any = ["exclude_file", "hurt"])]
    exclude: Vec<OsString>,
    /// Read patterns from a file, one a line
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    exclude_file: Vec<PathBuf>,
    /// Take out of each snapshot the files that are known to be hurt in it, and nothing else
    #[arg(long)]
    hurt: bool,
    /// Show what would be taken out, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let patterns = lists::patterns(&args.exclude, &args.exclude_file, &context.out)?;
    let (out, repository) = (&context.out, context.open()?);
    let ids: Vec<_> = args
        .narrow
        .many(&repository, &args.snapshots, &context.out)?
        .iter()
        .map(|snapshot| snapshot.id)
        .collect();
    out.set_dry_run(args.dry_run);
    let mut options = RewriteOptions::new(patterns);
    options.hurt = args.hurt;
    options.dry_run = args.dry_run;
    let mut reports = repository.rewrite(&ids, &options)?;
    reports.retain(|report| report.removed != Contents::default() || report.hurt > 0);
    for report in &reports {
        let (id, removed) = (report.snapshot.id, report.removed);
        let fields = json!({"snapshot": id, "files": removed.files, "folders": removed.folders, "bytes": removed.bytes, "hurt": report.hurt});
        let remark = match report.hurt {
            0 => String::new(),
            hurt => format!("; {} given up", format::count(hurt, "hurt path")),
        };
        out.report(
            "rewritten",
            fields,
            format!(
                "{}  less {}{remark}",
                id.short(),
                format::files(removed.files, removed.bytes)
            ),
        );
    }
    let share = format!(
        "{} of {}",
        format::number(reports.len() as u64),
        format::count(ids.len() as u64, "snapshot")
    );
    let text = format!(
        "{} {share}",
        if args.dry_run {
            "Would rewrite"
        } else {
            "Rewrote"
        }
    );
    out.summary(
        "rewrite",
        json!({"snapshots": ids.len(), "rewritten": reports.len(), "dry_run": args.dry_run}),
        text,
    );
    if !args.dry_run && !reports.is_empty() && !options.exclude.is_empty() {
        out.note("The content stays in the repository until `backup prune --max-unused 0`.");
    }
    Ok(Exit::Done)
}
