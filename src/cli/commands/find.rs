//! `backup find`

use std::ffi::OsString;

use backup::text::escape;
use backup::{FindOptions, Result};
use serde_json::json;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::values;
use crate::terminal::{Table, fields, format};

/// Search every snapshot for files by name
///
/// A file is listed once for each stretch of snapshots in which its content stayed the same.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup find '*.pdf'
  backup find -i 'taxes/**/*receipt*'
  backup find notes.txt --snapshot @yesterday")]
pub struct Args {
    /// Matches a name; with a slash in it, the end of a path; with a slash in front, a whole path
    #[arg(value_name = "GLOB", required = true)]
    patterns: Vec<OsString>,
    /// Let upper and lower case match each other
    #[arg(short, long)]
    ignore_case: bool,
    /// Stop at this many matches, those of newer snapshots first
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Search only this snapshot
    #[arg(short, long, value_name = "SNAP")]
    snapshot: Vec<String>,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, repository) = (&context.out, context.open()?);
    let snapshots = args
        .narrow
        .many(&repository, &args.snapshot, &context.out)?;
    let mut options = FindOptions::default();
    options.patterns = args
        .patterns
        .iter()
        .map(|typed| values::glob(typed.as_encoded_bytes()))
        .collect();
    options.ignore_case = args.ignore_case;
    options.limit = args.limit;
    let report = repository.browse()?.find(&snapshots, &options)?;
    out.end_progress();
    let has_hosts = report
        .matches
        .windows(2)
        .any(|pair| pair[0].last.host != pair[1].last.host);
    let mut table = Table::new(&[
        "Snapshot",
        "First seen",
        "Last seen",
        ">Size",
        "Host",
        "Path",
    ]);
    for found in &report.matches {
        if out.is_json() {
            let (first, last) = (found.first, found.last);
            let stretch = json!({
                "snapshot": last.id, "first_snapshot": first.id, "last_snapshot": last.id, "snapshots": found.snapshots,
                "first_seen": first.time, "last_seen": last.time, "host": last.host, "series": last.name,
            });
            out.record(
                "match",
                fields::joined(fields::entry(&found.entry, &found.path), stretch),
            )?;
        } else {
            table.row([
                found.last.id.short(),
                format::time(found.first.time),
                format::time(found.last.time),
                format::size_or_kind(&found.entry),
                if has_hosts {
                    format::label(&found.last.host)
                } else {
                    String::new()
                },
                escape(&found.path),
            ]);
        }
    }
    out.table(&table)?;
    if report.has_more {
        out.note("There are more matches than --limit.");
    } else if report.matches.is_empty() {
        out.note(
            "Nothing matches. A glob must match a whole name: '*part*' finds a part, and -i \
             ignores case.",
        );
    }
    Ok(Exit::Damaged.when(report.damaged > 0))
}
