//! Copies what is live out of packs, in the order in which it was stored, so that it compresses as
//! before.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;

use super::fold::{Fate, Folder};
use super::layout::Layout;
use super::marks::mark;
use super::reading::{Reading, Visitor, go_through};
use super::survey::Survey;
use crate::chunks::{ChunkEncoder, DeltaMode, Pack, Packer, Place, RunMode, Savings};
use crate::crypto::PackId;
use crate::error::{Result, unless_lost};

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
            encoder: ChunkEncoder::new(&packer)?,
            folder: Folder::new(survey, dissolving),
        })
    };
    let reading = go_through(survey, packs, mark::LIVE, new_mover)?;
    let written = packer.finish()?;
    Ok((reading == Reading::Complete).then_some(written))
}

struct Mover<'a> {
    survey: &'a Survey,
    encoder: ChunkEncoder<'a>,
    folder: Folder<'a>,
}

impl Visitor for Mover<'_> {
    fn visit(&mut self, place: &Place, stored: Result<Bytes>) -> Result<()> {
        match self.folder.fate_of(place)? {
            Fate::Moved => {}
            Fate::Folded(base) => return self.folder.fold(&mut self.encoder, &base),
            Fate::FollowsItsBase => return Ok(()),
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

    fn finish(mut self) -> Result<()> {
        // What cannot be read now stays where it is, and the sweep finds out why.
        while unless_lost(self.folder.finish(&mut self.encoder))?.is_none() {}
        self.encoder.finish()
    }
}

impl Mover<'_> {
    /// Stores a copy again in the form that it has, once that has been shown to make the chunk.
    fn move_copy(&mut self, place: &Place, stored: Result<Bytes>) -> Result<()> {
        let store = &self.survey.store;
        let stored = stored?;
        if place.is_whole() {
            let content = store.assemble(place, stored, &[])?;
            return self
                .encoder
                .put_whole(place.pack.kind, place.id(), &content);
        }
        // Taken first, so that what the proof covers is what the new block is checked against.
        let check = store.repo.keys.chunk_id(&stored);
        if !self.survey.proofs.contains(place, &stored) {
            store.assemble(place, stored.clone(), &store.read_sources(place)?)?;
        }
        self.encoder.put_proven(place, &stored, check)
    }
}
