//! Walks a stored tree depth first, without recursion.

use super::entry::Entry;
use super::listing::Entries;
use crate::chunks::ChunkStore;
use crate::error::{Error, Result};

/// Folders nest no deeper, in a snapshot or on the way into one.
pub(crate) const MAX_DEPTH: usize = 10_000;

pub(crate) fn too_deep() -> Error {
    Error::invalid(format!("folders nest more than {MAX_DEPTH} deep"))
}

/// The names of a path.
pub(crate) fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/')
        .filter(|name| !matches!(*name, b"" | b"."))
}

/// Appends a name to a path, which may be empty or `/`.
pub(crate) fn push_name(path: &mut Vec<u8>, name: &[u8]) {
    if !path.is_empty() && !path.ends_with(b"/") {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

#[allow(
    clippy::large_enum_variant,
    reason = "nearly every step is an entry, and none is stored"
)]
pub(crate) enum Visit {
    Entry(Entry),
    /// The end of the folder last entered.
    Leave,
    /// Part of the current folder's listing cannot be read.
    Failed(Error),
}

/// Everything below a folder: each folder before what it holds, and names in order.
///
/// An error stands for a part of a listing that cannot be read, and the walk goes on after it.
pub struct Walk<'a> {
    store: &'a ChunkStore,
    /// Each open folder, with the length of its path.
    folders: Vec<(Entries<'a>, usize)>,
    path: Vec<u8>,
    /// The folder just returned, unless it has been skipped.
    to_enter: Option<Entry>,
}

impl<'a> Walk<'a> {
    /// Paths start with `path`.
    pub(crate) fn new(store: &'a ChunkStore, folder: &Entry, path: &[u8]) -> Self {
        let folders = vec![(Entries::new(store, folder.listing()), path.len())];
        Self {
            store,
            folders,
            path: path.to_vec(),
            to_enter: None,
        }
    }

    /// The path of the entry just returned, or of the folder that an error is about.
    pub fn path(&self) -> &[u8] {
        &self.path
    }

    /// Passes over what the folder just returned holds.
    pub fn skip_folder(&mut self) {
        self.to_enter = None;
    }

    /// Goes into the folder that [`visit`](Self::visit) has just returned.
    pub(crate) fn enter(&mut self, folder: &Entry) {
        self.folders
            .push((Entries::new(self.store, &folder.stream), self.path.len()));
    }

    /// The next step. It enters no folder by itself, and ends without leaving the first.
    pub(crate) fn visit(&mut self) -> Option<Visit> {
        let is_too_deep = self.folders.len() > MAX_DEPTH;
        let (entries, length) = self.folders.last_mut()?;
        self.path.truncate(*length);
        Some(match entries.next() {
            Some(Ok(entry)) if entry.is_folder() && is_too_deep => {
                Visit::Failed(Error::damaged(too_deep().to_string()))
            }
            Some(Ok(entry)) => {
                push_name(&mut self.path, &entry.name);
                Visit::Entry(entry)
            }
            Some(Err(error)) => Visit::Failed(error),
            None => {
                self.folders.pop();
                self.folders.last().map(|_| Visit::Leave)?
            }
        })
    }
}

impl Iterator for Walk<'_> {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        if let Some(folder) = self.to_enter.take() {
            self.enter(&folder);
        }
        loop {
            match self.visit()? {
                Visit::Entry(entry) => {
                    self.to_enter = entry.is_folder().then(|| entry.clone());
                    return Some(Ok(entry));
                }
                Visit::Failed(error) => return Some(Err(error)),
                Visit::Leave => {}
            }
        }
    }
}
