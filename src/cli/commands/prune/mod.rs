//! `backup prune`

mod flags;

use backup::text::{escape, format_size};
use backup::{PruneOptions, PrunePlan, Reason, Repository, Result, SnapshotId, SnapshotList};
use serde_json::json;

pub use flags::Flags;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{Output, Table, fields, format};

/// Remove snapshots and reclaim their space
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup prune --keep-daily 7 --keep-weekly 4 --keep-monthly 12 --dry-run
  backup prune 3fa9 --show-lost
  backup prune --max-unused 0     # removes no snapshot")]
pub struct Args {
    /// Snapshots to remove, whatever the rules say
    #[arg(value_name = "SNAP")]
    snapshots: Vec<String>,
    #[command(flatten)]
    flags: Flags,
    /// List the files that only the snapshots to be removed hold
    #[arg(long)]
    show_lost: bool,
    /// Show the plan, with the reasons for keeping each snapshot, and change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, repository) = (&context.out, context.open()?);
    let mut options = args.flags.options(args.narrow.filter());
    if !args.snapshots.is_empty() {
        let list = repository.snapshots()?;
        options.remove =
            args.snapshots.iter().map(|text| named(&list, &args.narrow, text)).collect::<Result<_>>()?;
    }
    let plan = make_plan(&repository, &options, args.dry_run, out)?;
    if args.show_lost {
        show_lost(&plan, out)?;
    }
    conclude(&repository, plan, &options, args.dry_run, out).map(|()| Exit::Done)
}

/// A snapshot that cannot be read still has an id, by which it can be removed.
fn named(list: &SnapshotList, narrow: &Narrow, text: &str) -> Result<SnapshotId> {
    let has_prefix = |id: &SnapshotId| !text.is_empty() && id.to_string().starts_with(&text.to_lowercase());
    let readable = list.snapshots.iter().map(|snapshot| snapshot.id);
    match list.unreadable.iter().copied().chain(readable).filter(has_prefix).collect::<Vec<_>>()[..] {
        [only] if list.unreadable.contains(&only) => Ok(only),
        _ => narrow.one(&list.snapshots, text).map(|snapshot| snapshot.id),
    }
}

/// Plans a prune and shows the plan: every verdict in a dry run, and otherwise what goes.
pub fn make_plan(
    repository: &Repository,
    options: &PruneOptions,
    dry_run: bool,
    out: &Output,
) -> Result<PrunePlan> {
    let plan = repository.plan_prune(options)?;
    let has_rules = !options.retention.is_empty() || options.max_size.is_some();
    let shows_kept = has_rules && (dry_run || out.is_verbose());
    let mut table = Table::new(&["Action", "ID", "Time", "Host", "Name", "Kept by"]);
    for verdict in &plan.verdicts {
        let snapshot = &verdict.snapshot;
        let reasons: Vec<_> = verdict.reasons.iter().map(ToString::to_string).collect();
        let words: Vec<_> = verdict.reasons.iter().map(reason_word).collect();
        let decision = json!({"keep": verdict.keep(), "reasons": words});
        out.emit("verdict", fields::joined(fields::snapshot(snapshot), decision));
        if shows_kept || !verdict.keep() {
            table.row([
                if verdict.keep() { "keep" } else { "remove" }.to_owned(),
                snapshot.id.short(),
                format::time(snapshot.time),
                format::label(&snapshot.host),
                format::label(&snapshot.name),
                reasons.join(", "),
            ]);
        }
    }
    if !options.retention.is_empty() {
        out.say(format!("Applying the rules in the time zone {}", zone_name(options)));
    }
    table.lines().for_each(|line| out.say(line));
    Ok(plan)
}

/// A reason as scripts get it, so that its wording for people stays free to change.
fn reason_word(reason: &Reason) -> String {
    match reason {
        Reason::Last => "last",
        Reason::Hourly => "hourly",
        Reason::Daily => "daily",
        Reason::Weekly => "weekly",
        Reason::Monthly => "monthly",
        Reason::Yearly => "yearly",
        Reason::Within => "within",
        Reason::Tag(tag) => return format!("tag:{tag}"),
        Reason::Pinned => "pinned",
        Reason::Future => "future",
        Reason::LastComplete => "last-complete",
        Reason::NoRule => "no-rule",
        _ => "other",
    }
    .to_owned()
}

fn zone_name(options: &PruneOptions) -> String {
    let now = &options.now;
    now.time_zone().iana_name().map_or_else(|| now.strftime("%Z (%:z)").to_string(), str::to_owned)
}

fn show_lost(plan: &PrunePlan, out: &Output) -> Result<()> {
    let (mut files, mut bytes) = (0, 0);
    plan.lost_files(|lost| {
        let (path, size) = (escape(lost.path), lost.entry.size());
        (files, bytes) = (files + 1, bytes + size);
        let text = format!("lost {:>10}  {}:{path}", format_size(size), lost.snapshot.short());
        out.finding("lost", json!({"snapshot": lost.snapshot, "path": path, "size": size}), &text);
    })?;
    out.say(format!("Held only by the snapshots that go: {}", format::files(files, bytes)));
    Ok(())
}

/// Carries out the plan, unless this is a dry run, and sums up.
pub fn conclude(
    repository: &Repository,
    plan: PrunePlan,
    options: &PruneOptions,
    dry_run: bool,
    out: &Output,
) -> Result<()> {
    let kept = plan.verdicts.iter().filter(|verdict| verdict.keep()).count() as u64;
    let removed = (plan.verdicts.len() + plan.unreadable.len()) as u64 - kept;
    let (snapshots, unused) = (format::count(removed, "snapshot"), plan.unused_bytes);
    let (freed, repacked, waiting) = if dry_run {
        (plan.freed_bytes, plan.repacked_bytes, 0)
    } else {
        let report = repository.prune(plan)?;
        (report.freed_bytes(), report.written_bytes, report.waiting_bytes)
    };
    let (kept_text, freed_text) = (format::number(kept), format_size(freed));
    let mut text = match dry_run {
        true => format!("Would remove {snapshots}, keep {kept_text} and free about {freed_text}"),
        false => format!("Removed {snapshots}, kept {kept_text} and freed {freed_text}"),
    };
    for (bytes, fate) in [
        (repacked, if dry_run { "to repack" } else { "repacked" }),
        (unused, "left unused, to save repacking"),
        (waiting, "left for a later prune, because a snapshot is running"),
    ] {
        if bytes > 0 {
            text += &format!("\n  {} {fate}", format_size(bytes));
        }
    }
    let fields = json!({
        "removed": removed, "kept": kept, "freed_bytes": freed, "repacked_bytes": repacked, "unused_bytes": unused,
        "waiting_bytes": waiting, "time_zone": zone_name(options), "dry_run": dry_run,
    });
    out.summary("prune", fields, text);
    Ok(())
}
