//! `backup cat`

use std::io::Write;

use backup::text::escape;
use backup::{EntryKind, Error, ErrorKind, Result};

use super::select::Target;
use crate::context::Context;
use crate::exit::Exit;

/// Print a stored file
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup cat latest:data/notes.txt
  backup cat @2026-03-01:db.sql | psql shop")]
pub struct Args {
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let found = args.target.find(&context.open()?, &context.out)?;
    let (id, path) = (found.snapshot.id.short(), escape(&found.path));
    let refuse = |what: String| Error::new(ErrorKind::Other, format!("{id}:{path} is {what}"));
    let mut file = match &found.entry.kind {
        EntryKind::File => found.browser.open(&found.entry)?,
        EntryKind::Folder => {
            return Err(refuse("a folder".into())
                .with_hint("`backup ls` lists it, and `backup restore` gets it back"));
        }
        EntryKind::Symlink(target) => {
            return Err(refuse(format!("a symlink to {}", escape(target))));
        }
        _ => return Err(refuse("not a regular file".into())),
    };
    let (mut stdout, mut buffer, mut offset) = (context.out.raw(), vec![0; 1 << 20], 0);
    loop {
        context.out.check_cancelled()?;
        let length = file
            .read_at(offset, &mut buffer)
            .map_err(|error| point_to_salvage(error.context(format!("cannot read {path}"))))?;
        if length == 0 {
            return Ok(Exit::Done);
        }
        stdout
            .write_all(&buffer[..length])
            .map_err(|cause| Error::io("cannot write to standard output", cause))?;
        offset += length as u64;
    }
}

fn point_to_salvage(error: Error) -> Error {
    match error.kind() {
        ErrorKind::Damaged => error.with_hint(
            "`backup restore --salvage` gives what is left of it, and `backup check --read-data` \
             names all that is hurt",
        ),
        _ => error,
    }
}
