//! `backup snapshot`
//!
//! `flags` turns the flags that `run` shares into options. `command`, `pipeline` and `running` make
//! a stream of another program's output. `first_use` creates the default repository.

mod command;
mod first_use;
mod flags;
mod pipeline;
mod running;

use std::io::{self, Read};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Instant;

use backup::text::format_size;
use backup::{Repository, Result, Snapshot, SnapshotOptions, SnapshotReport, StreamSource};
use jiff::Timestamp;

pub use first_use::{open_or_create, open_or_create_default};
pub use flags::{Delta, Excludes, Flags, Unpack};

use super::run_mode::RunMode;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{files, values};
use crate::terminal::{Output, fields, format};

/// Store a new version of files and folders
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup snapshot ~/data
  backup snapshot ~/src --gitignore --exclude '*.iso' --tag before-upgrade
  backup snapshot /etc --command 'db.sql=pg_dump shop' --name server
  tar c photos | backup snapshot --stdin photos.tar")]
pub struct Args {
    /// Files and folders
    #[arg(value_name = "PATH", required_unless_present_any = ["stdin", "command", "files_from", "files_from_raw"])]
    paths: Vec<PathBuf>,
    /// Store standard input as the file NAME
    #[arg(long, value_name = "NAME")]
    stdin: Option<PathBuf>,
    /// The time that the snapshot stands for [default: now]
    #[arg(long, value_parser = values::time)]
    time: Option<Timestamp>,
    /// Read every file again, and accept a source that has become empty
    #[arg(short, long)]
    force: bool,
    /// Show what would be stored, and store nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    flags: Flags,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    refuse_shared_input(&args, context)?;
    // A folder may really be called ~, and then `backup snapshot *` must not take the home folder
    // instead.
    let located = |path: &PathBuf| {
        if path.exists() {
            Ok(path.clone())
        } else {
            files::expand_home(path)
        }
    };
    let mut options = args.flags.options(
        &args.paths.iter().map(located).collect::<Result<Vec<_>>>()?,
        &context.out,
    )?;
    options.streams.extend(
        args.stdin
            .map(|name| StreamSource::new(name, StandardInput)),
    );
    options.time = args.time;
    options.force = args.force;
    options.dry_run = args.dry_run;
    let mut opener = context.opener()?;
    opener.options.append_only = args.flags.append_only;
    let repository = open_or_create(&mut opener, &options, context)?;
    let snapshot = take(&repository, options, &context.out)?;
    Ok(Exit::Partial.when(!snapshot.is_complete()))
}

/// Standard input, read so that a silent program at the other end does not keep the snapshot from
/// being stopped.
struct StandardInput;

impl Read for StandardInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        StreamSource::await_input(io::stdin().as_fd())?;
        io::stdin().read(buffer)
    }
}

fn refuse_shared_input(args: &Args, context: &Context) -> Result<()> {
    let lists = [
        &args.flags.files_from,
        &args.flags.files_from_raw,
        &args.flags.excludes.exclude_file,
    ]
    .into_iter()
    .flatten();
    let readers = lists.filter(|list| files::is_standard_input(list)).count();
    context
        .access
        .share_standard_input(readers + usize::from(args.stdin.is_some()))
}

/// Takes the snapshot and reports on it.
pub fn take(repository: &Repository, options: SnapshotOptions, out: &Output) -> Result<Snapshot> {
    let started = Instant::now();
    let mode = RunMode::from_flag(options.dry_run);
    out.set_dry_run(options.dry_run);
    let report = repository.snapshot(options)?;
    summarise("snapshot", &report, started, mode, out);
    super::upgrade::suggest(repository, out);
    Ok(report.snapshot)
}

/// Reports on a snapshot that `command` has made.
pub fn summarise(
    command: &str,
    report: &SnapshotReport,
    started: Instant,
    mode: RunMode,
    out: &Output,
) {
    let mut fields = fields::snapshot(&report.snapshot);
    fields::add_savings(&mut fields, &report.savings);
    fields::add_downloads(&mut fields, &report.savings.downloads);
    if mode.is_dry() {
        fields["id"].take();
    }
    fields["parent"] = report.parent.map(|id| id.to_string()).into();
    fields["new_files"] = report.new_files.into();
    fields["changed_files"] = report.changed_files.into();
    fields["unchanged_files"] = report.unchanged_files.into();
    fields["added_bytes"] = report.savings.stored().into();
    fields["seconds"] = started.elapsed().as_secs_f64().into();
    fields["dry_run"] = mode.is_dry().into();
    let heading = match mode {
        RunMode::Dry => "Dry run: nothing was stored".to_owned(),
        RunMode::Real => {
            format!(
                "Saved snapshot {} in {}",
                report.snapshot.id.short(),
                format::elapsed(started.elapsed())
            )
        }
    };
    out.summary(
        command,
        fields,
        format!("{heading}\n{}", describe(report, mode)),
    );
}

fn describe(report: &SnapshotReport, mode: RunMode) -> String {
    let totals = report.snapshot.totals;
    let [new, changed] = [report.new_files, report.changed_files].map(format::number);
    let saved: Vec<_> = format::savings(&report.savings)
        .into_iter()
        .filter(|(how, _)| *how != "unwrapping" || report.savings.unwrapped > 0)
        .map(|(how, bytes)| format!("{how} {}", format_size(bytes)))
        .collect();
    let mut text = format!(
        "  Files:    {} ({new} new, {changed} changed), {}\n  {} {}\n  Saved by: {}",
        format::number(totals.files),
        format_size(totals.bytes),
        if mode.is_dry() {
            "To add:  "
        } else {
            "Added:   "
        },
        format_size(report.savings.stored()),
        saved.join(", "),
    );
    text += &format::downloads(&report.savings.downloads);
    if totals.missing > 0 {
        text += &format!(
            "\n  Missing:  {} that could not be read",
            format::count(totals.missing, "path")
        );
    }
    text
}
