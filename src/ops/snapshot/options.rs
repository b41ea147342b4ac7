//! What to take a snapshot of, and how.

use std::io::{self, Read};
use std::os::fd::BorrowedFd;
use std::path::PathBuf;

use jiff::Timestamp;

use crate::chunker::Chunker;
use crate::chunks::DeltaMode;
use crate::fs::Exclusions;
use crate::fs::describe::Evidence;
use crate::unpack::UnpackMode;

/// Bytes to store as a file. If the reader fails, no snapshot is made.
pub struct StreamSource {
    pub(super) name: PathBuf,
    pub(super) reader: Box<dyn Read + Send>,
}

impl StreamSource {
    /// `name` is the file's path below the top of the snapshot. Streams are read one at a time, by
    /// name.
    ///
    /// A reader that may be silent for long should fail with `Interrupted` now and then. It is then
    /// read again, unless the observer has asked to stop.
    pub fn new(name: impl Into<PathBuf>, reader: impl Read + Send + 'static) -> Self {
        Self {
            name: name.into(),
            reader: Box::new(reader),
        }
    }

    /// Waits until a pipe has something to read, or has ended. After a short while it fails with
    /// `Interrupted`.
    #[doc(hidden)]
    pub fn await_input(pipe: BorrowedFd<'_>) -> io::Result<()> {
        crate::sys::content::await_input(pipe)
    }
}

/// What to take a snapshot of, and how.
#[derive(Default)]
#[non_exhaustive]
pub struct SnapshotOptions {
    /// Files and folders. One that is a symlink to a folder is followed.
    pub paths: Vec<PathBuf>,
    /// Streams, such as standard input or a command's output.
    pub streams: Vec<StreamSource>,
    /// Records the one path as if it were here, as for a file system's snapshot that is mounted
    /// elsewhere.
    pub as_path: Option<PathBuf>,
    /// Stores the content of each path that is a device or pipe, or leads to one, as a file.
    pub read_special: bool,
    /// What to leave out.
    pub exclusions: Exclusions,
    /// The machine's name, if not the kernel's.
    pub host: Option<String>,
    /// The series' name, if not the sources' paths.
    pub name: Option<String>,
    /// Tags.
    pub tags: Vec<String>,
    /// The time that it stands for, if not now.
    pub time: Option<Timestamp>,
    /// The chunker, if not the repository's.
    pub chunker: Option<Chunker>,
    /// When to store deltas.
    pub deltas: DeltaMode,
    /// When to store the text inside gzip and zip files.
    pub unpack: UnpackMode,
    /// How much text may be inflated, if not what the mode allows. It is for tests.
    #[doc(hidden)]
    pub unpack_budget: Option<u64>,
    /// Read every file, and accept a source that has become empty.
    pub force: bool,
    /// A file may be unchanged although its inode number is another, as after some file systems are
    /// mounted anew.
    pub ignore_inode: bool,
    /// A file may be unchanged although its change time is another.
    pub ignore_ctime: bool,
    /// Read everything and report, but write nothing.
    pub dry_run: bool,
}

impl SnapshotOptions {
    /// Options for a snapshot of these paths.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Self {
        Self {
            paths: paths.into_iter().map(Into::into).collect(),
            ..Self::default()
        }
    }

    pub(super) fn evidence(&self) -> Evidence {
        Evidence {
            inode: !self.ignore_inode,
            change_time: !self.ignore_ctime,
        }
    }
}
