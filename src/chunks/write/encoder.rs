//! One thread's way into the packer: it decides whether a chunk is stored, and in which form.

use super::modes::DeltaMode;
use super::open_blocks::OpenBlocks;
use super::packer::Packer;
use super::similarity::{Base, Choice, DeltaSearch, Hint, Outcome};
use crate::chunks::place::Place;
use crate::chunks::store::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::format::MAX_CHUNK;
use crate::format::block::miscomputed;
use crate::format::delta::{self, Delta};
use crate::format::features::Features;
use crate::format::item::Form;
use crate::format::pack::Kind;

pub(crate) struct ChunkEncoder<'a> {
    packer: &'a Packer,
    search: DeltaSearch<'a>,
    blocks: OpenBlocks<'a>,
    /// Where a delta is applied to check it.
    applied: Vec<u8>,
}

impl<'a> ChunkEncoder<'a> {
    /// It must be [finished](Self::finish) before the packer is.
    pub fn new(packer: &'a Packer) -> Result<Self> {
        Ok(Self {
            packer,
            search: DeltaSearch::new(packer.store(), packer.deltas),
            blocks: OpenBlocks::new(packer)?,
            applied: Vec::new(),
        })
    }

    pub fn store(&self) -> &'a ChunkStore {
        self.packer.store()
    }

    /// Stores a chunk unless the repository has it.
    pub fn put(&mut self, kind: Kind, chunk: &[u8], hint: Hint) -> Result<(ChunkId, Outcome)> {
        if !is_storable(chunk) {
            return Err(Error::invalid(format!(
                "a chunk of {} bytes cannot be stored",
                chunk.len()
            )));
        }
        let store = self.store();
        let id = store.repo.keys.chunk_id(chunk);
        // The claim comes before the index: a chunk on its way there is claimed until it arrives.
        if !self.packer.claim(id) {
            return Ok((id, Outcome::Present));
        }
        let places = store.places(id)?;
        if store
            .choose(&places)?
            .is_some_and(|route| route.is_reliable())
        {
            self.packer.release(id);
            return Ok((id, Outcome::Present));
        }
        // A chunk that replaces a retired whole copy may be the base of older deltas, so it stays
        // whole.
        let was_whole = places.iter().any(|place| !place.is_delta());
        let must_be_whole = was_whole || self.packer.deltas == DeltaMode::Never;
        let hint = if must_be_whole { Hint::Whole } else { hint };
        let outcome = self.put_new(kind, id, chunk, hint)?;
        Ok((id, outcome))
    }

    fn put_new(&mut self, kind: Kind, id: ChunkId, chunk: &[u8], hint: Hint) -> Result<Outcome> {
        match self.search.choose(kind, chunk, hint)? {
            Choice::Whole(features) => {
                self.blocks
                    .push(kind, id, Form::Whole(features), chunk, id)?;
                Ok(Outcome::Whole)
            }
            Choice::Delta {
                delta,
                offered,
                outcome,
            } => {
                self.put_encoded(kind, id, &delta, &offered)?;
                Ok(outcome)
            }
        }
    }

    /// Stores a chunk whole, unless there is a reliable whole copy.
    pub fn keep_whole(&mut self, kind: Kind, chunk: &[u8]) -> Result<()> {
        let id = self.store().repo.keys.chunk_id(chunk);
        let is_there = self.store().places(id)?.iter().any(Place::can_be_base);
        if is_there || !is_storable(chunk) {
            return Ok(());
        }
        if self.packer.claim(id) {
            self.put_whole(kind, id, chunk)?;
        }
        Ok(())
    }

    /// Stores a chunk whole, whether or not it is there.
    pub fn put_whole(&mut self, kind: Kind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        let features = Features::of(&self.store().repo.keys, chunk);
        self.blocks.push(kind, id, Form::Whole(features), chunk, id)
    }

    /// Stores a chunk whether or not it is there: against `bases` if that pays. Says whether it
    /// did.
    pub fn put_against(
        &mut self,
        kind: Kind,
        id: ChunkId,
        chunk: &[u8],
        bases: &[Base],
    ) -> Result<bool> {
        let Some(delta) = self.search.encode(kind, chunk, bases) else {
            self.put_whole(kind, id, chunk)?;
            return Ok(false);
        };
        self.put_encoded(kind, id, &delta, bases)?;
        Ok(true)
    }

    fn put_encoded(
        &mut self,
        kind: Kind,
        id: ChunkId,
        delta: &Delta,
        offered: &[Base],
    ) -> Result<()> {
        let used: Vec<_> = delta
            .used
            .iter()
            .map(|&used| offered[used].clone())
            .collect();
        self.put_delta(kind, id, &delta.payload, &used)
    }

    /// Stores a delta whether or not the chunk is there, after checking that it makes the chunk.
    pub fn put_delta(
        &mut self,
        kind: Kind,
        id: ChunkId,
        payload: &[u8],
        bases: &[Base],
    ) -> Result<()> {
        let keys = &self.store().repo.keys;
        // Hashed before it is applied, so that a bit which flips at any time fails one of the
        // checks.
        let check = keys.chunk_id(payload);
        let contents: Vec<_> = bases.iter().map(|(_, content)| content).collect();
        let applies = delta::apply(payload, &contents, &mut self.applied).is_ok();
        if !applies || keys.chunk_id(&self.applied) != id {
            return Err(miscomputed("a delta"));
        }
        let form = Form::Delta {
            size: self.applied.len() as u32,
            bases: bases.iter().map(|(id, _)| *id).collect(),
        };
        self.blocks.push(kind, id, form, payload, check)
    }

    /// Stores a delta again as it is, which the caller has seen make its chunk. `check` is the id
    /// of `payload`.
    pub fn put_proven_delta(&mut self, old: &Place, payload: &[u8], check: ChunkId) -> Result<()> {
        let form = old.slot.item.form.clone();
        self.blocks
            .push(old.pack.kind, old.id(), form, payload, check)
    }

    /// Says that the next chunks do not follow on from these, so that a block that is nearly full
    /// ends here.
    pub fn pause(&mut self) -> Result<()> {
        self.blocks.pause()
    }

    /// Hands the blocks that are still open to the packer.
    pub fn finish(self) -> Result<()> {
        self.blocks.finish()
    }
}

fn is_storable(chunk: &[u8]) -> bool {
    (1..=MAX_CHUNK).contains(&chunk.len())
}
