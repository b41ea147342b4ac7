//! `backup prune`
//!
//! It shows a plan and then carries it out. `flags` has the rules, which `run` shares, and
//! `summary` the last lines.

mod flags;
mod summary;

use backup::text::{escape, escape_path, format_size};
use backup::{
    Error, ErrorKind, PruneOptions, PrunePlan, Reason, Repository, Result, SnapshotId,
    SnapshotList, Verdict,
};
use serde_json::json;

pub use flags::Flags;

use self::summary::{Summary, zone_name};
use super::run_mode::RunMode;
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
        args.snapshots
            .iter()
            .try_for_each(|text| refuse_stray(text))?;
    }
    args.flags.guards.fall_back_on(
        context
            .config
            .profile(context.profile.as_deref())?
            .parse()?,
    );
    let (out, repository) = (&context.out, context.open()?);
    let mut options = args.flags.options(args.narrow.filter());
    if !args.snapshots.is_empty() {
        let list = repository.snapshots()?;
        options.remove = args
            .snapshots
            .iter()
            .map(|text| named(&list, &args.narrow, text))
            .collect::<Result<_>>()?;
    }
    let mode = RunMode::from_flag(args.dry_run);
    let plan = make_plan(&repository, &options, mode, out)?;
    if args.show_lost {
        show_lost(&plan, out)?;
    }
    conclude(&repository, plan, &options, mode, out)?;
    Ok(Exit::Done)
}

/// The `7` of `--keep-last 5 7` and the `6d` of `--keep-within 1y 6d` may well be how some id
/// starts.
fn refuse_stray(text: &str) -> Result<()> {
    const FULL_SHORT_ID: usize = 8;
    const TOO_SHORT_TO_MEAN_AN_ID: usize = 3;
    let is_id_prefix = text.bytes().all(|byte| byte.is_ascii_hexdigit());
    let without_unit = text.strip_suffix(char::is_alphabetic).unwrap_or(text);
    let is_number =
        text.len() < FULL_SHORT_ID && without_unit.bytes().all(|byte| byte.is_ascii_digit());
    if is_id_prefix && (is_number || text.len() <= TOO_SHORT_TO_MEAN_AN_ID) {
        let message = format!(
            "'{text}' stands beside a rule, and may be a stray number rather than a snapshot"
        );
        return Err(Error::new(ErrorKind::Invalid, message).with_hint(
            "each rule takes one value; to remove a snapshot as well, give 8 digits of its id",
        ));
    }
    Ok(())
}

/// A snapshot that cannot be read still has an id, by which it can be removed.
fn named(list: &SnapshotList, narrow: &Narrow, text: &str) -> Result<SnapshotId> {
    let has_prefix =
        |id: &SnapshotId| !text.is_empty() && id.to_string().starts_with(&text.to_lowercase());
    let readable = list.snapshots.iter().map(|snapshot| snapshot.id);
    match list
        .unreadable
        .iter()
        .copied()
        .chain(readable)
        .filter(has_prefix)
        .collect::<Vec<_>>()[..]
    {
        [only] if list.unreadable.contains(&only) => Ok(only),
        _ => narrow
            .one(&list.snapshots, text)
            .map(|snapshot| snapshot.id),
    }
}

/// How many of the paths that keep a snapshot are named, unless the kept snapshots are listed.
const COPIES_USUALLY_SHOWN: usize = 5;

/// Plans a prune and shows the plan: every verdict in a dry run, and otherwise what goes.
pub fn make_plan(
    repository: &Repository,
    options: &PruneOptions,
    mode: RunMode,
    out: &Output,
) -> Result<PrunePlan> {
    // Each stage of a prune has new threads, which would otherwise each keep their peak.
    backup::sys::memory::unmap_large_blocks();
    let plan = repository.draft_prune(options)?;
    if mode == RunMode::Real {
        // No snapshot is shown as going that then stays.
        plan.check()?;
    }
    let has_rules = !options.retention.is_empty() || options.max_size.is_some();
    let shows_kept = has_rules && (mode.is_dry() || out.is_verbose());
    let mut table = Table::new(&["Action", "ID", "Time", "Host", "Name", "Kept by"]);
    for verdict in &plan.verdicts {
        let snapshot = &verdict.snapshot;
        let words: Vec<_> = verdict.reasons.iter().map(reason_word).collect();
        let decision = json!({"keep": verdict.keep(), "reasons": words});
        out.emit(
            "verdict",
            fields::joined(fields::snapshot(snapshot), decision),
        );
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
        out.say(format!(
            "Applying the rules in the time zone {}",
            zone_name(options)
        ));
    }
    table.lines().for_each(|line| out.say(line));
    let most_copies = if shows_kept {
        usize::MAX
    } else {
        COPIES_USUALLY_SHOWN
    };
    for verdict in &plan.verdicts {
        show_last_good_copies(verdict, most_copies, out);
    }
    // A dry run shows its plan first, and only then why a real one would refuse it.
    plan.check()?;
    Ok(plan)
}

fn is_last_good_copy(reason: &Reason) -> bool {
    matches!(reason, Reason::LastGoodCopy(_))
}

/// The reasons for the table. Paths may be many, and get lines of their own.
fn kept_by(verdict: &Verdict) -> String {
    let (paths, others): (Vec<_>, Vec<_>) = verdict
        .reasons
        .iter()
        .partition(|reason| is_last_good_copy(reason));
    let mut reasons: Vec<_> = others.iter().map(ToString::to_string).collect();
    if !paths.is_empty() {
        reasons.push(format!(
            "last good copy of {}",
            format::count(paths.len() as u64, "path")
        ));
    }
    reasons.join(", ")
}

/// Also in a real run, since the user may not know that these paths are no longer being backed up.
fn show_last_good_copies(verdict: &Verdict, most: usize, out: &Output) {
    let id = verdict.snapshot.id.short();
    let copies: Vec<_> = verdict
        .reasons
        .iter()
        .filter(|reason| is_last_good_copy(reason))
        .collect();
    let shown = copies.len().min(most);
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

fn show_lost(plan: &PrunePlan, out: &Output) -> Result<()> {
    let (mut files, mut bytes) = (0, 0);
    plan.lost_files(|lost| {
        let (path, size) = (escape(lost.path), lost.entry.size());
        files += 1;
        bytes += size;
        let text = format!(
            "lost {:>10}  {}:{path}",
            format_size(size),
            lost.snapshot.short()
        );
        out.finding(
            "lost",
            json!({"snapshot": lost.snapshot, "path": path, "size": size}),
            &text,
        );
    })?;
    out.say(format!(
        "Held only by the snapshots that go: {}",
        format::files(files, bytes)
    ));
    Ok(())
}

/// Carries out the plan, unless this is a dry run, and sums up.
pub fn conclude(
    repository: &Repository,
    plan: PrunePlan,
    options: &PruneOptions,
    mode: RunMode,
    out: &Output,
) -> Result<()> {
    let mut summary = Summary::planned(&plan);
    if mode == RunMode::Real {
        let report = repository.prune(plan)?;
        summary.correct(&report);
    }
    summary.show(options, mode, out);
    Ok(())
}
