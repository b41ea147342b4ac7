//! `backup diff`

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};

use backup::text::{escape, format_size};
use backup::{
    Browser, Change, DiffOptions, DiffReport, Difference, EntryKind, Error, Exclusions, Patch,
    Result, Snapshot, SnapshotPath,
};
use serde_json::json;

use super::select::{self, Narrow};
use super::snapshot::Excludes;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{Output, format};

/// Show what differs between two snapshots, or between one and the disk
///
/// Each line starts with + (added), - (removed), M (other content), T (another type) or U (other
/// metadata).
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup diff latest              # what has changed on the disk since
  backup diff @7d latest
  backup diff latest~1:data/notes.txt latest --patch")]
pub struct Args {
    /// The older snapshot, and perhaps the only path to compare
    #[arg(value_name = "SNAP[:PATH]")]
    old: OsString,
    /// The newer one, and the path in it if that is another [default: the disk]
    #[arg(value_name = "SNAP[:PATH]")]
    new: Option<OsString>,
    /// Show the lines that differ in text files, as a unified diff
    #[arg(long)]
    patch: bool,
    /// Also list what differs only in mode, owner, group, time or extended attributes
    #[arg(long)]
    metadata: bool,
    #[command(flatten)]
    narrow: Narrow,
    #[command(
        flatten,
        next_help_heading = "Leaving out of the disk what the snapshot left out"
    )]
    excludes: Excludes,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, repository) = (&context.out, context.open()?);
    let snapshots = repository.snapshots()?.snapshots;
    let resolve = |text: &OsString| {
        let target = SnapshotPath::parse(text.as_encoded_bytes())?;
        let snapshot = args
            .narrow
            .choose(&repository, &snapshots, &target.selector)?;
        args.narrow
            .note_series(&snapshots, &target.selector, snapshot, out);
        Ok::<_, Error>((snapshot, target))
    };
    let ((old, old_target), new) = (
        resolve(&args.old)?,
        args.new.as_ref().map(resolve).transpose()?,
    );
    let browser = repository.browse()?;
    let compared: Vec<_> = [old]
        .into_iter()
        .chain(new.as_ref().map(|(new, _)| *new))
        .collect();
    let mut paths = [&old_target]
        .into_iter()
        .chain(new.as_ref().map(|(_, target)| target))
        .filter(|target| !target.path.is_empty())
        .map(|target| spelling(&browser, &compared, target));
    let mut options = DiffOptions::default();
    options.path = paths.next().unwrap_or_default();
    options.new_path = paths.next();
    options.patches = args.patch;
    for snapshot in compared.iter().filter(|snapshot| !snapshot.is_complete()) {
        let id = snapshot.id.short();
        out.note(format!(
            "Snapshot {id} is incomplete: what it could not read counts as absent from it."
        ));
    }
    let mut show = |difference: Difference| match difference.change {
        Change::Metadata if !args.metadata => Ok(()),
        _ => show(&difference, out),
    };
    let report = match &new {
        Some((new, _)) => browser.diff(old, new, &options, &mut show)?,
        None => {
            options.exclusions = exclusions(&args.excludes, context)?;
            browser.diff_with_disk(old, &options, &mut show)?
        }
    };
    summarise(&report, &args, out);
    Ok(if report.damaged > 0 {
        Exit::Damaged
    } else {
        Exit::Partial.when(report.unreadable > 0)
    })
}

/// The reading of a typed path that one of the snapshots has.
fn spelling(browser: &Browser, snapshots: &[&Snapshot], target: &SnapshotPath) -> Vec<u8> {
    let is_stored = |path: &Vec<u8>| {
        snapshots
            .iter()
            .any(|snapshot| browser.lookup(snapshot, path).is_ok())
    };
    let mut spellings = select::spellings(target);
    let known = spellings.iter().position(is_stored);
    spellings.swap_remove(known.unwrap_or(spellings.len() - 1))
}

/// The flags, on top of what the profile in force leaves out.
fn exclusions(flags: &Excludes, context: &Context) -> Result<Exclusions> {
    let given = flags.exclusions(&context.out)?;
    let Some(profile) = context.profile.as_deref() else {
        return Ok(given);
    };
    let mut all = context
        .config
        .profile(Some(profile))?
        .parse::<Excludes>()?
        .exclusions(&context.out)?;
    all.patterns.extend(given.patterns);
    all.if_present.extend(given.if_present);
    all.larger_than = given.larger_than.or(all.larger_than);
    all.caches |= given.caches;
    all.gitignore |= given.gitignore;
    all.one_file_system |= given.one_file_system;
    Ok(all)
}

fn show(difference: &Difference, out: &Output) -> Result<()> {
    let (path, (letter, word)) = (escape(difference.path), format::sign(difference.change));
    if out.is_json() {
        let mut fields = json!({
            "change": word, "path": path, "kind": format::kind(difference.kind).1,
            "old_size": difference.old_size, "new_size": difference.new_size, "changed_metadata": difference.metadata,
        });
        match &difference.patch {
            Some(Patch::Text(hunks)) => fields["patch"] = String::from_utf8_lossy(hunks).into(),
            Some(Patch::Binary) => fields["no_patch"] = "binary".into(),
            Some(_) => fields["no_patch"] = "too-large".into(),
            None => {}
        }
        return out.record("change", fields);
    }
    let detail = match (
        difference.change,
        &difference.patch,
        difference.old_size.zip(difference.new_size),
    ) {
        (Change::Metadata, ..) => format!("  ({})", difference.metadata.join(", ")),
        (_, Some(Patch::Binary), _) => "  (binary)".into(),
        (_, Some(Patch::TooLarge), _) => "  (too large for a patch)".into(),
        (_, _, Some((old, new))) if old != new => {
            format!("  ({} -> {})", format_size(old), format_size(new))
        }
        _ => String::new(),
    };
    out.line(format!(
        "{letter} {path}{}{detail}",
        if *difference.kind == EntryKind::Folder {
            "/"
        } else {
            ""
        }
    ))?;
    match &difference.patch {
        Some(Patch::Text(hunks)) if !hunks.is_empty() => show_patch(difference, hunks, out),
        _ => Ok(()),
    }
}

/// A name in a patch's header, quoted as in C where `patch` and `git apply` need that.
fn header_name(side: &str, path: &[u8], size: Option<u64>) -> String {
    let name = escape(path);
    if size.is_none() {
        return "/dev/null".into();
    }
    if !name.contains(['\\', '"', ' ']) {
        return format!("{side}/{name}");
    }
    let quoted = path.iter().map(|&byte| match byte {
        b' '..=b'~' if !br#"\""#.contains(&byte) => char::from(byte).to_string(),
        _ => format!("\\{byte:03o}"),
    });
    format!("\"{side}/{}\"", quoted.collect::<String>())
}

fn show_patch(difference: &Difference, hunks: &[u8], out: &Output) -> Result<()> {
    out.line(format!(
        "--- {}",
        header_name("a", difference.path, difference.old_size)
    ))?;
    out.line(format!(
        "+++ {}",
        header_name("b", difference.path, difference.new_size)
    ))?;
    // A patch must keep its bytes to apply, but a terminal would obey some of them.
    if !io::stdout().is_terminal() {
        return out
            .raw()
            .write_all(hunks)
            .map_err(|cause| Error::io("cannot write to standard output", cause));
    }
    hunks
        .strip_suffix(b"\n")
        .unwrap_or(hunks)
        .split(|&byte| byte == b'\n')
        .try_for_each(|line| out.line(format::printable(line)))
}

fn summarise(report: &DiffReport, args: &Args, out: &Output) {
    let [added, removed, changed, metadata] = [
        report.added,
        report.removed,
        report.changed,
        report.metadata,
    ]
    .map(format::number);
    let mut text = match report.added + report.removed + report.changed {
        0 if report.damaged + report.unreadable > 0 => {
            "No content differs in what could be compared".to_owned()
        }
        0 => "No content differs".to_owned(),
        _ => format!("{added} added, {removed} removed, {changed} changed"),
    };
    if report.metadata > 0 {
        text += &format!(
            "; {metadata} with other metadata{}",
            if args.metadata {
                ""
            } else {
                " (see --metadata)"
            }
        );
    }
    if !out.is_json() {
        out.end_progress();
        return out.note(text + ".");
    }
    let fields = json!({
        "added": report.added, "removed": report.removed, "changed": report.changed,
        "metadata": report.metadata, "damaged": report.damaged, "unreadable": report.unreadable,
    });
    out.summary("diff", fields, "");
}
