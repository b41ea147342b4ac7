//! `backup history`

use std::collections::HashMap;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use backup::text::{escape, escape_path, unescape};
use backup::{EntryKind, Error, ErrorKind, History, Result, Snapshot};
use serde_json::json;

use super::select::Narrow;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::files;
use crate::terminal::{Output, Table, fields, format};

/// List the distinct versions of a file, oldest first
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup history ~/data/report.odt
  backup history data/notes.txt --host laptop")]
pub struct Args {
    /// Where the file is or was on the disk, or its path from the top of the snapshots
    path: PathBuf,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let repository = context.open()?;
    let snapshots = args.narrow.many(&repository, &[], &context.out)?;
    let browser = repository.browse()?;
    for path in meanings(&args.path) {
        let history = browser.history(&snapshots, &path)?;
        if !history.versions.is_empty() || history.damaged > 0 {
            context.out.end_progress();
            show(&history, &path, &snapshots, &context.out)?;
            return Ok(Exit::Damaged.when(history.damaged > 0));
        }
    }
    Err(Error::new(
        ErrorKind::NotFound,
        format!("no snapshot has '{}'", escape_path(&args.path)),
    )
    .with_hint("`backup find NAME` searches by name"))
}

/// The paths that may be meant, the likeliest first.
fn meanings(typed: &Path) -> Vec<Vec<u8>> {
    let unescaped = std::ffi::OsString::from_vec(unescape(typed.as_os_str().as_bytes()));
    let mut meanings = Vec::new();
    for path in [typed, Path::new(&unescaped)] {
        let on_disk = files::expand_home(path)
            .and_then(|path| files::absolute(&path))
            .ok();
        let real = on_disk
            .as_ref()
            .and_then(|path| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)));
        let from_top = path.strip_prefix("/").unwrap_or(path).to_owned();
        for meaning in on_disk
            .as_deref()
            .map(without_dots)
            .into_iter()
            .chain(real)
            .chain([from_top])
        {
            let meaning = meaning.into_os_string().into_vec();
            if !meanings.contains(&meaning) {
                meanings.push(meaning);
            }
        }
    }
    meanings
}

/// The file may be long gone, so `..` is resolved without asking the disk.
fn without_dots(path: &Path) -> PathBuf {
    path.components().fold(PathBuf::new(), |mut tidied, part| {
        match part {
            Component::ParentDir => drop(tidied.pop()),
            name => tidied.push(name),
        }
        tidied
    })
}

fn show(history: &History, path: &[u8], snapshots: &[Snapshot], out: &Output) -> Result<()> {
    let newest: HashMap<_, _> = snapshots
        .iter()
        .map(|one| ((&one.host, &one.name), one.id))
        .collect();
    let mut table = Table::new(&[
        "Snapshot",
        "First seen",
        "Last seen",
        ">Snapshots",
        ">Size",
        "Modified",
        "Notes",
    ]);
    let mut example = None;
    for version in &history.versions {
        let (Some(first), Some(last)) = (version.snapshots.first(), version.snapshots.last())
        else {
            continue;
        };
        let is_current = version
            .snapshots
            .iter()
            .any(|one| newest[&(&one.host, &one.name)] == one.id);
        let path = first.relative_path(path);
        example = Some(format!("{}:{}", first.id.short(), escape(&path)));
        if out.is_json() {
            let ids: Vec<_> = version
                .snapshots
                .iter()
                .map(|snapshot| snapshot.id)
                .collect();
            let seen = json!({
                "snapshot": first.id, "first_snapshot": first.id, "last_snapshot": last.id, "snapshots": ids.len(),
                "first_seen": first.time, "last_seen": last.time, "snapshot_ids": ids, "current": is_current,
            });
            out.record(
                "version",
                fields::joined(fields::entry(&version.entry, &path), seen),
            )?;
            continue;
        }
        let target = match &version.entry.kind {
            EntryKind::Symlink(target) => Some(format!("-> {}", escape(target))),
            _ => None,
        };
        table.row([
            first.id.short(),
            format::time(first.time),
            format::time(last.time),
            format::number(version.snapshots.len() as u64),
            format::size_or_kind(&version.entry),
            version
                .entry
                .modified
                .timestamp()
                .map(format::time)
                .unwrap_or_default(),
            target
                .into_iter()
                .chain(is_current.then(|| "current".into()))
                .collect::<Vec<_>>()
                .join(", "),
        ]);
    }
    out.table(&table)?;
    if let Some(example) = example.filter(|_| !out.is_json()) {
        out.note(format!(
            "`backup cat` and `backup restore` take a version as in {example}"
        ));
    }
    Ok(())
}
