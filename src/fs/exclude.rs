//! What a snapshot leaves out. The scan asks here, and so does a restore before it deletes
//! anything.

use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;

use super::name_list::Names;
use crate::error::{Doing, Error, Result};
use crate::sys::open;
use crate::sys::status::Status;
use crate::text::{code_page_warning, lines};
use crate::tree::Snapshot;
use crate::tree::patterns::{Anchors, Match, Patterns, RecordedExclusions};

pub(super) const IGNORE_FILE: &str = ".backupignore";
const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
/// From the Cache Directory Tagging Specification.
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";
/// Any user can write an ignore file, and its patterns take far more memory than it has bytes.
const MAX_IGNORE_FILE: usize = 1 << 20;
/// Most commands read every record, so no more bytes of patterns and names than this go into one.
const MAX_RECORDED: usize = 1 << 20;

/// What to leave out. `.backupignore` files are always honoured, and a source itself is never left
/// out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Exclusions {
    /// Patterns in gitignore syntax. One with a slash starts at a source, at the sources' parent,
    /// or at `/`.
    pub patterns: Vec<Vec<u8>>,
    /// Of a folder with a valid `CACHEDIR.TAG`, keep only that file.
    pub caches: bool,
    /// Of a folder that holds one of these names, keep only that file.
    pub if_present: Vec<Vec<u8>>,
    /// Leave out files that are longer.
    pub larger_than: Option<u64>,
    /// Honour `.gitignore` files too.
    pub gitignore: bool,
    /// Keep mount points, but not what is mounted on them.
    pub one_file_system: bool,
}

impl Exclusions {
    /// What a snapshot's record says of them.
    pub(crate) fn recorded(&self) -> RecordedExclusions {
        let Self {
            patterns,
            caches,
            if_present,
            larger_than,
            gitignore,
            one_file_system,
        } = self;
        let length: usize = patterns
            .iter()
            .chain(if_present)
            .map(|item| item.len() + 1)
            .sum();
        let too_long = length > MAX_RECORDED;
        let unless_too_long =
            |list: &Vec<Vec<u8>>| if too_long { Vec::new() } else { list.clone() };
        RecordedExclusions {
            patterns: unless_too_long(patterns),
            if_present: unless_too_long(if_present),
            caches: *caches,
            larger_than: *larger_than,
            gitignore: *gitignore,
            one_file_system: *one_file_system,
            too_long,
        }
    }

    /// Those that a snapshot recorded, or none.
    pub(crate) fn of_snapshot(snapshot: &Snapshot) -> Self {
        let RecordedExclusions {
            patterns,
            if_present,
            caches,
            larger_than,
            gitignore,
            one_file_system,
            ..
        } = snapshot.exclusions.clone().unwrap_or_default();
        Self {
            patterns,
            caches,
            if_present,
            larger_than,
            gitignore,
            one_file_system,
        }
    }
}

/// A folder, on disk or in a snapshot, as far as markers and ignore files go.
pub(crate) trait FolderView {
    fn has(&self, name: &[u8]) -> bool;

    /// At most the first `limit` bytes of a regular file.
    fn read_start(&self, name: &[u8], limit: usize) -> io::Result<Vec<u8>>;
}

/// A folder on disk that has been listed.
pub(crate) struct ListedFolder<'a> {
    pub handle: BorrowedFd<'a>,
    pub names: &'a Names,
}

impl FolderView for ListedFolder<'_> {
    fn has(&self, name: &[u8]) -> bool {
        self.names.contains(name)
    }

    fn read_start(&self, name: &[u8], limit: usize) -> io::Result<Vec<u8>> {
        read_start(self.handle, name, limit)
    }
}

pub(super) fn read_start(folder: BorrowedFd, name: &[u8], limit: usize) -> io::Result<Vec<u8>> {
    let irregular = || io::Error::other("it is not a regular file");
    // Looked at before it is opened, since opening a device can set it going.
    if !Status::at(folder, name)?.is_file() {
        return Err(irregular());
    }
    let file = open::file_quietly(folder, name)?;
    if !Status::of(file.as_fd())?.is_file() {
        return Err(irregular());
    }
    let mut bytes = Vec::new();
    std::fs::File::from(file)
        .take(limit as u64)
        .read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The patterns of one folder's ignore files.
struct IgnoreFile {
    patterns: Patterns,
    /// The length of that folder's path.
    path_length: usize,
    outer: Option<Arc<IgnoreFile>>,
}

impl Drop for IgnoreFile {
    /// One at a time, since a deep chain would overflow the stack.
    fn drop(&mut self) {
        let mut outer = self.outer.take();
        while let Some(mut file) = outer.and_then(Arc::into_inner) {
            outer = file.outer.take();
        }
    }
}

/// What holds for the entries of one folder. The default is for a folder above the sources.
#[derive(Clone, Default)]
pub(crate) struct Scope {
    nearest: Option<Arc<IgnoreFile>>,
    /// The one name that is kept, if the folder is marked as not worth keeping.
    marker: Option<Arc<[u8]>>,
}

impl Scope {
    pub fn marker(&self) -> Option<&[u8]> {
        self.marker.as_deref()
    }

    pub(super) fn has_ignore_files(&self) -> bool {
        self.nearest.is_some()
    }

    /// The same ignore files, for a folder within that is not listed.
    pub fn unmarked(&self) -> Self {
        Self {
            nearest: self.nearest.clone(),
            marker: None,
        }
    }

    /// The nearest ignore file that has a word on the path decides.
    fn decide(&self, path: &[u8], is_folder: bool) -> Option<bool> {
        let mut files =
            std::iter::successors(self.nearest.as_deref(), |file| file.outer.as_deref());
        files.find_map(|file| {
            let below = path.get(file.path_length..)?;
            file.patterns
                .decide(below.strip_prefix(b"/").unwrap_or(below), is_folder)
        })
    }
}

/// Exclusions, ready to be asked. Paths are absolute, and as the snapshot has them.
pub(crate) struct Rules {
    exclusions: Exclusions,
    patterns: Patterns,
    anchors: Anchors,
}

impl Rules {
    pub fn new(exclusions: &Exclusions, anchors: Anchors) -> Result<Self> {
        Ok(Self {
            patterns: Patterns::new(&exclusions.patterns)?,
            exclusions: exclusions.clone(),
            anchors,
        })
    }

    /// Those that a snapshot was taken with. If it recorded none, only `.backupignore` files are
    /// known to count.
    pub fn of_snapshot(snapshot: &Snapshot) -> Result<Self> {
        Self::new(&Exclusions::of_snapshot(snapshot), snapshot.anchors(&[]))
    }

    /// Reads the marker and the ignore files of the folder at `path`, which lies in the folder of
    /// `outer`.
    pub fn enter(
        &self,
        outer: &Scope,
        path: &[u8],
        folder: &dyn FolderView,
        warn: &dyn Fn(Error),
    ) -> Scope {
        if let Some(marker) = self.marker(folder) {
            return Scope {
                nearest: outer.nearest.clone(),
                marker: Some(marker.into()),
            };
        }
        let Some(patterns) = self.ignore_files(folder, warn) else {
            return outer.unmarked();
        };
        let file = IgnoreFile {
            patterns,
            path_length: path.len(),
            outer: outer.nearest.clone(),
        };
        Scope {
            nearest: Some(Arc::new(file)),
            marker: None,
        }
    }

    /// Whether something in the folder of `scope` is left out, and with it all below it. Mounts are
    /// not judged.
    pub fn leaves_out(&self, scope: &Scope, path: &[u8], status: &Status) -> bool {
        let is_too_large = status.is_file()
            && self
                .exclusions
                .larger_than
                .is_some_and(|limit| status.size > limit);
        is_too_large || self.leaves_out_by_name(scope, path, status.is_folder())
    }

    /// A marker comes first, then the patterns given for the run, then ignore files from the
    /// nearest outwards.
    pub fn leaves_out_by_name(&self, scope: &Scope, path: &[u8], is_folder: bool) -> bool {
        if scope
            .marker()
            .is_some_and(|marker| path.rsplit(|&byte| byte == b'/').next() != Some(marker))
        {
            return true;
        }
        let given = self.patterns.decide_from(&self.anchors, path, is_folder);
        given
            .or_else(|| scope.decide(path, is_folder))
            .unwrap_or(false)
    }

    /// The pattern given for the run that decides about a path, and its text.
    pub(super) fn explain(&self, path: &[u8], is_folder: bool) -> Option<(Match, &[u8])> {
        let found = self.patterns.explain(&self.anchors, path, is_folder)?;
        let text = self.exclusions.patterns.get(found.line)?;
        Some((found, text))
    }

    /// The file that marks the rest of a folder as not worth keeping.
    fn marker(&self, folder: &dyn FolderView) -> Option<&[u8]> {
        let is_cache = || {
            folder.has(CACHE_TAG)
                && folder
                    .read_start(CACHE_TAG, CACHE_SIGNATURE.len())
                    .is_ok_and(|start| start == CACHE_SIGNATURE)
        };
        let marker = self
            .exclusions
            .if_present
            .iter()
            .map(Vec::as_slice)
            .find(|name| folder.has(name));
        marker.or_else(|| (self.exclusions.caches && is_cache()).then_some(CACHE_TAG))
    }

    /// The patterns of a folder's own ignore files. A file or line that is of no use excludes
    /// nothing.
    fn ignore_files(&self, folder: &dyn FolderView, warn: &dyn Fn(Error)) -> Option<Patterns> {
        let mut patterns = Vec::new();
        let names = self
            .exclusions
            .gitignore
            .then_some(".gitignore")
            .into_iter()
            .chain([IGNORE_FILE]);
        for name in names.filter(|name| folder.has(name.as_bytes())) {
            match read_patterns(folder, name) {
                Ok(lines) => {
                    code_page_warning(&lines)
                        .into_iter()
                        .for_each(|odd| warn(odd.context(name)));
                    patterns.extend(lines);
                }
                Err(error) => warn(error.context(format!("{name} is not used"))),
            }
        }
        (!patterns.is_empty())
            .then(|| Patterns::of_file(&patterns, warn))?
            .map_err(warn)
            .ok()
    }
}

pub(super) fn read_patterns(folder: &dyn FolderView, name: &str) -> Result<Vec<Vec<u8>>> {
    let bytes = folder
        .read_start(name.as_bytes(), MAX_IGNORE_FILE + 1)
        .doing(|| "cannot read it")?;
    if bytes.len() > MAX_IGNORE_FILE {
        Err(Error::invalid("it is longer than 1 MiB"))
    } else {
        lines(&bytes)
    }
}
