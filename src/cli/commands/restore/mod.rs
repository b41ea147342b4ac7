//! `backup restore`

pub mod held;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Instant;

use backup::text::{escape, escape_path};
use backup::{RestoreOptions, RestoreTarget, Result};
use serde_json::json;

use self::held::Held;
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
  backup restore 3fa9 --in-place --overwrite --delete --dry-run
  backup restore latest:data/disk.img . --salvage")]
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
    /// Let --delete also remove what the snapshot's own exclusions left out, which is in no backup
    #[arg(long, requires = "delete")]
    delete_excluded: bool,
    /// Also write hurt files, as NAME.salvaged-…, with zeros for what is lost
    #[arg(long)]
    salvage: bool,
    /// Set owners and groups by number, not by name
    #[arg(long)]
    numeric_owner: bool,
    /// Show what would be done, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    // Opening the repository can take long, and may wait for a password.
    let held = args.target.as_deref().and_then(Held::nearest);
    let (out, repository) = (&context.out, context.open()?);
    let started = Instant::now();
    let Found {
        snapshot,
        path,
        browser,
        ..
    } = args.source.find(&repository, out)?;
    // While it is open, the restore would have to build an index of its own.
    drop(browser);
    let target = escape_path(args.target.as_ref().unwrap_or(&snapshot.root));
    let mut options = RestoreOptions::new(
        args.target
            .map_or(RestoreTarget::InPlace, RestoreTarget::Folder),
    );
    options.path = path;
    options.include = lists::patterns(&args.include, &[], out)?;
    options.exclude = lists::patterns(&args.exclude, &[], out)?;
    options.overwrite = args.overwrite;
    options.delete = args.delete;
    options.delete_excluded = args.delete_excluded;
    options.sync = !context.access.no_sync;
    options.numeric_owner = args.numeric_owner;
    options.dry_run = args.dry_run;
    out.set_dry_run(args.dry_run);
    held.iter().try_for_each(Held::confirm)?;
    let (report, salvaged) = if args.salvage {
        let report = repository.restore_salvaging(&snapshot, &options)?;
        (report.restored, report.salvaged)
    } else {
        (repository.restore(&snapshot, &options)?, Vec::new())
    };
    for file in salvaged.iter().filter(|_| !out.is_json()) {
        let ranges = file
            .lost
            .iter()
            .map(|range| format!("\n  bytes {} to {}", range.start, range.end - 1));
        out.result(&format!(
            "{} has zeros for what is lost:{}",
            escape(&file.written_to),
            String::from_iter(ranges)
        ));
    }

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
    for (count, fate) in [
        (report.unchanged, "already up to date"),
        (report.deleted, deleted),
        (
            report.left_alone,
            "left alone, being excluded from the snapshot; --delete-excluded deletes them",
        ),
        (report.failed, "not restored"),
        (salvaged.len() as u64, "of those salvaged"),
    ] {
        if count > 0 {
            text += &format!("\n  {} {fate}", format::number(count));
        }
    }
    let salvaged = Vec::from_iter(salvaged.iter().map(|file| {
        let lost = file
            .lost
            .iter()
            .map(|range| json!({"offset": range.start, "length": range.end - range.start}));
        json!({
            "path": escape(&file.path), "written_to": escape(&file.written_to), "size": file.size,
            "lost": Vec::from_iter(lost),
        })
    }));
    let fields = json!({
        "snapshot": snapshot.id, "target": target, "files": report.files, "folders": report.folders, "bytes": report.bytes,
        "unchanged": report.unchanged, "deleted": report.deleted, "failed": report.failed,
        "left_alone": report.left_alone, "salvaged": salvaged,
        "seconds": started.elapsed().as_secs_f64(), "dry_run": args.dry_run,
    });
    out.summary("restore", fields, text);
    if !snapshot.is_complete() {
        let (paths, id) = (
            format::count(snapshot.totals.missing, "path"),
            snapshot.id.short(),
        );
        out.note(format!(
            "This snapshot lacks {paths} that could not be read; `backup list -v {id}` says which."
        ));
    }
    Ok(Exit::Partial.when(report.failed > 0))
}
