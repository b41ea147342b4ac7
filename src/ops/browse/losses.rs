//! Going on past damage.

use crate::chunks::ChunkStore;
use crate::error::{Error, Result};
use crate::observer::Event;

/// Counts what is damaged and tells the observer, so that the work can go on without it.
pub(super) struct Losses<'a> {
    pub store: &'a ChunkStore,
    pub count: u64,
}

impl<'a> Losses<'a> {
    pub fn new(store: &'a ChunkStore) -> Self {
        Self { store, count: 0 }
    }

    /// Gives back any error that is not a loss.
    pub fn note(&mut self, path: &[u8], error: Error) -> Result<()> {
        if !error.is_loss() {
            return Err(error);
        }
        self.count += 1;
        self.store.repo.observer.event(Event::Skipped {
            path,
            error: &error,
        });
        Ok(())
    }

    /// The value, or nothing if it was lost.
    pub fn survive<T>(&mut self, path: &[u8], result: Result<T>) -> Result<Option<T>> {
        result
            .map(Some)
            .or_else(|error| self.note(path, error).map(|()| None))
    }
}
