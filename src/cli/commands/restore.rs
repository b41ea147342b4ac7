//! `backup restore`

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Instant;

use backup::text::escape_path;
use backup::{RestoreOptions, RestoreTarget, Result};
use serde_json::json;

use super::select::{Found, Target};
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{lists, values};
use crate::terminal::format;

/// Get files back from a snapshot
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup restore latest out                      # makes out/data/…
  backup restore @yesterday:data/report.odt .
  backup restore latest out --include '*.jpg'
  backup restore 3fa9 --in-place --overwrite --delete --dry-run")]
pub struct Args {
    #[command(flatten)]
    source: Target,
    /// The folder to restore into, which is created if need be
    #[arg(required_unless_present = "in_place", value_parser = values::path())]
    target: Option<PathBuf>,
    /// Restore to where the files were
    #[arg(long, conflicts_with = "target")]
    in_place: bool,
    /// Restore only what matches a pattern, in gitignore syntax
    #[arg(short, long, value_name = "GLOB")]
    include: Vec<OsString>,
    /// Leave out what matches a pattern
    #[arg(short, long, value_name = "GLOB")]
    exclude: Vec<OsString>,
    /// Replace files that differ
    #[arg(long)]
    overwrite: bool,
    /// In the folders that are restored, delete what the snapshot does not have
    #[arg(long)]
    delete: bool,
    /// Set owners and groups by number, not by name
    #[arg(long)]
    numeric_owner: bool,
    /// Show what would be done, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, repository) = (&context.out, context.open()?);
    let started = Instant::now();
    let Found { snapshot, path, browser, .. } = args.source.find(&repository, out)?;
    // While it is open, the restore would have to build an index of its own.
    drop(browser);
    let target = escape_path(args.target.as_ref().unwrap_or(&snapshot.root));
    let mut options = RestoreOptions::new(args.target.map_or(RestoreTarget::InPlace, RestoreTarget::Folder));
    options.path = path;
    options.include = lists::patterns(&args.include, &[], out)?;
    options.exclude = lists::patterns(&args.exclude, &[], out)?;
    options.overwrite = args.overwrite;
    options.delete = args.delete;
    options.numeric_owner = args.numeric_owner;
    options.dry_run = args.dry_run;
    out.set_dry_run(args.dry_run);
    let report = repository.restore(&snapshot, &options)?;

    let what = format!(
        "{} from snapshot {} into {target}",
        format::files(report.files, report.bytes),
        snapshot.id.short()
    );
    let mut text = match args.dry_run {
        true => format!("Would restore {what}"),
        false => format!("Restored {what} in {}", format::elapsed(started.elapsed())),
    };
    let deleted = if args.dry_run { "to delete" } else { "deleted" };
    for (count, fate) in
        [(report.unchanged, "already up to date"), (report.deleted, deleted), (report.failed, "not restored")]
    {
        if count > 0 {
            text += &format!("\n  {} {fate}", format::number(count));
        }
    }
    let fields = json!({
        "snapshot": snapshot.id, "target": target, "files": report.files, "folders": report.folders, "bytes": report.bytes,
        "unchanged": report.unchanged, "deleted": report.deleted, "failed": report.failed,
        "seconds": started.elapsed().as_secs_f64(), "dry_run": args.dry_run,
    });
    out.summary("restore", fields, text);
    if !snapshot.is_complete() {
        let (paths, id) = (format::count(snapshot.totals.missing, "path"), snapshot.id.short());
        out.note(format!(
            "This snapshot lacks {paths} that could not be read; `backup list -v {id}` says which."
        ));
    }
    Ok(Exit::Partial.when(report.failed > 0))
}
