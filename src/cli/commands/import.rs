//! `backup import`

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::Instant;

use backup::text::escape_path;
use backup::{Error, ImportOptions, Result};
use jiff::Timestamp;

use super::run_mode::RunMode;
use super::snapshot::{self, Delta, Unpack};
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::{files, invalid, values};

/// Make a snapshot of what a tar archive holds
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup import site-2024-05-01.tar.gz --name site --time 2024-05-01
  restic dump latest / | backup import --name /home/me/data
  borg export-tar ::monday - | backup import --name /etc --host server")]
pub struct Args {
    /// The archive: plain, gzip or zstd; - is standard input
    #[arg(default_value = "-", value_parser = values::path())]
    file: PathBuf,
    /// The name of the series [default: the file's name, or stdin]
    #[arg(long, value_parser = values::label)]
    name: Option<String>,
    /// The machine that the series belongs to [default: this one]
    #[arg(short = 'H', long, value_parser = values::label)]
    host: Option<String>,
    /// Add a tag, or several with commas
    #[arg(long, value_delimiter = ',', value_parser = values::label)]
    tag: Vec<String>,
    /// The time that the snapshot stands for [default: now]
    #[arg(long, value_parser = values::time)]
    time: Option<Timestamp>,
    /// The folder that the archive's paths start from
    #[arg(long, value_name = "DIR", default_value = "/", value_parser = values::path())]
    root: PathBuf,
    /// When to store changed chunks as differences; auto downloads older data from an object store
    /// only while that pays
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    delta: Delta,
    /// When to store the text inside gzip and zip files, so that their later versions cost little;
    /// auto does so for those that change
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    unpack: Unpack,
    /// Accept an archive without files, although the series' last snapshot has some
    #[arg(short, long)]
    force: bool,
    /// Work with credentials that cannot delete or overwrite
    #[arg(long)]
    append_only: bool,
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let is_input = files::is_standard_input(&args.file);
    if is_input && io::stdin().is_terminal() {
        return Err(
            invalid("there is no archive to import").with_hint("name a file, or pipe one in")
        );
    }
    context.access.share_standard_input(is_input.into())?;
    let archive = files::open_input(&args.file)
        .map_err(|cause| Error::io(format!("cannot read {}", escape_path(&args.file)), cause))?;
    let file_name = args
        .file
        .file_name()
        .filter(|_| !is_input)
        .unwrap_or("stdin".as_ref());
    let mut options =
        ImportOptions::new(args.name.unwrap_or_else(|| escape_path(file_name.as_ref())));
    options.host = args.host;
    options.tags = args.tag;
    options.time = args.time;
    options.root = files::absolute(&args.root)?;
    options.deltas = args.delta.into();
    options.unpack = args.unpack.into();
    options.force = args.force;

    let mut opener = context.opener()?;
    opener.options.append_only = args.append_only;
    let repository = snapshot::open_or_create_default(&mut opener, context)?;
    let started = Instant::now();
    let report = repository.import(archive, &options)?;
    snapshot::summarise("import", &report, started, RunMode::Real, &context.out);
    Ok(Exit::Partial.when(!report.snapshot.is_complete()))
}
