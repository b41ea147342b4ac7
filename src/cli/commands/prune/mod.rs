//! `backup prune`

mod flags;

use backup::text::{escape, escape_path, format_size};
use backup::{
    Error, ErrorKind, PruneOptions, PrunePlan, Reason, Repository, Result, SnapshotId, SnapshotList, Verdict,
};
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

pub fn run(mut args: Args, context: &Context) -> Result<Exit> {
    if args.flags.has_number() {
        args.snapshots.iter().try_for_each(|text| refuse_stray(text))?;
    }
    args.flags.guards.fall_back_on(context.config.profile(context.profile.as_deref())?.parse()?);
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

/// The `7` of `--keep-last 5 7` and the `6d` of `--keep-within 1y 6d` may well be how some id starts.
fn refuse_stray(text: &str) -> Result<()> {
    const FULL_SHORT_ID: usize = 8;
    const TOO_SHORT_TO_MEAN_AN_ID: usize = 3;
    let is_id_prefix = text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let without_unit = text.strip_suffix(char::is_alphabetic).unwrap_or(text);
    let is_number = text.len() < FULL_SHORT_ID && without_unit.bytes().all(|byte| byte.is_ascii_digit());
    if is_id_prefix && (is_number || text.len() <= TOO_SHORT_TO_MEAN_AN_ID) {
        let message =
            format!("'{text}' stands beside a rule, and may be a stray number rather than a snapshot");
        return Err(Error::new(ErrorKind::Invalid, message)
            .with_hint("each rule takes one value; to remove a snapshot as well, give 8 digits of its id"));
    }
    Ok(())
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
    let plan = repository.draft_prune(options)?;
    if !dry_run {
        // No snapshot is shown as going that then stays.
        plan.check()?;
    }
    let has_rules = !options.retention.is_empty() || options.max_size.is_some();
    let shows_kept = has_rules && (dry_run || out.is_verbose());
    let mut table = Table::new(&["Action", "ID", "Time", "Host", "Name", "Kept by"]);
    for verdict in &plan.verdicts {
        let snapshot = &verdict.snapshot;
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
                kept_by(verdict),
            ]);
        }
    }
    if !options.retention.is_empty() {
        out.say(format!("Applying the rules in the time zone {}", zone_name(options)));
    }
    table.lines().for_each(|line| out.say(line));
    for verdict in &plan.verdicts {
        show_last_good_copies(verdict, shows_kept, out);
    }
    plan.check().map(|()| plan)
}

fn is_last_good_copy(reason: &Reason) -> bool {
    matches!(reason, Reason::LastGoodCopy(_))
}

/// The reasons for the table. Paths may be many, and get lines of their own.
fn kept_by(verdict: &Verdict) -> String {
    let (paths, others): (Vec<_>, Vec<_>) =
        verdict.reasons.iter().partition(|reason| is_last_good_copy(reason));
    let mut reasons: Vec<_> = others.iter().map(ToString::to_string).collect();
    if !paths.is_empty() {
        reasons.push(format!("last good copy of {}", format::count(paths.len() as u64, "path")));
    }
    reasons.join(", ")
}

/// Also in a real run, since the user may not know that these paths are no longer being backed up.
fn show_last_good_copies(verdict: &Verdict, shows_all: bool, out: &Output) {
    const USUALLY_SHOWN: usize = 5;
    let id = verdict.snapshot.id.short();
    let copies: Vec<_> = verdict.reasons.iter().filter(|reason| is_last_good_copy(reason)).collect();
    let shown = if shows_all { copies.len() } else { copies.len().min(USUALLY_SHOWN) };
    for reason in &copies[..shown] {
        out.say(format!("{id} stays as the {reason}"));
    }
    if shown < copies.len() {
        let more = format::count((copies.len() - shown) as u64, "more path");
        out.say(format!("{id} stays for {more}, which --dry-run lists"));
    }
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
        Reason::Oldest => "oldest",
        Reason::Newest => "newest",
        Reason::LastGoodCopy(path) => return format!("last-good-copy:{}", escape_path(path)),
        Reason::TakenLast => "taken-last",
        Reason::Probation => "probation",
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
    let (unfinished, mut settling, mut settled_at) = (plan.unfinished_bytes, plan.settling_bytes, None);
    let (mut freed, mut repacked, mut waiting) = (plan.freed_bytes, plan.repacked_bytes, 0);
    if !dry_run {
        let report = repository.prune(plan)?;
        (freed, repacked, waiting) = (report.freed_bytes(), report.written_bytes, report.waiting_bytes);
        (settling, settled_at) = (report.settling_bytes, report.settled_at);
    }
    let when =
        settled_at.map_or("a later prune".to_owned(), |time| format!("a prune after {}", format::time(time)));
    let why_settling =
        format!("to be deleted by {when}, since listings of this storage may lag (see --settle)");
    let (kept_text, freed_text) = (format::number(kept), format_size(freed));
    let mut text = match dry_run {
        true => format!("Would remove {snapshots}, keep {kept_text} and free about {freed_text}"),
        false => format!("Removed {snapshots}, kept {kept_text} and freed {freed_text}"),
    };
    for (bytes, fate) in [
        (repacked, if dry_run { "to repack" } else { "repacked" }),
        (unused, "left unused, to save repacking"),
        (waiting, "left for a later prune, because a snapshot is running"),
        (settling, &why_settling),
        (unfinished, "left for a snapshot that has not finished, for up to a week; --max-unused 0 frees it"),
    ] {
        if bytes > 0 {
            text += &format!("\n  {} {fate}", format_size(bytes));
        }
    }
    let fields = json!({
        "removed": removed, "kept": kept, "freed_bytes": freed, "repacked_bytes": repacked, "unused_bytes": unused,
        "waiting_bytes": waiting, "settling_bytes": settling, "settled_at": settled_at, "unfinished_bytes": unfinished,
        "time_zone": zone_name(options), "dry_run": dry_run,
    });
    out.summary("prune", fields, text);
    Ok(())
}
