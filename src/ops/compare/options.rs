//! What a comparison is given.

use std::io::Read;
use std::path::PathBuf;
use std::sync::Arc;

use crate::chunker::Chunker;
use crate::chunks::DeltaMode;
use crate::fs::Exclusions;
use crate::observer::{Observer, Silent};
use crate::repo::InitOptions;
use crate::tree::{Browser, Entry};
use crate::unpack::UnpackMode;

/// The data that [`compare`](super::compare) measures: its versions, oldest first.
#[non_exhaustive]
pub enum Versions {
    /// Files, folders and streams.
    Live(Vec<LiveVersion>),
    /// Files or folders in the snapshots of one repository.
    Stored(Browser, Vec<Entry>),
}

/// One version that is in no repository.
#[non_exhaustive]
pub enum LiveVersion {
    /// A file or folder. A pipe or a device is read as a stream.
    Path(PathBuf),
    /// The content of one file.
    Stream(Box<dyn Read + Send>),
}

/// What to compare, and under which settings.
#[non_exhaustive]
pub struct CompareOptions {
    /// The chunkers. They need not suit a repository, but no chunk may exceed 16 MiB.
    pub chunkers: Vec<Chunker>,
    /// When to store deltas.
    pub deltas: DeltaMode,
    /// When to look inside gzip and zip files.
    pub unpack: UnpackMode,
    /// The zstd level, as in [`InitOptions`].
    pub compression: i32,
    /// Whether to count the little room that encryption takes.
    pub encrypted: bool,
    /// What to leave out of folders on disk.
    pub exclusions: Exclusions,
    /// A folder with room for two repositories of the data. The files in it have no names, and are
    /// encrypted with a key that is never stored.
    pub scratch_dir: PathBuf,
    /// How many threads do the work, or 0 for one a core.
    pub threads: usize,
    /// Hears of progress and problems, and can stop the work.
    pub observer: Arc<dyn Observer>,
}

impl CompareOptions {
    /// Options for these chunkers in a repository with the default settings.
    pub fn new(
        chunkers: impl IntoIterator<Item = Chunker>,
        scratch_dir: impl Into<PathBuf>,
    ) -> Self {
        Self {
            chunkers: chunkers.into_iter().collect(),
            deltas: DeltaMode::default(),
            unpack: UnpackMode::default(),
            compression: InitOptions::default().compression,
            encrypted: false,
            exclusions: Exclusions::default(),
            scratch_dir: scratch_dir.into(),
            threads: 0,
            observer: Arc::new(Silent),
        }
    }
}
