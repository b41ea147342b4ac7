//! `backup ls`

use backup::text::escape;
use backup::{Entry, EntryKind, Result};

use super::select::Target;
use crate::context::Context;
use crate::exit::Exit;
use crate::terminal::{Output, fields, format, padding};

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
    let found = args.target.find(&repository, &context.out)?;
    if !found.entry.is_folder() {
        return show(&found.entry, &found.path, &args, &context.out).map(|()| Exit::Done);
    }
    let mut exit = Exit::Done;
    let mut walk = found.browser.walk(&found.entry, &found.path);
    while let Some(entry) = walk.next() {
        match entry {
            Ok(entry) => show(&entry, walk.path(), &args, &context.out)?,
            Err(error) => {
                exit = context
                    .out
                    .fail(&error.context(format!("cannot list '{}'", escape(walk.path()))))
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
        return out.record("entry", fields::entry(entry, path));
    }
    let name = escape(if args.recursive { path } else { &entry.name });
    if !args.long {
        return out.line(name);
    }
    let owner = |name: &str, number: u32| {
        if name.is_empty() {
            number.to_string()
        } else {
            format::label(name)
        }
    };
    let (user, group) = (
        owner(&entry.user, entry.uid),
        owner(&entry.group, entry.gid),
    );
    let (size, link) = match &entry.kind {
        EntryKind::CharacterDevice(major, minor) | EntryKind::BlockDevice(major, minor) => {
            (format!("{major}, {minor}"), String::new())
        }
        EntryKind::Symlink(target) => (target.len().to_string(), format!(" -> {}", escape(target))),
        _ => (entry.size().to_string(), String::new()),
    };
    let time = entry
        .modified
        .timestamp()
        .map_or_else(|| entry.modified.seconds.to_string(), format::time);
    let [user, group] = [user, group].map(|name| format!("{name}{}", padding(&name, 8)));
    out.line(format!(
        "{} {user} {group} {size:>12} {time} {name}{link}",
        format::permissions(entry)
    ))
}
