//! The flags of `snapshot` that a profile can hold too.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use backup::{Chunker, DeltaMode, Exclusions, Result, SnapshotOptions, UnpackMode};

use super::command::command_stream;
use crate::settings::{lists, values};
use crate::terminal::Output;

#[derive(clap::Args)]
#[group(id = "snapshot")]
pub struct Flags {
    /// The name of the series [default: the paths]
    #[arg(long, value_parser = values::label)]
    pub name: Option<String>,
    /// The machine that the series belongs to [default: this one]
    #[arg(short = 'H', long, value_parser = values::label)]
    pub host: Option<String>,
    /// Add a tag, or several with commas
    #[arg(long, value_delimiter = ',', value_parser = values::label)]
    pub tag: Vec<String>,
    /// Read more paths from a file, one a line; - is standard input
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub files_from: Vec<PathBuf>,
    /// The same, with a NUL byte after each path, as from `find -print0`
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub files_from_raw: Vec<PathBuf>,
    /// Store a shell command's output as the file NAME; if it or a part of its pipeline fails,
    /// there is no snapshot
    #[arg(long, value_name = "NAME=COMMAND")]
    pub command: Vec<OsString>,
    /// Record the one source as if it were at this path, such as the origin of a mounted file
    /// system snapshot
    #[arg(long, value_name = "PATH", value_parser = values::path())]
    pub as_path: Option<PathBuf>,
    /// Store the content of a device or pipe that is named as a source, as a file
    #[arg(long)]
    pub read_special: bool,
    /// Do not read a file again only because its inode number has changed
    #[arg(long)]
    pub ignore_inode: bool,
    /// Do not read a file again only because its change time has; an edit that keeps size and time
    /// is then missed
    #[arg(long)]
    pub ignore_ctime: bool,
    #[command(flatten)]
    pub excludes: Excludes,
    /// NAME[:key=value,…] [default: the repository's]
    #[arg(long, value_name = "SPEC", value_parser = values::parsed::<Chunker>)]
    pub chunker: Option<Chunker>,
    /// When to store changed chunks as differences; auto downloads older data from an object store
    /// only while that pays
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    pub delta: Delta,
    /// When to store the text inside gzip and zip files, so that their later versions cost little;
    /// auto does so for those that change
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    pub unpack: Unpack,
    /// Work with credentials that cannot delete or overwrite
    #[arg(long)]
    pub append_only: bool,
}

impl Flags {
    /// Reads the lists that the flags name, and starts nothing.
    pub fn options(&self, paths: &[PathBuf], out: &Output) -> Result<SnapshotOptions> {
        let mut options = SnapshotOptions::new(paths);
        for list in &self.files_from {
            options.paths.extend(lists::paths(list, out)?);
        }
        for list in &self.files_from_raw {
            options.paths.extend(lists::raw_paths(list, out)?);
        }
        options.streams = self
            .command
            .iter()
            .map(|text| command_stream(text))
            .collect::<Result<_>>()?;
        options.as_path = self.as_path.clone();
        options.read_special = self.read_special;
        options.ignore_inode = self.ignore_inode;
        options.ignore_ctime = self.ignore_ctime;
        options.host = self.host.clone();
        options.name = self.name.clone();
        options.tags = self.tag.clone();
        self.chunker
            .iter()
            .try_for_each(Chunker::check_for_repository)?;
        options.chunker = self.chunker.clone();
        options.deltas = self.delta.into();
        options.unpack = self.unpack.into();
        options.exclusions = self.excludes.exclusions(out)?;
        Ok(options)
    }
}

// The flags that leave files out, which `diff` needs too.
#[derive(clap::Args)]
pub struct Excludes {
    /// Leave out what matches a pattern, in gitignore syntax
    #[arg(short, long, value_name = "GLOB")]
    pub exclude: Vec<OsString>,
    /// Read patterns from a file, one a line
    #[arg(long, value_name = "FILE", value_parser = values::path())]
    pub exclude_file: Vec<PathBuf>,
    /// Leave out the content of folders marked with CACHEDIR.TAG
    #[arg(long)]
    pub exclude_caches: bool,
    /// Leave out the content of folders that hold a file of this name
    #[arg(long, value_name = "NAME")]
    pub exclude_if_present: Vec<OsString>,
    /// Leave out files larger than this
    #[arg(long, value_name = "SIZE", value_parser = values::size)]
    pub exclude_larger_than: Option<u64>,
    /// Honour .gitignore files, as well as .backupignore files
    #[arg(long)]
    pub gitignore: bool,
    /// Do not enter other file systems
    #[arg(short = 'x', long)]
    pub one_file_system: bool,
}

impl Excludes {
    pub fn exclusions(&self, out: &Output) -> Result<Exclusions> {
        let mut exclusions = Exclusions::default();
        exclusions.patterns = lists::patterns(&self.exclude, &self.exclude_file, out)?;
        exclusions.caches = self.exclude_caches;
        exclusions.if_present = self
            .exclude_if_present
            .iter()
            .cloned()
            .map(OsString::into_vec)
            .collect();
        exclusions.larger_than = self.exclude_larger_than;
        exclusions.gitignore = self.gitignore;
        exclusions.one_file_system = self.one_file_system;
        Ok(exclusions)
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Delta {
    Auto,
    Always,
    Never,
}

impl From<Delta> for DeltaMode {
    fn from(delta: Delta) -> Self {
        match delta {
            Delta::Auto => Self::Auto,
            Delta::Always => Self::Always,
            Delta::Never => Self::Never,
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Unpack {
    Auto,
    Always,
    Never,
}

impl From<Unpack> for UnpackMode {
    fn from(unpack: Unpack) -> Self {
        match unpack {
            Unpack::Auto => Self::Auto,
            Unpack::Always => Self::Always,
            Unpack::Never => Self::Never,
        }
    }
}
