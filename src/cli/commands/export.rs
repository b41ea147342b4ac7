//! `backup export`

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use backup::sys::{open, syncing};
use backup::text::{escape_path, format_size};
use backup::{Error, ErrorKind, ExportReport, Result};
use serde_json::json;

use super::restore::held::Held;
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
    let is_standard = ["-", "/dev/stdout"]
        .map(Path::new)
        .contains(&args.output.as_path());
    if is_standard {
        refuse_terminal(&io::stdout())?;
    }
    // Before the repository is opened, which can take long.
    let output = (!is_standard)
        .then(|| OutputFile::prepare(&args.output, context))
        .transpose()?;
    let Found {
        snapshot,
        entry,
        browser,
        ..
    } = args.target.find(&context.open()?, &context.out)?;
    if !snapshot.is_complete() {
        let (id, paths) = (
            snapshot.id.short(),
            format::count(snapshot.totals.missing, "path"),
        );
        context.out.warn(&Error::new(
            ErrorKind::Other,
            format!("snapshot {id} lacks {paths} that could not be read"),
        ));
    }
    let Some(output) = output else {
        return browser
            .export(&entry, context.out.raw())
            .map(|_| Exit::Done);
    };
    let report = output.write(|file| browser.export(&entry, file))?;
    let fields = json!({
        "snapshot": snapshot.id, "files": report.files, "folders": report.folders, "archive_bytes": report.bytes,
    });
    let (files, path) = (
        format::count(report.files, "file"),
        escape_path(&args.output),
    );
    context.out.summary(
        "export",
        fields,
        format!("Exported {files} to {path} ({})", format_size(report.bytes)),
    );
    Ok(Exit::Done)
}

fn refuse_terminal(output: &impl IsTerminal) -> Result<()> {
    if output.is_terminal() {
        return Err(invalid("an archive is not for a terminal")
            .with_hint("name a file with -o, or pipe it to a program"));
    }
    Ok(())
}

/// Where an archive goes, if not to standard output.
struct OutputFile<'a> {
    /// As the user wrote it.
    path: &'a Path,
    syncs: bool,
    kind: OutputKind,
}

enum OutputKind {
    /// A device or a pipe, which is written to as it is.
    Special,
    /// A regular file gets its name only once it is complete.
    Regular {
        folder: Held,
        real: PathBuf,
        mode: u32,
    },
}

fn cannot_write(path: &Path, cause: impl Into<io::Error>) -> Error {
    Error::io(format!("cannot write {}", escape_path(path)), cause)
}

impl<'a> OutputFile<'a> {
    fn prepare(path: &'a Path, context: &Context) -> Result<Self> {
        let syncs = !context.access.no_sync;
        let cannot = |cause| cannot_write(path, cause);
        let existing = path.metadata().ok();
        if existing
            .as_ref()
            .is_some_and(|existing| !existing.is_file())
        {
            return Ok(Self {
                path,
                syncs,
                kind: OutputKind::Special,
            });
        }
        let real = path
            .canonicalize()
            .or_else(|_| std::path::absolute(path))
            .map_err(cannot)?;
        let folder = Held::open(real.parent().unwrap_or(&real)).map_err(cannot)?;
        // It may hold anything, so only its owner can read a new one.
        let mode = existing.map_or(0o600, |existing| existing.permissions().mode() & 0o777);
        Ok(Self {
            path,
            syncs,
            kind: OutputKind::Regular { folder, real, mode },
        })
    }

    /// A disk may report a failed write only now. Pipes, tapes and some file systems have nothing
    /// to sync.
    fn sync(&self, file: impl AsFd) -> io::Result<()> {
        if self.syncs {
            syncing::sync_if_able(file.as_fd())
        } else {
            Ok(())
        }
    }

    fn sync_and_close(&self, file: File) -> io::Result<()> {
        self.sync(&file)?;
        syncing::close(file.into())
    }

    fn write(
        &self,
        export: impl FnOnce(&mut dyn Write) -> Result<ExportReport>,
    ) -> Result<ExportReport> {
        let cannot = |cause| cannot_write(self.path, cause);
        let OutputKind::Regular { folder, real, mode } = &self.kind else {
            let mut device = File::options()
                .write(true)
                .open(self.path)
                .map_err(cannot)?;
            refuse_terminal(&device)?;
            let report = export(&mut device)?;
            return self.sync_and_close(device).map(|()| report).map_err(cannot);
        };
        folder.confirm()?;
        // By way of the open folder, so that it is neither made in a bare mount point nor left on a
        // detached disk.
        let by_handle = open::path_by_descriptor(folder.handle.as_fd());
        let within = if by_handle.is_dir() {
            &by_handle
        } else {
            real.parent().unwrap_or(real)
        };
        let temporary = tempfile::Builder::new()
            .prefix(".backup-export-")
            .tempfile_in(within);
        let (mut file, temporary) = temporary.map_err(cannot)?.into_parts();
        // A file system without modes refuses, and is none the worse.
        let _ = file.set_permissions(PermissionsExt::from_mode(*mode));
        let exported = export(&mut file)
            .and_then(|report| self.sync_and_close(file).map(|()| report).map_err(cannot));
        let report = folder.confirm().and(exported)?;
        let name = real.file_name().unwrap_or_default();
        temporary
            .persist(within.join(name))
            .map_err(|failure| cannot(failure.error))?;
        // A folder that its user may write to but not list cannot be synced.
        if let Ok(folder) = open::for_reading(folder.handle.as_fd(), b".") {
            self.sync(folder).map_err(cannot)?;
        }
        folder.confirm().map(|()| report)
    }
}
