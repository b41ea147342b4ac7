//! `backup stats`

use backup::Result;
use backup::text::format_size;
use serde_json::json;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{fields, format};

/// Show the space that snapshots take, and what saved the rest
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup stats
  backup stats latest")]
pub struct Args {
    /// Count only these snapshots
    #[arg(value_name = "SNAP")]
    snapshots: Vec<String>,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, repository) = (&context.out, context.open()?);
    let stats = repository.stats(&args.narrow.many(
        &repository,
        &args.snapshots,
        &context.out,
    )?)?;
    let (settings, savings) = (repository.settings()?, stats.savings);
    out.end_progress();
    if out.is_json() {
        let counts = json!({
            "snapshots": stats.snapshots, "files": stats.files, "chunks": stats.chunks, "deltas": stats.deltas,
            "packs": stats.packs, "stored_bytes": savings.stored(), "repository_bytes": stats.repository_bytes,
            "unused_bytes": stats.unused_bytes, "longest_chain": stats.longest_chain,
            "saved_by_chains": stats.saved_by_chains,
            "saved_by_approximate_copies": stats.saved_by_approximate_copies,
        });
        let mut fields = fields::joined(fields::repository(&repository)?, counts);
        fields::add_savings(&mut fields, &savings);
        return out.record("stats", fields).map(|()| Exit::Done);
    }
    let row = |label: &str, bytes: u64, remark: String| {
        out.line(format!("{label:<28}{:>10}  {remark}", format_size(bytes)).trim_end())
    };
    let encryption = if repository.is_encrypted() {
        "encrypted"
    } else {
        "not encrypted"
    };
    out.line(format!("{} ({encryption})", repository.location()))?;
    out.line(format!(
        "{}, compression {}, parity {}%\n",
        settings.chunker, settings.compression, settings.parity
    ))?;
    let (files, snapshots) = (
        format::count(stats.files, "file"),
        format::count(stats.snapshots, "snapshot"),
    );
    row(
        "Backed up",
        savings.bytes,
        format!("{files} in {snapshots}"),
    )?;
    let share = |bytes| format!("{:.1}%", 100.0 * bytes as f64 / savings.bytes.max(1) as f64);
    let kinds_of_delta = [
        ("    in chains", stats.saved_by_chains),
        (
            "    with approximate copies",
            stats.saved_by_approximate_copies,
        ),
    ];
    for (how, bytes) in format::savings(&savings) {
        row(&format!("  saved by {how}"), bytes, share(bytes))?;
        for (kind, bytes) in kinds_of_delta {
            if how == "deltas" && bytes > 0 {
                row(kind, bytes, share(bytes))?;
            }
        }
    }
    row("  metadata and parity", savings.overhead, String::new())?;
    let mut chunks = format!(
        "{}, {} as deltas",
        format::count(stats.chunks, "chunk"),
        format::number(stats.deltas)
    );
    if stats.longest_chain > 1 {
        chunks += &format!(", in chains of up to {}", stats.longest_chain);
    }
    row("Stored", savings.stored(), chunks)?;
    let unused = format_size(stats.unused_bytes);
    row(
        "Whole repository",
        stats.repository_bytes,
        format!("{unused} of it not used by these snapshots"),
    )?;
    Ok(Exit::Done)
}
