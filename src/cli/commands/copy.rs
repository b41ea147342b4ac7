//! `backup copy`

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use backup::text::format_size;
use backup::{Error, ErrorKind, Repository, Result, Snapshot};
use serde_json::json;

use super::select::Narrow;
use crate::context::{Context, parse_location};
use crate::exit::Exit;
use crate::opener::Opener;
use crate::settings::{PasswordSource, values};
use crate::terminal::fields;
use crate::terminal::{Output, format};

/// Copy snapshots to another repository, sending only what it lacks
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup init -r s3://bucket/backups && backup copy --to s3://bucket/backups
  backup copy latest --to /mnt/usb/backups --to-password-file usb-password")]
pub struct Args {
    /// The snapshots [default: all]
    #[arg(value_name = "SNAP")]
    snapshots: Vec<String>,
    /// The destination, which must exist
    #[arg(long, value_name = "REPO")]
    to: OsString,
    #[command(flatten)]
    destination: Destination,
    /// Work with credentials that cannot delete or overwrite
    #[arg(long)]
    append_only: bool,
    #[command(flatten)]
    narrow: Narrow,
}

/// How to open the other repository. A profile can hold these too.
#[derive(clap::Args)]
pub struct Destination {
    /// Read the destination's password from a file [env: BACKUP_TO_PASSWORD_FILE, or
    /// BACKUP_TO_PASSWORD] [default: the source's password]
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    to_password_file: Option<PathBuf>,
    /// Take it from a shell command's output [env: BACKUP_TO_PASSWORD_COMMAND]
    #[arg(long, value_name = "COMMAND", conflicts_with = "to_password_file")]
    to_password_command: Option<OsString>,
    /// Allow a destination that is not encrypted, although a password is set
    #[arg(long, conflicts_with_all = ["to_password_file", "to_password_command"])]
    to_plain: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let mut opener = context.opener()?;
    opener.options.append_only = args.append_only;
    let source = opener.open()?;
    let snapshots = args.narrow.many(&source, &args.snapshots, &context.out)?;
    let target = args.destination.open(&args.to, &opener, context)?;
    let is_sound = copy(&source, &target, &snapshots, &context.out)?;
    Ok(Exit::Damaged.when(!is_sound))
}

impl Destination {
    /// Opens the repository at `to`, in the way that `source` was opened unless the flags say
    /// otherwise.
    pub fn open(&self, to: &OsStr, source: &Opener, context: &Context) -> Result<Repository> {
        let flags = PasswordSource::of(
            self.to_password_file.clone(),
            self.to_password_command.clone(),
        );
        let password = context
            .other_password(flags, "BACKUP_TO_PASSWORD")?
            .or(source.options.password.clone());
        let password = password.filter(|_| !self.to_plain);
        let mut opener = Opener::new(
            &context.access,
            &context.out,
            &parse_location(to)?,
            password,
            "to-",
        )?;
        opener.options.append_only = source.options.append_only;
        let target = opener.open()?;
        if !target.is_encrypted() && opener.options.password.is_some() {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("{} is not encrypted", target.location()),
            )
            .with_hint("to copy there all the same, use --to-plain"));
        }
        Ok(target)
    }
}

/// Copies, reports, and says whether every snapshot was sound enough to copy.
pub fn copy(
    source: &Repository,
    target: &Repository,
    snapshots: &[Snapshot],
    out: &Output,
) -> Result<bool> {
    // Each snapshot is copied by new threads, on top of the caches of two repositories.
    backup::sys::memory::unmap_large_blocks();
    let report = source.copy_to(target, snapshots)?;
    let (copied, to) = (
        format::count(report.copied.len() as u64, "snapshot"),
        target.location(),
    );
    let mut text = format!(
        "Copied {copied} to {to}, adding {}",
        format_size(report.added_bytes)
    );
    for (ids, fate) in [
        (&report.present, "already there"),
        (&report.damaged, "damaged, and not copied"),
    ] {
        if !ids.is_empty() {
            text += &format!("\n  {} {fate}", format::number(ids.len() as u64));
        }
    }
    text += &format::downloads(&report.downloads);
    let mut fields = json!({
        "to": to, "copied": report.copied.len(), "present": report.present.len(), "damaged": report.damaged.len(),
        "copied_ids": report.copied, "damaged_ids": report.damaged, "added_bytes": report.added_bytes,
    });
    fields::add_downloads(&mut fields, &report.downloads);
    out.summary("copy", fields, text);
    Ok(report.damaged.is_empty())
}
