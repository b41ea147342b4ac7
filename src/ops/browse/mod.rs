//! Questions about what snapshots hold, each a method of [`Browser`](crate::Browser).
//!
//! Equal ids mean equal content, so none of them reads what two snapshots share more than once.

mod choose;
mod content;
mod diff;
mod disk;
mod find;
mod history;
mod pairs;
mod patch;
mod usage;

pub use self::diff::{Change, DiffOptions, DiffReport, Difference};
pub use self::find::{FindOptions, FindReport, Match};
pub use self::history::{History, Version};
pub use self::patch::Patch;
pub use self::usage::{Usage, UsageReport};

use crate::chunks::ChunkStore;
use crate::error::{Error, Result};
use crate::observer::Event;
use crate::tree::walk::names;

/// Counts what is damaged and tells the observer, so that the work can go on without it.
struct Losses<'a> {
    store: &'a ChunkStore,
    count: u64,
}

impl<'a> Losses<'a> {
    fn new(store: &'a ChunkStore) -> Self {
        Self { store, count: 0 }
    }

    /// Gives back any error that is not a loss.
    fn note(&mut self, path: &[u8], error: Error) -> Result<()> {
        if !error.is_loss() {
            return Err(error);
        }
        self.count += 1;
        self.store.repo.observer.event(Event::Skipped { path, error: &error });
        Ok(())
    }

    /// The value, or nothing if it was lost.
    fn survive<T>(&mut self, path: &[u8], result: Result<T>) -> Result<Option<T>> {
        result.map(Some).or_else(|error| self.note(path, error).map(|()| None))
    }
}
