//! Copies what is live out of packs, in the order in which it was stored, so that it compresses as
//! before.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;

use super::layout::Layout;
use super::marks::mark;
use super::reading::{Reading, Visitor, go_through};
use super::survey::Survey;
use crate::chunks::{Base, ChunkEncoder, DeltaMode, Pack, Packer, Place, RunMode, Savings};
use crate::crypto::{ChunkId, PackId};
use crate::error::Result;
use crate::format::item::MAX_BASES;
use crate::format::pack::Kind;

/// How many of the chunks that took a base's place are offered to the next deltas.
const HEIRS: usize = 3;

/// Copies out whatever is needed that only retired packs hold. `None` means that not all could be
/// read.
pub(crate) fn rescue(survey: &Survey) -> Result<Option<Savings>> {
    let packer = Packer::new(&survey.store, DeltaMode::Auto, RunMode::Real);
    copy_live(
        survey,
        &survey.marks.retired_packs_in_use(),
        &HashSet::new(),
        packer,
    )
}

/// Stores the live copies of a layout's sparse packs again. `None` means that not all could be
/// read.
pub(crate) fn repack(survey: &Survey, layout: &Layout) -> Result<Option<Savings>> {
    let packer = Packer::new(&survey.store, DeltaMode::Auto, RunMode::Real);
    copy_live(
        survey,
        &layout.sparse_oldest_first(),
        &layout.dissolving,
        packer,
    )
}

/// Does all that [`repack`] does but write, to learn its true size. How well chunks compress
/// depends on their neighbours, so their shares of the old blocks do not tell.
pub(crate) fn measure_repack(survey: &Survey, layout: &Layout) -> Result<Option<Savings>> {
    let packer = Packer::new(&survey.store, DeltaMode::Auto, RunMode::Dry);
    copy_live(
        survey,
        &layout.sparse_oldest_first(),
        &layout.dissolving,
        packer,
    )
}

/// The dispensable bases in the packs of `dissolving` are left behind, and their deltas are stored
/// without them.
fn copy_live(
    survey: &Survey,
    packs: &[Arc<Pack>],
    dissolving: &HashSet<PackId>,
    packer: Packer,
) -> Result<Option<Savings>> {
    if !packs.is_empty() {
        let bytes = packs.iter().map(|pack| pack.size).sum();
        survey
            .store
            .repo
            .observer
            .stage("Repacking", packs.len() as u64, bytes);
    }
    let new_mover = || {
        Ok(Mover {
            survey,
            dissolving,
            encoder: ChunkEncoder::new(&packer)?,
            heirs: VecDeque::new(),
        })
    };
    let reading = go_through(survey, packs, mark::LIVE, new_mover)?;
    let written = packer.finish()?;
    Ok((reading == Reading::Complete).then_some(written))
}

struct Mover<'a> {
    survey: &'a Survey,
    dissolving: &'a HashSet<PackId>,
    encoder: ChunkEncoder<'a>,
    heirs: VecDeque<Base>,
}

impl Visitor for Mover<'_> {
    fn visit(&mut self, place: &Place, stored: Result<Bytes>) -> Result<()> {
        if self.is_left_behind(place) {
            return self.dissolve(place);
        }
        let (going_bases, _) = self.part_bases(place)?;
        if !going_bases.is_empty() {
            // This delta is stored anew when the first of those bases is dissolved.
            return Ok(());
        }
        match self.move_copy(place, stored) {
            // Another copy may be sound.
            Err(error) if error.is_loss() => {
                let content = self.survey.store.read(place.id())?;
                self.encoder
                    .put_whole(place.pack.kind, place.id(), &content)
            }
            moved => moved,
        }
    }

    fn end_of_pack(&mut self) -> Result<()> {
        self.encoder.pause()
    }

    fn finish(self) -> Result<()> {
        self.encoder.finish()
    }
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
                && self
                    .survey
                    .store
                    .places(base)?
                    .iter()
                    .any(|place| self.is_left_behind(place));
            if goes { &mut going } else { &mut staying }.push(base);
        }
        Ok((going, staying))
    }

    fn read_bases(&self, ids: &[ChunkId]) -> Result<Vec<Base>> {
        ids.iter()
            .map(|&id| Ok((id, self.survey.store.read_base(id)?)))
            .collect()
    }

    /// Stores a copy again in the form that it has, once that has been shown to make the chunk.
    fn move_copy(&mut self, place: &Place, stored: Result<Bytes>) -> Result<()> {
        let (kind, id) = (place.pack.kind, place.id());
        let stored = stored?;
        if place.is_delta() {
            // Taken first, so that what the proof covers is what the new block is checked against.
            let check = self.survey.store.repo.keys.chunk_id(&stored);
            if self.survey.proofs.contains(place, &stored) {
                return self.encoder.put_proven_delta(place, &stored, check);
            }
        }
        let bases = self.read_bases(place.bases())?;
        let contents: Vec<_> = bases.iter().map(|(_, content)| content.clone()).collect();
        let content = self
            .survey
            .store
            .assemble(place, stored.clone(), &contents)?;
        if place.is_delta() {
            self.encoder.put_delta(kind, id, &stored, &bases)
        } else {
            self.encoder.put_whole(kind, id, &content)
        }
    }

    /// Stores a base's deltas in its place: the newest whole, and the older ones against that.
    fn dissolve(&mut self, base: &Place) -> Result<()> {
        let store = &self.survey.store;
        for id in self.survey.deltas_of(base)? {
            let places = store.places(id)?;
            let kept = places
                .iter()
                .find(|place| place.is_delta() && self.survey.marks.has(place, mark::NEEDED));
            let Some(delta) = kept else { continue };
            let (going, staying) = self.part_bases(delta)?;
            if going.first() != Some(&base.id()) {
                continue;
            }
            let content = store.read(id)?;
            let mut bases = self.read_bases(&staying)?;
            bases.splice(
                ..0,
                self.heirs.iter().take(MAX_BASES - bases.len()).cloned(),
            );
            let kind: Kind = delta.pack.kind;
            if !self.encoder.put_against(kind, id, &content, &bases)? {
                self.heirs.push_front((id, content));
                self.heirs.truncate(HEIRS);
            }
        }
        Ok(())
    }
}
