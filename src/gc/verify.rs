//! Reads copies to be sure of them. A survey only looks them up, and so knows of no damage inside a
//! pack.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;

use super::fold::{Fate, Folder};
use super::layout::Layout;
use super::marks::mark;
use super::reading::{Reading, Visitor, go_through};
use super::retry::{ATTEMPTS, too_busy};
use super::survey::Survey;
use crate::chunks::{ChunkStore, Pack, Place};
use crate::crypto::PackId;
use crate::error::Result;
use crate::tree::Snapshot;

struct Verifier<'a> {
    survey: &'a Survey,
    /// The deltas on the bases that it would leave behind are read too, wherever those are.
    folder: Folder<'a>,
}

impl Visitor for Verifier<'_> {
    fn visit(&mut self, place: &Place, stored: Result<Bytes>) -> Result<()> {
        let store = &self.survey.store;
        let sources = store.read_sources(place)?;
        let stored = stored?;
        store.assemble(place, stored.clone(), &sources)?;
        if !place.is_whole() {
            self.survey.proofs.add(place, &stored);
        }
        match self.folder.fate_of(place)? {
            Fate::Folded(base) => self.folder.read_deltas_on(&base),
            Fate::Moved | Fate::FollowsItsBase => Ok(()),
        }
    }
}

fn verify(
    survey: &Survey,
    packs: &[Arc<Pack>],
    marks: u8,
    dissolving: &HashSet<PackId>,
) -> Result<Reading> {
    if !packs.is_empty() {
        let bytes = packs.iter().map(|pack| pack.size).sum();
        survey
            .store
            .repo
            .observer
            .stage("Verifying", packs.len() as u64, bytes);
    }
    go_through(survey, packs, marks, || {
        let folder = Folder::new(survey, dissolving);
        Ok(Verifier { survey, folder })
    })
}

/// Reads the copies that are about to become the only ones. Those in retired packs are read as they
/// are rescued.
pub(crate) fn doubted_copies(survey: &Survey) -> Result<Reading> {
    let mut packs = survey.marks.packs_with(mark::DOUBTED);
    packs.retain(|pack| !pack.is_ours && !pack.is_retired());
    verify(survey, &packs, mark::DOUBTED, &HashSet::new())
}

/// Reads what is needed of retired packs. Whoever finds a pack damaged retires it, so this finds
/// all known damage.
pub(crate) fn retired_copies(survey: &Survey) -> Result<Reading> {
    verify(
        survey,
        &survey.marks.retired_packs_in_use(),
        mark::LIVE,
        &HashSet::new(),
    )
}

/// Reads all that repacking will read.
pub(crate) fn copies_to_repack(survey: &Survey, layout: &Layout) -> Result<Reading> {
    verify(
        survey,
        &layout.sparse_oldest_first(),
        mark::LIVE,
        &layout.dissolving,
    )
}

/// A survey of these snapshots that knows of all the damage that has been found in them so far, by
/// anyone.
pub(crate) fn survey_knowing_damage(
    store: &Arc<ChunkStore>,
    snapshots: &[Snapshot],
) -> Result<Survey> {
    let mut attempts = 0;
    while attempts < ATTEMPTS {
        let (stamp, damage_known) = (store.stamp(), store.damage_found());
        let mut survey = Survey::without_paths(store);
        snapshots
            .iter()
            .try_for_each(|snapshot| survey.visit(snapshot))?;
        let reading = retired_copies(&survey)?;
        if !survey.hurt.is_empty() {
            // A listing made while a prune moved a chunk may have missed both copies.
            store.refresh()?;
        }
        if reading == Reading::Complete && stamp == store.stamp() {
            return Ok(survey);
        }
        // Finding more damage is progress, and comes to an end.
        attempts += usize::from(store.damage_found() == damage_known);
    }
    Err(too_busy())
}
