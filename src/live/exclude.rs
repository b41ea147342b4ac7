//! What a snapshot leaves out.

use std::io::Read;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::OFlags;

use super::folder::{Names, open_quietly};
use super::status::Status;
use crate::error::{Doing, Error, Result};
use crate::text::{code_page_warning, lines};
use crate::tree::patterns::Patterns;

const CACHE_TAG: &[u8] = b"CACHEDIR.TAG";
/// From the Cache Directory Tagging Specification.
const CACHE_SIGNATURE: &[u8] = b"Signature: 8a477f597d28d172789f06886806bc55";
/// Any user can write an ignore file, and its patterns take far more memory than it has bytes.
const MAX_IGNORE_FILE: usize = 1 << 20;

/// What to leave out. `.backupignore` files are always honoured, and a source itself is never left out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Exclusions {
    /// Patterns in gitignore syntax. One with a slash starts at a source, at the sources' parent, or at `/`.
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

fn read_start(folder: BorrowedFd, name: &[u8], limit: usize) -> std::io::Result<Vec<u8>> {
    // Looked at before it is opened, since opening a device can set it going.
    let file = Status::at(folder, name)?.is_file().then(|| open_quietly(folder, name, OFlags::empty()));
    match file.transpose()? {
        Some(file) if Status::of(file.as_fd())?.is_file() => {
            let mut bytes = Vec::new();
            std::fs::File::from(file).take(limit as u64).read_to_end(&mut bytes).map(|_| bytes)
        }
        _ => Err(std::io::Error::other("it is not a regular file")),
    }
}

fn read_patterns(folder: BorrowedFd, name: &str) -> Result<Vec<Vec<u8>>> {
    let bytes = read_start(folder, name.as_bytes(), MAX_IGNORE_FILE + 1).doing(|| "cannot read it")?;
    if bytes.len() > MAX_IGNORE_FILE { Err(Error::invalid("it is longer than 1 MiB")) } else { lines(&bytes) }
}

impl Exclusions {
    /// The file that marks the rest of a folder as not worth keeping.
    pub(super) fn marker(&self, folder: BorrowedFd, names: &Names) -> Option<&[u8]> {
        let is_cache = || {
            names.contains(CACHE_TAG)
                && read_start(folder, CACHE_TAG, CACHE_SIGNATURE.len())
                    .is_ok_and(|start| start == CACHE_SIGNATURE)
        };
        let marker = self.if_present.iter().map(Vec::as_slice).find(|name| names.contains(name));
        marker.or_else(|| (self.caches && is_cache()).then_some(CACHE_TAG))
    }

    /// The patterns of a folder's own ignore files. A file or line that is of no use excludes nothing.
    pub(super) fn ignore_files(
        &self,
        folder: BorrowedFd,
        names: &Names,
        warn: &dyn Fn(Error),
    ) -> Option<Patterns> {
        let mut patterns = Vec::new();
        for name in self.gitignore.then_some(".gitignore").into_iter().chain([".backupignore"]) {
            if names.contains(name.as_bytes()) {
                match read_patterns(folder, name) {
                    Ok(lines) => {
                        code_page_warning(&lines).into_iter().for_each(|odd| warn(odd.context(name)));
                        patterns.extend(lines);
                    }
                    Err(error) => warn(error.context(format!("{name} is not used"))),
                }
            }
        }
        (!patterns.is_empty()).then(|| Patterns::of_file(&patterns, warn))?.map_err(warn).ok()
    }
}
