//! `backup ls`

use backup::text::escape;
use backup::{Entry, EntryKind, Result};
use serde_json::{Value, json};

use super::select::Target;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{Output, format};

/// List a folder of a snapshot
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup ls latest
  backup ls -l @yesterday:data/photos
  backup ls -R latest~1 --json")]
pub struct Args {
    /// Show mode, owner, size and time too
    #[arg(short, long)]
    long: bool,
    /// List everything below, with paths from the top of the snapshot
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let repository = context.open()?;
    let found = args.target.find(&repository)?;
    if !found.entry.is_folder() {
        return show(&found.entry, &found.path, &args, &context.out).map(|()| Exit::Done);
    }
    let mut exit = Exit::Done;
    let mut walk = found.browser.walk(&found.entry, &found.path);
    while let Some(entry) = walk.next() {
        match entry {
            Ok(entry) => show(&entry, walk.path(), &args, &context.out)?,
            Err(error) => {
                exit = context.out.fail(&error.context(format!("cannot list '{}'", escape(walk.path()))))
            }
        }
        if !args.recursive {
            walk.skip_folder();
        }
    }
    Ok(exit)
}

fn show(entry: &Entry, path: &[u8], args: &Args, out: &Output) -> Result<()> {
    if out.is_json() {
        return out.record("entry", fields(entry, path));
    }
    let name = escape(if args.recursive { path } else { &entry.name });
    if !args.long {
        return out.line(name);
    }
    let owner =
        |name: &str, number: u32| if name.is_empty() { number.to_string() } else { format::label(name) };
    let (user, group) = (owner(&entry.user, entry.uid), owner(&entry.group, entry.gid));
    let (size, link) = match &entry.kind {
        EntryKind::CharacterDevice(major, minor) | EntryKind::BlockDevice(major, minor) => {
            (format!("{major}, {minor}"), String::new())
        }
        EntryKind::Symlink(target) => (target.len().to_string(), format!(" -> {}", escape(target))),
        _ => (entry.size().to_string(), String::new()),
    };
    let time = entry.modified.timestamp().map_or_else(|| entry.modified.seconds.to_string(), format::time);
    out.line(format!("{} {user:<8} {group:<8} {size:>12} {time} {name}{link}", permissions(entry)))
}

/// The JSON fields of an entry.
pub fn fields(entry: &Entry, path: &[u8]) -> Value {
    let mut fields = json!({
        "path": escape(path), "name": escape(&entry.name), "kind": kind(&entry.kind).1, "size": entry.size(),
        "mode": entry.mode, "mtime": entry.modified.timestamp(),
        "uid": entry.uid, "gid": entry.gid, "user": entry.user, "group": entry.group,
    });
    if let EntryKind::Symlink(target) = &entry.kind {
        fields["target"] = escape(target).into();
    }
    fields
}

/// The letter that `ls -l` uses, and a word.
pub fn kind(kind: &EntryKind) -> (char, &'static str) {
    match kind {
        EntryKind::File => ('-', "file"),
        EntryKind::Folder => ('d', "folder"),
        EntryKind::Symlink(_) => ('l', "symlink"),
        EntryKind::Fifo => ('p', "fifo"),
        EntryKind::CharacterDevice(..) => ('c', "character-device"),
        EntryKind::BlockDevice(..) => ('b', "block-device"),
        _ => ('?', "other"),
    }
}

/// `drwxr-sr-x`.
pub fn permissions(entry: &Entry) -> String {
    let mut text = String::from(kind(&entry.kind).0);
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let has = |bit: u32| (entry.mode >> shift) & bit != 0;
        text.push(if has(4) { 'r' } else { '-' });
        text.push(if has(2) { 'w' } else { '-' });
        text.push(match (entry.mode & special_bit != 0, has(1)) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}
