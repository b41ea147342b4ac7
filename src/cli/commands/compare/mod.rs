//! `backup compare`
//!
//! `lineup` picks the chunkers, `report` holds their figures, `ranking` chooses one and `advice`
//! says why. `print` and `page` show them.

mod advice;
mod html;
mod lineup;
mod page;
mod plots;
mod print;
mod ranking;
mod report;

use std::ffi::OsString;
use std::io;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use backup::text::{escape, escape_path};
use backup::{Browser, CompareOptions, DeltaMode, Entry, Error, InitOptions, Result};
use backup::{LiveVersion, Repository, Versions};
use lineup::Contender;
use report::{Report, Row};

use super::init;
use super::select::Narrow;
use super::snapshot::{Delta, Excludes, Unpack};
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{invalid, values};
use crate::terminal::format;

/// Measure chunkers on versions of your own data, and recommend one
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup compare monday/ tuesday/ --html report.html
  backup compare old.img new.img --chunker fastcdc --chunker mincdc --sizes 8K,64K,1M
  backup compare --snapshots latest~2 latest~1 latest --csv

It needs room for about two backups of the data in $TMPDIR, or else in /var/tmp.")]
pub struct Args {
    /// The versions, oldest first: files, folders, pipes, or - for standard input
    #[arg(value_name = "PATH", required_unless_present = "snapshots")]
    versions: Vec<OsString>,
    /// Take each version as SNAP[:PATH] in the repository; with none, take all snapshots
    #[arg(long, conflicts_with = "Excludes")]
    snapshots: bool,
    /// NAME[:key=value,…], as often as you like [default: fastcdc, bup, borg and restic, at a mean
    /// of 256K and at their own defaults]
    #[arg(long, value_name = "SPEC", value_parser = values::parsed::<Contender>)]
    chunker: Vec<Contender>,
    /// Run each chunker at each of these mean chunk sizes
    #[arg(long, value_name = "SIZE,…", value_delimiter = ',', value_parser = values::size)]
    sizes: Vec<u64>,
    /// When to store changed chunks as differences
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    delta: Delta,
    /// When to look inside gzip and zip files
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    unpack: Unpack,
    /// The compression level, as for init
    #[arg(long, value_name = "LEVEL", value_parser = init::compression, allow_negative_numbers = true)]
    compression: Option<i32>,
    /// Print comma-separated values
    #[arg(long)]
    csv: bool,
    /// Also write a page with plots
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    html: Option<PathBuf>,
    #[command(flatten)]
    excludes: Excludes,
    #[command(flatten)]
    narrow: Narrow,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let out = &context.out;
    if args.csv && out.is_json() {
        return Err(
            invalid("--csv and --json both print to standard output").with_hint("choose one")
        );
    }
    args.html.as_deref().map_or(Ok(()), check_page_path)?;
    let contenders = lineup::choose(&args.chunker, &args.sizes)?;
    let mut options = CompareOptions::new(
        contenders.iter().map(|one| one.chunker.clone()),
        scratch_dir(),
    );
    options.deltas = args.delta.into();
    options.unpack = args.unpack.into();
    options.compression = args.compression.unwrap_or(options.compression);
    options.exclusions = args.excludes.exclusions(out)?;
    options.threads = context.access.threads.map_or(0, NonZeroUsize::get);
    options.observer = out.clone();

    let (names, versions) = if args.snapshots {
        let repository = context.open()?;
        options.encrypted = repository.is_encrypted();
        stored(&args, &repository, context)?
    } else {
        options.encrypted = context.access.password.is_some();
        on_disk(&args)?
    };
    // Two repositories are open at once, and must fit where one snapshot does.
    backup::sys::memory::unmap_large_blocks();
    let comparison = backup::compare(versions, &options)?;
    out.end_progress();
    let rows = contenders
        .into_iter()
        .zip(comparison.trials)
        .map(|(one, trial)| Row::new(one.name, trial));
    let report = Report {
        rows: rows.collect(),
        versions: names,
        compression: Some(options.compression)
            .filter(|level| *level != InitOptions::default().compression),
        has_deltas: options.deltas != DeltaMode::Never,
        missing: comparison.missing,
        ignored_times: comparison.ignored_times,
        scratch_bytes: comparison.scratch_bytes,
    };
    let advice = advice::advise(&report);

    // A long run's figures are printed even if the page cannot be written, and the other way round.
    let written = args.html.as_ref().map_or(Ok(()), |path| {
        std::fs::write(path, page::render(&report, &advice))
            .map_err(|cause| cannot_write(path, cause))
    });
    let printed = match args.csv {
        true => print::csv(&report, out, &advice),
        false if out.is_json() => print::json(&report, out, &advice),
        false => print::tables(&report, out, &advice),
    };
    written
        .and(printed)
        .map(|()| Exit::Partial.when(report.missing > 0))
}

/// `/tmp` is often in memory, which the data need not fit in.
fn scratch_dir() -> PathBuf {
    let chosen = std::env::var_os("TMPDIR")
        .filter(|folder| !folder.is_empty())
        .map(PathBuf::from);
    let on_disk = || {
        tempfile::tempfile_in("/var/tmp")
            .ok()
            .map(|_| "/var/tmp".into())
    };
    chosen.or_else(on_disk).unwrap_or_else(|| "/tmp".into())
}

fn cannot_write(path: &Path, cause: io::Error) -> Error {
    Error::io(format!("cannot write {}", escape_path(path)), cause)
}

fn check_page_path(path: &Path) -> Result<()> {
    let is_page = |ending: &std::ffi::OsStr| {
        ["html", "htm"]
            .iter()
            .any(|known| ending.eq_ignore_ascii_case(known))
    };
    match path.metadata() {
        Ok(found) if found.is_dir() => Err(invalid(format!("{} is a folder", escape_path(path)))
            .with_hint("--html takes the name of the page to write")),
        // With the page's name forgotten, the first version would stand in its place.
        Ok(found)
            if found.is_file() && found.len() > 0 && !path.extension().is_some_and(is_page) =>
        {
            Err(
                invalid(format!("--html would overwrite {}", escape_path(path)))
                    .with_hint("give the page a name that is new, or that ends in .html"),
            )
        }
        Ok(_) => Ok(()),
        Err(_) => path
            .with_file_name(".")
            .metadata()
            .map(drop)
            .map_err(|cause| cannot_write(path, cause)),
    }
}

fn on_disk(args: &Args) -> Result<(Vec<String>, Versions)> {
    let filter = args.narrow.filter();
    if !(filter.hosts.is_empty() && filter.names.is_empty() && filter.tags.is_empty()) {
        return Err(
            invalid("--host, --name and --tag choose snapshots").with_hint("add --snapshots")
        );
    }
    if args.versions.iter().filter(|path| *path == "-").count() > 1 {
        return Err(invalid("standard input can be only one of the versions"));
    }
    let version = |path: &OsString| match path == "-" {
        true => (
            "standard input".to_owned(),
            LiveVersion::Stream(Box::new(io::stdin())),
        ),
        false => (escape_path(Path::new(path)), LiveVersion::Path(path.into())),
    };
    let (names, versions) = args.versions.iter().map(version).unzip();
    Ok((names, Versions::Live(versions)))
}

fn stored(
    args: &Args,
    repository: &Repository,
    context: &Context,
) -> Result<(Vec<String>, Versions)> {
    let (snapshots, filter) = (repository.snapshots()?.snapshots, args.narrow.filter());
    let mut chosen = Vec::new();
    for target in &args.versions {
        let found = args.narrow.find(repository, &snapshots, target)?;
        args.narrow
            .note_series(&snapshots, &found.selector, &found.snapshot, &context.out);
        chosen.push((found.snapshot, found.path));
    }
    if chosen.is_empty() {
        chosen.extend(
            snapshots
                .into_iter()
                .filter(|one| filter.matches(one))
                .map(|one| (one, Vec::new())),
        );
        // Each version should follow its own parent.
        chosen.sort_by(|(a, _), (b, _)| (&a.host, &a.name).cmp(&(&b.host, &b.name)));
    }
    let browser = repository.browse()?;
    let (mut names, mut roots) = (Vec::new(), Vec::new());
    for (snapshot, path) in chosen {
        let root = browser.lookup(&snapshot, &path)?;
        let inside = if path.is_empty() {
            String::new()
        } else {
            format!(":{}", escape(&path))
        };
        names.push(format!(
            "{}{inside} ({})",
            snapshot.id.short(),
            format::time(snapshot.time)
        ));
        roots.push(if path.is_empty() {
            only_source(&browser, root)?
        } else {
            root
        });
    }
    Ok((names, Versions::Stored(browser, roots)))
}

/// A single source is the next version of the one before, even under another name.
fn only_source(browser: &Browser, top: Entry) -> Result<Entry> {
    let entries = browser.list(&top).take(2).collect::<Result<Vec<_>>>()?;
    Ok(<[Entry; 1]>::try_from(entries).map_or(top, |[only]| only))
}
