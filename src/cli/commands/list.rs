//! `backup list`

use backup::Result;
use backup::text::{escape_path, format_size};

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{Table, fields, format};

/// List the snapshots, oldest first
#[derive(clap::Args)]
#[command(
    visible_alias = "snapshots",
    after_help = "Examples:
  backup list
  backup list --host laptop --tag weekly
  backup list latest -v           # with what could not be read"
)]
pub struct Args {
    /// Only these snapshots
    #[arg(value_name = "SNAP")]
    snapshots: Vec<String>,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let out = &context.out;
    let snapshots = args
        .narrow
        .many(&context.open()?, &args.snapshots, &context.out)?;
    if out.is_json() {
        snapshots
            .iter()
            .try_for_each(|snapshot| out.record("snapshot", fields::snapshot(snapshot)))?;
        return Ok(Exit::Done);
    }
    let mut table = Table::new(&[
        "ID", "Time", "Host", ">Files", ">Size", ">Added", "Name", "Tags", "Notes",
    ]);
    for snapshot in &snapshots {
        let notes = [
            snapshot.pinned.then_some("pinned"),
            (!snapshot.is_complete()).then_some("incomplete"),
        ];
        table.row([
            snapshot.id.short(),
            format::time(snapshot.time),
            format::label(&snapshot.host),
            format::number(snapshot.totals.files),
            format_size(snapshot.totals.bytes),
            format_size(snapshot.totals.added_bytes),
            format::label(&snapshot.name),
            format::label(&snapshot.tags.join(",")),
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]);
    }
    out.table(&table)?;
    if snapshots.is_empty() {
        out.note(if args.narrow.filter().is_empty() {
            "There are no snapshots yet."
        } else {
            "No snapshot matches."
        });
    }
    for snapshot in snapshots.iter().filter(|_| out.is_verbose()) {
        for missing in &snapshot.missing {
            let (path, reason) = (escape_path(&missing.path), format::label(&missing.reason));
            out.line(format!("{} lacks {path}: {reason}", snapshot.id.short()))?;
        }
    }
    Ok(Exit::Done)
}
