//! `backup repair`

use std::ffi::OsString;
use std::path::PathBuf;

use backup::Result;
use backup::text::format_size;
use serde_json::json;

use super::check::{show_hurt, way_out};
use crate::context::{Context, parse_location};
use crate::exit::Exit;
use crate::opener::Opener;
use crate::settings::{PasswordSource, values};
use crate::terminal::format;

/// Mend damage from parity, from what is still good, or from another repository
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup repair
  backup repair --from sftp://nas/srv/backups")]
pub struct Args {
    /// Take lost data from a repository that the snapshots were copied to
    #[arg(long, value_name = "REPO")]
    from: Option<OsString>,
    /// Read its password from a file [env: BACKUP_FROM_PASSWORD_FILE, or BACKUP_FROM_PASSWORD]
    /// [default: this repository's password]
    #[arg(long, value_name = "FILE", requires = "from", value_parser = values::path())]
    from_password_file: Option<PathBuf>,
    /// Take it from a shell command's output [env: BACKUP_FROM_PASSWORD_COMMAND]
    #[arg(
        long,
        value_name = "COMMAND",
        requires = "from",
        conflicts_with = "from_password_file"
    )]
    from_password_command: Option<OsString>,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let (out, mut opener) = (&context.out, context.opener()?);
    let repository = opener.open()?;
    let open_other = |other: OsString| {
        let flags = PasswordSource::of(args.from_password_file, args.from_password_command);
        let password = context
            .other_password(flags, "BACKUP_FROM_PASSWORD")?
            .or(opener.options.password);
        Opener::new(
            &context.access,
            &context.out,
            &parse_location(&other)?,
            password,
            "from-",
        )?
        .open()
    };
    let report = repository.repair(args.from.map(open_other).transpose()?.as_ref())?;
    for file in &report.mended {
        out.report(
            "mended",
            json!({"file": file}),
            format!("mended   {}", format::label(file)),
        );
    }
    for file in &report.remaining {
        out.finding(
            "damage",
            json!({"file": file}),
            &format!("damaged  {}", format::label(file)),
        );
    }
    show_hurt(&report.hurt, out);
    let mut text = format!(
        "Mended {}, salvaged {} and fetched {}\n",
        format::count(report.mended.len() as u64, "file"),
        format_size(report.salvaged_bytes),
        format_size(report.fetched_bytes),
    );
    text += match report.is_sound() {
        true => "No damage remains",
        false => {
            "Damage remains. Use --from with a copy, or take a new snapshot of the same files \
             and repair again."
        }
    };
    let hint = way_out(&report.hurt);
    if let Some(hint) = hint {
        text += &format!("\n{hint}");
    }
    let fields = json!({
        "sound": report.is_sound(), "mended_files": report.mended.len(), "salvaged_bytes": report.salvaged_bytes,
        "fetched_bytes": report.fetched_bytes, "damaged_files": report.remaining.len(), "hurt_snapshots": report.hurt.len(),
        "hint": hint,
    });
    out.summary("repair", fields, text);
    Ok(Exit::Damaged.when(!report.is_sound()))
}
