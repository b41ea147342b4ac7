//! A pruner's steps 1 and 2: copy what is live out of sparse packs, and retire the packs that are
//! to go.
//!
//! Nothing here can lose data. Retiring a pack that is needed only costs time, since the sweep
//! looks for itself.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use super::dependants::{Dependants, Notes};
use super::layout::{Layout, Tolerance};
use super::marks::mark;
use super::refusal::{refuse_hurt, refuse_unsettled};
use super::repack::repack;
use super::reserve;
use super::retry::{ATTEMPTS, too_busy};
use super::strays;
use super::survey::{Survey, every_revision};
use super::sweep::{Rescue, Sweeper, Tally, Unindexed};
use crate::chunks::ChunkStore;
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result, unless_lost};
use crate::remedy::Remedy;
use crate::repo::announcement::Announcement;
use crate::repo::unfinished;

/// Prepares a survey to note the deltas of each base, which a [`Layout`] needs.
pub(crate) fn with_dependants(notes: Notes) -> impl Fn(&mut Survey) -> Result<()> {
    move |survey| Dependants::new(notes).map(|dependants| survey.dependants = Some(dependants))
}

/// What the next round on a full disk does.
#[derive(Clone, Copy)]
enum Step {
    /// Repacks nothing, and deletes what needs no room: dead packs, and what a round that did not
    /// fit has left.
    ClearUp { then_repack: usize },
    /// Repacks this many packs, those that need the least room.
    Repack { packs: usize },
}

impl Step {
    fn packs_to_repack(self) -> usize {
        match self {
            Self::ClearUp { .. } => 0,
            Self::Repack { packs } => packs,
        }
    }
}

pub(crate) struct Reclaimer<'a> {
    store: &'a Arc<ChunkStore>,
    sweeper: Sweeper<'a>,
    tolerance: Tolerance,
    settle: Duration,
    /// When the oldest other live process began. Packs from then on may be its own, and are left
    /// alone.
    others_since: Option<SystemTime>,
    /// When this one did. Both are by the storage's clock.
    began: SystemTime,
}

impl<'a> Reclaimer<'a> {
    pub fn new(
        store: &'a Arc<ChunkStore>,
        announcement: &'a Announcement,
        tolerance: Tolerance,
        settle: Duration,
    ) -> Result<Self> {
        let sweeper = Sweeper::new(store, announcement, settle, Unindexed::Keep);
        let census = sweeper.census()?;
        let others_since = census.peers.iter().map(|peer| peer.since).min();
        Ok(Self {
            store,
            sweeper,
            tolerance,
            settle,
            others_since,
            began: census.now,
        })
    }

    pub fn tally(&self) -> Tally {
        self.sweeper.tally
    }

    /// Frees all the space that the tolerance asks for, beginning with `planned` if that is still
    /// current.
    pub fn reclaim(&mut self, planned: Option<(Survey, Layout)>) -> Result<()> {
        let (survey, layout) = planned.map_or_else(|| self.lay_out(Notes::Spilling), Ok)?;
        let outdates_deltas = layout.outdates_deltas;
        let may_have_strays =
            self.tolerance.purges() && !survey.marks.packs_with(mark::OVERREACHING).is_empty();
        self.carry_out(survey, layout)?;
        let outdates_recipes = may_have_strays && self.replace_strays()?;
        if outdates_deltas || outdates_recipes {
            // Chunks were stored anew, and only a new survey shows their old copies as unused.
            let (survey, layout) = self.lay_out(Notes::Spilling)?;
            self.carry_out(survey, layout)?;
        }
        self.sweeper.remove_orphaned_parity()?;
        let storage = &*self.store.repo.storage;
        if self.tolerance.purges() {
            unfinished::remove_all(storage)?;
        } else {
            unfinished::remove_expired(storage, self.began)?;
        }
        reserve::keep(self.store);
        Ok(())
    }

    /// Says whether there were any. It comes after a round, which has made room for them.
    fn replace_strays(&mut self) -> Result<bool> {
        for _ in 0..ATTEMPTS {
            let (records, mut survey) =
                Survey::of_repository(self.store, |_| Ok(()), every_revision)?;
            refuse_unsettled(&records, &survey.hurt, self.settle, self.began)?;
            refuse_hurt(&survey.hurt)?;
            // Another prune may take a snapshot away meanwhile.
            let replaced = strays::replace(&mut survey, &every_revision(&records)?);
            if let Some(written) = unless_lost(replaced)? {
                self.sweeper.tally.written_bytes += written;
                if written > 0 {
                    self.store.repo.observer.warn(&strays::warning(written));
                }
                return Ok(written > 0);
            }
        }
        Err(too_busy())
    }

    fn lay_out(&self, notes: Notes) -> Result<(Survey, Layout)> {
        notes.or_in_memory(|notes| {
            let mut survey = self
                .sweeper
                .survey_all(with_dependants(notes), self.began)?;
            let layout = Layout::new(&mut survey, &self.tolerance)?;
            Ok((survey, layout))
        })
    }

    fn carry_out(&mut self, survey: Survey, layout: Layout) -> Result<()> {
        match self.round(survey, layout, Rescue::Now) {
            Err(full) if full.is(ErrorKind::NoSpace) => self.work_on_full_disk(full),
            other => other,
        }
    }

    /// Goes a few packs at a time: twice as many after a round that fits, half as many after one
    /// that does not.
    fn work_on_full_disk(&mut self, mut full: Error) -> Result<()> {
        reserve::release(&self.store.repo)?;
        self.tolerance.unfinished.clear();
        let mut step = Step::ClearUp { then_repack: 1 };
        let mut fruitless_rounds = 0;
        while fruitless_rounds < ATTEMPTS {
            // The temporary folder may be on the same disk, and must not take what room there is.
            let (survey, mut layout) = self.lay_out(Notes::InMemory)?;
            let is_last = layout.sparse.len() <= step.packs_to_repack();
            layout.repack_at_most(step.packs_to_repack());
            let rescue = if is_last { Rescue::Now } else { Rescue::Later };
            let before = self.tally();
            step = match (self.round(survey, layout, rescue), step) {
                (Ok(()), _) if is_last => return Ok(()),
                // Not even one pack fits.
                (Ok(()), Step::ClearUp { then_repack: 0 }) => break,
                (Ok(()), Step::ClearUp { then_repack }) => Step::Repack { packs: then_repack },
                // The old packs have to wait, so copying more would only fill the disk.
                (Ok(()), Step::Repack { .. })
                    if self.tally().deleted_packs == before.deleted_packs =>
                {
                    break;
                }
                (Ok(()), Step::Repack { packs }) => {
                    if self.tally().freed_bytes() <= before.freed_bytes() {
                        fruitless_rounds += 1;
                    }
                    Step::Repack { packs: packs * 2 }
                }
                (Err(error), Step::Repack { packs }) if error.is(ErrorKind::NoSpace) => {
                    full = error;
                    Step::ClearUp {
                        then_repack: packs / 2,
                    }
                }
                (Err(error), _) => return Err(error),
            };
        }
        let warning = full.context("not all unused space was reclaimed");
        let warning = if self.tally().settling_bytes > 0 {
            warning.with_remedy(Remedy::WaitToSettle)
        } else {
            warning.with_hint("free a few megabytes, and prune again")
        };
        self.store.repo.observer.warn(&warning);
        Ok(())
    }

    /// One pass through all five steps.
    fn round(&mut self, survey: Survey, mut layout: Layout, rescue: Rescue) -> Result<()> {
        layout.retain(|pack| {
            pack.is_ours || self.others_since.is_none_or(|since| pack.modified < since)
        });
        self.copy_live_chunks(&survey, &layout)?;
        // The sweep makes a survey of its own, and two at once would double the memory.
        drop(survey);
        let going = layout.going().filter(|pack| !pack.is_retired());
        self.retire(going.map(|pack| pack.id).collect())?;
        self.sweeper.sweep(rescue)
    }

    /// Step 1. What cannot be read now is rescued by the sweep, or else stops it.
    fn copy_live_chunks(&mut self, survey: &Survey, layout: &Layout) -> Result<()> {
        let written_before = self.own_packs();
        match repack(survey, layout) {
            Ok(written) => {
                self.sweeper.tally.written_bytes += written.map_or(0, |written| written.stored());
                self.sweeper.tally.repacked_packs += layout.sparse.len() as u64;
                Ok(())
            }
            Err(error) => {
                // Half a replacement only takes up room, unless what it replaces is retired
                // already.
                if error.is(ErrorKind::NoSpace)
                    && !layout.sparse.iter().any(|(pack, _)| pack.is_retired())
                {
                    self.retire(&self.own_packs() - &written_before)?;
                }
                Err(error)
            }
        }
    }

    fn own_packs(&self) -> HashSet<PackId> {
        self.store
            .packs()
            .iter()
            .filter(|pack| pack.is_ours)
            .map(|pack| pack.id)
            .collect()
    }

    /// Step 2. If even the names of the retirements find no room, the packs retired so far are
    /// swept to make some.
    fn retire(&mut self, packs: HashSet<PackId>) -> Result<()> {
        let repo = &self.store.repo;
        let left = Mutex::new(packs);
        loop {
            let packs = left.lock().clone();
            let outcome = crate::parallel::for_each(repo.readers(), &packs, |id| {
                repo.observer.check_cancelled()?;
                repo.retire(*id)?;
                left.lock().remove(id);
                Ok(())
            });
            let full = match outcome {
                Err(error) if error.is(ErrorKind::NoSpace) => error,
                other => return other,
            };
            let deleted_before = self.tally().deleted_packs;
            self.sweeper.sweep(Rescue::Later)?;
            if self.tally().deleted_packs == deleted_before {
                return Err(full);
            }
        }
    }
}
