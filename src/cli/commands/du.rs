//! `backup du`

use std::cmp::Reverse;
use std::ffi::OsString;

use backup::text::{escape, format_size};
use backup::{Result, Snapshot, Usage};
use serde_json::json;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{Table, format};

/// Show what takes the room in a snapshot, largest first
///
/// Sizes are those of the files, before deduplication and compression. "Changed" is the size of the
/// files that are new or different since the previous snapshot of the series.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup du
  backup du @yesterday:data/photos --depth 2
  backup du --changed             # why was the last snapshot so large?")]
pub struct Args {
    /// The start of an id, latest, latest~N or @TIME, and perhaps a path inside it
    #[arg(value_name = "SNAP[:PATH]", default_value = "latest")]
    snapshot: OsString,
    /// How many levels to list [default: 1 below a path, 2 below the top]
    #[arg(short, long, value_name = "N", alias = "max-depth")]
    depth: Option<usize>,
    /// List only what has changed, the most first
    #[arg(long)]
    changed: bool,
    #[command(flatten)]
    narrow: Narrow,
}

/// The snapshot of the same series that comes before this one.
fn previous<'a>(snapshots: &'a [Snapshot], snapshot: &Snapshot) -> Option<&'a Snapshot> {
    let earlier = snapshots.iter().take_while(|other| other.id != snapshot.id);
    earlier
        .filter(|other| (&other.host, &other.name) == (&snapshot.host, &snapshot.name))
        .last()
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, repository) = (&context.out, context.open()?);
    let snapshots = repository.snapshots()?.snapshots;
    let found = args.narrow.find(&repository, &snapshots, &args.snapshot)?;
    args.narrow
        .note_series(&snapshots, &found.selector, &found.snapshot, out);
    let depth = args
        .depth
        .unwrap_or(if found.path.is_empty() { 2 } else { 1 });
    let earlier = previous(&snapshots, &found.snapshot);
    let mut report = found
        .browser
        .usage(&found.snapshot, &found.path, depth, earlier)?;
    out.end_progress();
    report
        .parts
        .retain(|part| !args.changed || part.changed_bytes > 0);
    report.parts.sort_by_key(|part| {
        Reverse(if args.changed {
            part.changed_bytes
        } else {
            part.bytes
        })
    });
    if out.is_json() {
        let fields = |usage: &Usage| {
            json!({
                "path": escape(&usage.path), "folder": usage.is_folder, "files": usage.files,
                "bytes": usage.bytes, "changed_bytes": usage.changed_bytes,
            })
        };
        report
            .parts
            .iter()
            .try_for_each(|part| out.record("usage", fields(part)))?;
        let mut total = fields(&report.total);
        (total["snapshot"], total["previous"]) =
            (json!(found.snapshot.id), json!(earlier.map(|one| one.id)));
        out.summary("du", total, "");
    } else {
        let row = |usage: &Usage, name: String| {
            [
                format_size(usage.bytes),
                format::number(usage.files),
                format_size(usage.changed_bytes),
                name,
            ]
        };
        let mut table = Table::new(&[">Size", ">Files", ">Changed", "Path"]);
        for part in &report.parts {
            table.row(row(
                part,
                escape(&part.path) + if part.is_folder { "/" } else { "" },
            ));
        }
        table.row(row(&report.total, "total".into()));
        out.table(&table)?;
    }
    Ok(Exit::Damaged.when(report.damaged > 0))
}
