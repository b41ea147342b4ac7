//! `backup export`

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use backup::text::{escape_path, format_size};
use backup::{Error, ErrorKind, ExportReport, Result};
use serde_json::json;

use super::select::{Found, Target};
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{invalid, values};
use crate::terminal::format;

/// Write a snapshot, or a file or folder in it, as a tar archive
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup export latest -o data.tar
  backup export @2026-03-01:data/photos | zstd > photos.tar.zst
  backup export latest | ssh other tar -xp --xattrs --xattrs-include='*'")]
pub struct Args {
    /// Where to write the archive; - is standard output
    #[arg(short, long, value_name = "FILE", default_value = "-", value_parser = values::path())]
    output: PathBuf,
    #[command(flatten)]
    target: Target,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let is_standard = ["-", "/dev/stdout"].map(Path::new).contains(&args.output.as_path());
    refuse_terminal(is_standard && io::stdout().is_terminal())?;
    let Found { snapshot, entry, browser, .. } = args.target.find(&context.open()?, &context.out)?;
    if !snapshot.is_complete() {
        let (id, paths) = (snapshot.id.short(), format::count(snapshot.totals.missing, "path"));
        context.out.warn(&Error::new(
            ErrorKind::Other,
            format!("snapshot {id} lacks {paths} that could not be read"),
        ));
    }
    if is_standard {
        return browser.export(&entry, context.out.raw()).map(|_| Exit::Done);
    }
    let report = write_file(&args.output, |file| browser.export(&entry, file))?;
    let fields = json!({
        "snapshot": snapshot.id, "files": report.files, "folders": report.folders, "archive_bytes": report.bytes,
    });
    let (files, path) = (format::count(report.files, "file"), escape_path(&args.output));
    context.out.summary(
        "export",
        fields,
        format!("Exported {files} to {path} ({})", format_size(report.bytes)),
    );
    Ok(Exit::Done)
}

fn refuse_terminal(is_terminal: bool) -> Result<()> {
    match is_terminal {
        true => Err(invalid("an archive is not for a terminal")
            .with_hint("name a file with -o, or pipe it to a program")),
        false => Ok(()),
    }
}

/// A regular file gets its name only once it is whole. It may hold anything, so only its owner can read a new one.
fn write_file(
    path: &Path,
    export: impl FnOnce(&mut dyn Write) -> Result<ExportReport>,
) -> Result<ExportReport> {
    let cannot = |cause| Error::io(format!("cannot write {}", escape_path(path)), cause);
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        let mut device = File::options().write(true).open(path).map_err(cannot)?;
        return refuse_terminal(device.is_terminal()).and_then(|()| export(&mut device));
    }
    let real = path.canonicalize().or_else(|_| std::path::absolute(path)).map_err(cannot)?;
    let folder = real.parent().unwrap_or(&real);
    let mode = existing.map_or(0o600, |existing| existing.permissions().mode() & 0o777);
    let mut file = tempfile::Builder::new().prefix(".backup-export-").tempfile_in(folder).map_err(cannot)?;
    // A file system without modes refuses, and is none the worse.
    let _ = file.as_file().set_permissions(PermissionsExt::from_mode(mode));
    let report = export(file.as_file_mut())?;
    file.as_file().sync_all().map_err(cannot)?;
    file.persist(&real).map_err(|failure| cannot(failure.error))?;
    Ok(report)
}
