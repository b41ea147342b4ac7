//! Goes through the marked copies of some packs on all cores, in an order that reads each block
//! about once.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use super::survey::Survey;
use crate::chunks::base_order::{Stored, by_root, weight};
use crate::chunks::{ChunkStore, Pack, Place};
use crate::error::{ErrorKind, Result};
use crate::parallel;

/// How much memory deltas may take while they wait for their bases' turn. The small packs that are
/// merged at once mostly fit in this.
const WAITING_BYTES: usize = 48 << 20;

/// Whether every copy could be read. If not, the store has taken note, and a new survey may find
/// other copies.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum Reading {
    Complete,
    Incomplete,
}

/// What one thread does with the copies that fall to it.
pub(super) trait Visitor: Sized {
    /// `stored` is the copy's bytes as they are in its block, not yet checked.
    fn visit(&mut self, place: &Place, stored: Result<Bytes>) -> Result<()>;

    fn end_of_pack(&mut self) -> Result<()> {
        Ok(())
    }

    fn finish(self) -> Result<()> {
        Ok(())
    }
}

/// Visits the copies in `packs` that have any of `marks`: whole chunks in their own order, and
/// deltas in their bases'.
pub(super) fn go_through<V: Visitor>(
    survey: &Survey,
    packs: &[Arc<Pack>],
    marks: u8,
    new_visitor: impl Fn() -> Result<V> + Sync,
) -> Result<Reading> {
    if packs.is_empty() {
        return Ok(Reading::Complete);
    }
    let store = &*survey.store;
    let tour = Tour {
        store,
        waiting: Mutex::default(),
        met_loss: AtomicBool::new(false),
    };
    parallel::share(store.repo.threads, packs, |packs| {
        let mut visitor = new_visitor()?;
        for pack in packs {
            let places = tour
                .tolerating_loss(store.contents(pack))?
                .unwrap_or_default();
            for place in places.iter().filter(|place| survey.marks.has(place, marks)) {
                tour.visit_or_defer(&mut visitor, place)?;
            }
            visitor.end_of_pack()?;
            store.repo.observer.advance(1, pack.size);
        }
        visitor.finish()
    })?;
    let deferred = std::mem::take(&mut tour.waiting.lock().deltas);
    if !deferred.is_empty() {
        parallel::share(store.repo.threads, by_root(store, deferred)?, |groups| {
            let mut visitor = new_visitor()?;
            tour.visit_deltas(&mut visitor, groups.flatten())?;
            visitor.finish()
        })?;
    }
    Ok(if tour.met_loss.into_inner() {
        Reading::Incomplete
    } else {
        Reading::Complete
    })
}

#[derive(Default)]
struct Waiting {
    deltas: Vec<Stored>,
    bytes: usize,
}

struct Tour<'a> {
    store: &'a ChunkStore,
    waiting: Mutex<Waiting>,
    met_loss: AtomicBool,
}

impl Tour<'_> {
    /// Goes on past what is lost, so that one tour finds all of it.
    fn tolerating_loss<T>(&self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(error) if error.is_loss() => {
                self.met_loss.store(true, Ordering::Relaxed);
                if error.is(ErrorKind::NotFound) {
                    self.store.refresh()?;
                }
                Ok(None)
            }
            other => other.map(Some),
        }
    }

    fn visit(
        &self,
        visitor: &mut impl Visitor,
        place: &Place,
        stored: Result<Bytes>,
    ) -> Result<()> {
        self.store.repo.observer.check_cancelled()?;
        self.tolerating_loss(visitor.visit(place, stored)).map(drop)
    }

    fn visit_deltas(
        &self,
        visitor: &mut impl Visitor,
        mut deltas: impl Iterator<Item = Stored>,
    ) -> Result<()> {
        deltas.try_for_each(|(place, stored)| self.visit(visitor, &place, Ok(stored)))
    }

    fn visit_or_defer(&self, visitor: &mut impl Visitor, place: &Place) -> Result<()> {
        let stored = match self.store.stored(place) {
            Ok(stored) if !place.is_whole() => stored,
            whole_or_lost => return self.visit(visitor, place, whole_or_lost),
        };
        // The other threads wait while a full batch is visited, which bounds the memory.
        let mut waiting = self.waiting.lock();
        waiting.bytes += weight(place, &stored);
        // A slice would keep its whole block in memory.
        waiting
            .deltas
            .push((place.clone(), Bytes::copy_from_slice(&stored)));
        if waiting.bytes >= WAITING_BYTES {
            let groups = by_root(self.store, std::mem::take(&mut *waiting).deltas)?;
            self.visit_deltas(visitor, groups.into_iter().flatten())?;
        }
        Ok(())
    }
}
