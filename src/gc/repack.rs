//! Copies what is live out of packs, in the order in which it was stored, so that it compresses as before.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;

use super::marks::mark;
use super::survey::Survey;
use crate::error::{ErrorKind, Result};
use crate::store::pack::{Kind, MAX_BASES};
use crate::store::{Base, ChunkId, DeltaMode, Lane, Pack, PackId, Place, Savings, Writer};

/// How many of the chunks that took a base's place are offered to the next deltas.
const HEIRS: usize = 3;

/// Copies out whatever is needed that only retired packs hold. `None` means that not all could be read.
pub(crate) fn rescue(survey: &Survey) -> Result<Option<Savings>> {
    let mut packs = survey.marks.packs_with(mark::LIVE);
    packs.retain(|pack| pack.is_retired());
    repack(survey, &packs, &HashSet::new())
}

/// Stores the live copies of `packs` again. The dispensable bases in the packs of `dissolving` are left behind,
/// and their deltas are stored without them. `None` means that not all could be read.
pub(crate) fn repack(
    survey: &Survey,
    packs: &[Arc<Pack>],
    dissolving: &HashSet<PackId>,
) -> Result<Option<Savings>> {
    let (store, observer) = (&survey.store, &*survey.store.vault.observer);
    let writer = Writer::new(store, DeltaMode::Auto, false);
    let complete = AtomicBool::new(true);
    if !packs.is_empty() {
        observer.stage("Repacking", packs.len() as u64, packs.iter().map(|pack| pack.size).sum());
    }
    crate::parallel::share(store.vault.threads, packs, |packs| {
        let mut mover = Mover { survey, dissolving, lane: writer.lane()?, heirs: VecDeque::new() };
        let tolerate = |outcome: Result<()>| match outcome {
            Err(error) if error.is_loss() => {
                complete.store(false, Ordering::Relaxed);
                if error.is(ErrorKind::NotFound) { store.refresh() } else { Ok(()) }
            }
            other => other,
        };
        for pack in packs {
            tolerate(store.contents(pack).and_then(|places| {
                places.iter().try_for_each(|place| {
                    tolerate(observer.check_cancelled().and_then(|()| mover.take(place)))
                })
            }))?;
            mover.lane.pause()?;
            observer.advance(1, pack.size);
        }
        mover.lane.finish()
    })?;
    let written = writer.finish()?;
    Ok(complete.into_inner().then_some(written))
}

struct Mover<'a> {
    survey: &'a Survey,
    dissolving: &'a HashSet<PackId>,
    lane: Lane<'a>,
    heirs: VecDeque<Base>,
}

impl Mover<'_> {
    fn is_left_behind(&self, place: &Place) -> bool {
        self.dissolving.contains(&place.pack.id) && self.survey.marks.has(place, mark::DISPENSABLE)
    }

    /// A delta's bases, parted into those that are left behind and those that stay.
    fn part_bases(&self, delta: &Place) -> Result<(Vec<ChunkId>, Vec<ChunkId>)> {
        let (mut going, mut staying) = (Vec::new(), Vec::new());
        for &base in delta.bases() {
            let goes = !self.dissolving.is_empty()
                && self.survey.store.places(base)?.iter().any(|place| self.is_left_behind(place));
            if goes { &mut going } else { &mut staying }.push(base);
        }
        Ok((going, staying))
    }

    fn read_bases(&self, ids: &[ChunkId]) -> Result<Vec<Base>> {
        ids.iter().map(|&id| Ok((id, self.survey.store.read_base(id)?))).collect()
    }

    fn take(&mut self, place: &Place) -> Result<()> {
        if !self.survey.marks.has(place, mark::LIVE) {
            return Ok(());
        }
        if self.is_left_behind(place) {
            return self.dissolve(place);
        }
        let (store, kind, id) = (&self.survey.store, place.pack.kind, place.id());
        let (content, stored, bases) = match self.read(place) {
            Err(error) if error.is_loss() => return self.lane.put_whole(kind, id, &store.read(id)?),
            read => read?,
        };
        match place.is_delta() {
            false => self.lane.put_whole(kind, id, &content),
            // It moves when the first of those bases is reached.
            true if !self.part_bases(place)?.0.is_empty() => Ok(()),
            true => self.lane.put_delta(kind, id, &stored, &bases),
        }
    }

    /// A copy's content, and the stored bytes and the bases that were shown to make it.
    fn read(&self, place: &Place) -> Result<(Bytes, Bytes, Vec<Base>)> {
        let store = &self.survey.store;
        let (bases, stored) = (self.read_bases(place.bases())?, store.stored(place)?);
        let contents: Vec<_> = bases.iter().map(|(_, content)| content.clone()).collect();
        Ok((store.assemble(place, stored.clone(), &contents)?, stored, bases))
    }

    /// Stores a base's deltas in its place: the newest whole, and the older ones against that.
    fn dissolve(&mut self, base: &Place) -> Result<()> {
        let store = &self.survey.store;
        for id in self.survey.dependants.as_ref().map_or(Ok(Vec::new()), |dependants| dependants.of(base))? {
            let places = store.places(id)?;
            let kept =
                places.iter().find(|place| place.is_delta() && self.survey.marks.has(place, mark::NEEDED));
            let Some(delta) = kept else { continue };
            let (going, staying) = self.part_bases(delta)?;
            if going.first() != Some(&base.id()) {
                continue;
            }
            let content = store.read(id)?;
            let mut bases = self.read_bases(&staying)?;
            bases.splice(..0, self.heirs.iter().take(MAX_BASES - bases.len()).cloned());
            let kind: Kind = delta.pack.kind;
            if !self.lane.put_against(kind, id, &content, &bases)? {
                self.heirs.push_front((id, content));
                self.heirs.truncate(HEIRS);
            }
        }
        Ok(())
    }
}
