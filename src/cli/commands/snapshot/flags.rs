//! The flags of `snapshot` that a profile can hold too.

use std::ffi::OsString;
use std::path::PathBuf;

use backup::Chunker;

use crate::settings::values;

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
    /// Store a shell command's output as the file NAME; if it fails there is no snapshot
    #[arg(long, value_name = "NAME=COMMAND")]
    pub command: Vec<OsString>,
    /// Record the one source as if it were at this path, such as the origin of a mounted file system snapshot
    #[arg(long, value_name = "PATH", value_parser = values::path())]
    pub as_path: Option<PathBuf>,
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
    /// NAME[:key=value,…] [default: the repository's]
    #[arg(long, value_name = "SPEC", value_parser = values::parsed::<Chunker>)]
    pub chunker: Option<Chunker>,
    /// When to store changed chunks as differences; auto does not download from an object store to do so
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    pub delta: Delta,
    /// Work with credentials that cannot delete or overwrite
    #[arg(long)]
    pub append_only: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Delta {
    Auto,
    Always,
    Never,
}
