//! Keeping an index open. One that fails is thrown away, and starts again empty somewhere safer.

use std::fs::File;
use std::path::PathBuf;

use super::trust::Trust;
use crate::chunks::index::tables::{Home, Index, Serves};
use crate::error::{Error, ErrorKind, Result};
use crate::repo::RepoFiles;
use crate::repo::cache::Cache;

/// An index file in the cache, which no other process uses while the lock is held.
struct ClaimedFile {
    path: PathBuf,
    _lock: File,
}

pub(super) struct RecoveringIndex {
    pub tables: Index,
    /// Declared after `tables`, so that the lock is released last.
    file: Option<ClaimedFile>,
    serves: Serves,
    /// How often it has started again.
    restarts: u32,
}

impl RecoveringIndex {
    /// The lasting index if it may be trusted and can be had, and otherwise an empty one.
    pub fn open(repo: &RepoFiles, trust: Trust) -> Result<Self> {
        let (serves, cache) = match trust {
            Trust::Cache => (Serves::Writers, repo.cache.as_ref()),
            Trust::RepositoryOnly => (Serves::Readers, None),
        };
        let tables = Index::open(Home::Temporary, serves).map_err(index_error)?;
        if repo.spares_memory {
            tables.shrink_page_cache().map_err(index_error)?;
        }
        let claimed = cache.and_then(Cache::claim_index);
        let file = claimed.map(|(path, _lock)| ClaimedFile { path, _lock });
        let mut index = Self {
            tables,
            file,
            serves,
            restarts: 0,
        };
        if let Some(file) = &index.file {
            match Index::open(Home::File(&file.path), serves) {
                Ok(lasting) => index.tables = lasting,
                Err(cause) => index.start_again(cause)?,
            }
        }
        Ok(index)
    }

    /// Whether it may hold rows that this run has not read from the trailers itself.
    pub fn is_inherited(&self) -> bool {
        self.file.is_some() && self.restarts == 0
    }

    /// Replaces the tables with empty ones. Fails with the last cause when no home is left to try.
    pub fn start_again(&mut self, mut cause: rusqlite::Error) -> Result<()> {
        loop {
            self.restarts += 1;
            // The old connection is closed before its file is replaced.
            self.tables = Index::open(Home::Memory, self.serves).map_err(index_error)?;
            if let Some(file) = &self.file {
                Cache::clear_index(&file.path);
            }
            let Some(home) = self.next_home() else {
                return Err(index_error(cause));
            };
            match Index::open(home, self.serves) {
                Ok(tables) => {
                    self.tables = tables;
                    return Ok(());
                }
                Err(next) => cause = next,
            }
        }
    }

    /// The file may only have been garbled. If that fails again its disk may be full, and then so
    /// may the disk for temporary files.
    fn next_home(&self) -> Option<Home<'_>> {
        match (self.restarts, &self.file) {
            (1, Some(file)) => Some(Home::File(&file.path)),
            (1 | 2, _) => Some(Home::Temporary),
            (3, _) => Some(Home::Memory),
            _ => None,
        }
    }
}

impl Drop for RecoveringIndex {
    fn drop(&mut self) {
        // What is not saved is read from the trailers next time.
        if self.file.is_some() {
            let _ = self.tables.commit();
        }
    }
}

fn index_error(cause: rusqlite::Error) -> Error {
    Error::new(ErrorKind::Other, format!("cannot keep an index: {cause}")).with_source(cause)
}
