//! One thread's way into the packer: it decides whether a chunk is stored, and in which form.

use super::bases::Base;
use super::modes::DeltaMode;
use super::open_blocks::OpenBlocks;
use super::packer::Packer;
use super::recipes::{NewRecipe, ProvenRecipe};
use super::savings::Counted;
use super::similarity::{Choice, DeltaSearch, Hint, Outcome};
use super::uploader::Claim;
use crate::chunks::place::{Place, Route};
use crate::chunks::store::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::format::MAX_CHUNK;
use crate::format::block::miscomputed;
use crate::format::chain::{Chain, Link};
use crate::format::delta::{self, Delta};
use crate::format::extension::Extension;
use crate::format::features::Features;
use crate::format::item::Form;
use crate::format::pack::Kind;

pub(crate) struct ChunkEncoder<'a> {
    packer: &'a Packer,
    search: DeltaSearch<'a>,
    /// The blocks that new chunks go to.
    blocks: OpenBlocks<'a>,
    /// Those of recipes and their parts, which change places with `blocks` while such are stored.
    blocks_aside: Option<OpenBlocks<'a>>,
    /// Which copies make it needless to store a chunk.
    limit: Chain,
    /// Where a delta is applied to check it.
    applied: Vec<u8>,
    stored_bytes: u64,
}

impl<'a> ChunkEncoder<'a> {
    /// It must be [finished](Self::finish) before the packer is.
    pub fn new(packer: &'a Packer) -> Result<Self> {
        Ok(Self {
            packer,
            search: DeltaSearch::new(packer),
            blocks: OpenBlocks::new(packer, Counted::AsContent)?,
            blocks_aside: None,
            limit: Chain::UNBOUNDED,
            applied: Vec::new(),
            stored_bytes: 0,
        })
    }

    pub fn store(&self) -> &'a ChunkStore {
        self.packer.store()
    }

    /// How many bytes it has put into blocks so far, before their compression.
    pub fn stored_bytes(&self) -> u64 {
        self.stored_bytes
    }

    /// Stores a chunk unless the repository has it.
    pub fn put(&mut self, kind: Kind, chunk: &[u8], hint: Hint) -> Result<(ChunkId, Outcome)> {
        let (id, choice) = self.claim_and_choose(kind, chunk, hint)?;
        Ok((id, self.put_chosen(kind, id, chunk, choice)?))
    }

    /// Like [`put`](Self::put), but does nothing with a new chunk that has no delta of at most
    /// `limit` bytes.
    pub fn put_if_delta(
        &mut self,
        chunk: &[u8],
        hint: Hint,
        limit: usize,
    ) -> Result<Option<(ChunkId, Outcome)>> {
        let (id, choice) = self.claim_and_choose(Kind::Data, chunk, hint)?;
        let is_too_large = match &choice {
            Some(Choice::Whole(_)) => true,
            Some(Choice::Delta { delta, .. }) => delta.payload.len() > limit,
            None => false,
        };
        // Another thread that has met the claim counts on the chunk being stored.
        if is_too_large && self.packer.withdraw(Claim::Chunk(id)) {
            return Ok(None);
        }
        Ok(Some((id, self.put_chosen(Kind::Data, id, chunk, choice)?)))
    }

    /// A chunk's id, and how to store it unless that is needless. The caller then holds its claim.
    fn claim_and_choose(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        hint: Hint,
    ) -> Result<(ChunkId, Option<Choice>)> {
        if !is_storable(chunk) {
            return Err(Error::invalid(format!(
                "a chunk of {} bytes cannot be stored",
                chunk.len()
            )));
        }
        let store = self.store();
        let id = store.repo.keys.chunk_id(chunk);
        // The claim comes before the index: a chunk on its way there is claimed until it arrives.
        if !self.packer.claim(Claim::Chunk(id)) {
            return Ok((id, None));
        }
        let places = store.places(id)?;
        let route = store.choose(&places, self.limit)?;
        let is_there = match route.filter(Route::is_reliable) {
            // A thread that has met the claim meanwhile may need a part, which a recipe cannot be.
            Some(route) if route.place.form().is_recipe() => self.packer.withdraw(Claim::Chunk(id)),
            Some(_) => {
                self.packer.release(Claim::Chunk(id));
                true
            }
            None => false,
        };
        if is_there {
            return Ok((id, None));
        }
        let must_be_whole = self.may_be_a_base(&places) || self.packer.deltas == DeltaMode::Never;
        let hint = if must_be_whole { Hint::Whole } else { hint };
        Ok((id, Some(self.search.choose(kind, chunk, hint)?)))
    }

    /// Whether older deltas may stand on one of these lost copies. Only a whole copy is sure to
    /// serve them in its place.
    fn may_be_a_base(&self, places: &[Place]) -> bool {
        let allows_chains = || self.store().repo.allows(Extension::Chains);
        places
            .iter()
            .any(|place| place.is_whole() || (place.form().is_delta() && allows_chains()))
    }

    fn put_chosen(
        &mut self,
        kind: Kind,
        id: ChunkId,
        chunk: &[u8],
        choice: Option<Choice>,
    ) -> Result<Outcome> {
        match choice {
            None => Ok(Outcome::Present),
            Some(Choice::Whole(features)) => {
                self.push(kind, id, Form::Whole(features), chunk, id)?;
                Ok(Outcome::Whole)
            }
            Some(Choice::Delta {
                delta,
                offered,
                outcome,
                features,
            }) => {
                self.put_delta(kind, id, &delta, &offered, features)?;
                Ok(outcome)
            }
        }
    }

    fn push(
        &mut self,
        kind: Kind,
        id: ChunkId,
        form: Form,
        stored: &[u8],
        check: ChunkId,
    ) -> Result<()> {
        self.stored_bytes += stored.len() as u64;
        self.blocks.push(kind, id, form, stored, check)
    }

    /// Stores a chunk whole, unless there is a reliable whole copy.
    pub fn keep_whole(&mut self, kind: Kind, chunk: &[u8]) -> Result<()> {
        let id = self.store().repo.keys.chunk_id(chunk);
        if self.store().has_within(id, Chain::NONE)? || !is_storable(chunk) {
            return Ok(());
        }
        if self.packer.claim(Claim::Chunk(id)) {
            self.put_whole(kind, id, chunk)?;
        }
        Ok(())
    }

    /// Stores a chunk whole, whether or not it is there.
    pub fn put_whole(&mut self, kind: Kind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        let features = Features::of(&self.store().repo.keys, chunk);
        self.push(kind, id, Form::Whole(features), chunk, id)
    }

    /// Stores the chunk of the copy `old` anew: against as many of `bases` as keep it within
    /// `limit` if that pays, and else whole. Gives the new copy's chain.
    pub fn put_against(
        &mut self,
        old: &Place,
        chunk: &[u8],
        mut bases: &[Base],
        limit: Chain,
    ) -> Result<Chain> {
        let (kind, id) = (old.pack.kind, old.id());
        while let Some(delta) = self.search.encode(kind, chunk, bases) {
            let link = Link::above(delta.used.iter().map(|&used| bases[used].chain));
            if link.chain(delta.used.len()).is_within(limit) {
                return self.put_delta(kind, id, &delta, bases, old.form().features());
            }
            bases.split_off_last();
        }
        self.put_whole(kind, id, chunk).map(|()| Chain::NONE)
    }

    /// Stores a delta after checking that it makes the chunk, and gives its chain.
    fn put_delta(
        &mut self,
        kind: Kind,
        id: ChunkId,
        delta: &Delta,
        offered: &[Base],
        features: Option<Features>,
    ) -> Result<Chain> {
        let repo = &self.store().repo;
        let bases: Vec<_> = delta.used.iter().map(|&used| &offered[used]).collect();
        // Hashed before it is applied, so that a bit which flips at any time fails one of the
        // checks.
        let check = repo.keys.chunk_id(&delta.payload);
        let contents: Vec<_> = bases.iter().map(|base| &base.content).collect();
        let applies = delta::apply(&delta.payload, &contents, &mut self.applied).is_ok();
        if !applies || repo.keys.chunk_id(&self.applied) != id {
            return Err(miscomputed("a delta"));
        }
        let mut link = Link::above(bases.iter().map(|base| base.chain));
        if repo.allows(Extension::Chains) {
            link.level = bases.iter().map(|base| base.level).max().unwrap_or(0);
            link.features = features;
            link.has_corrections = delta::has_corrections(&delta.payload);
        }
        let form = Form::Delta {
            size: self.applied.len() as u32,
            bases: bases.iter().map(|base| base.id).collect(),
            link,
        };
        let chain = form.chain();
        self.push(kind, id, form, &delta.payload, check)?;
        Ok(chain)
    }

    /// Stores a delta or a recipe again as it is, which the caller has seen make its chunk. `check`
    /// is the id of `stored`.
    pub fn put_proven(&mut self, old: &Place, stored: &[u8], check: ChunkId) -> Result<()> {
        self.push(old.pack.kind, old.id(), old.form().clone(), stored, check)
    }

    /// Runs `work`, whose chunks are the plain text of compressed files. A recipe cannot serve for
    /// one of those, and what they take counts as the cost of unwrapping.
    pub fn for_parts<T>(&mut self, work: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        if self.limit == Chain::LONGEST {
            return work(self);
        }
        let for_parts = match self.blocks_aside.take() {
            Some(blocks) => blocks,
            None => OpenBlocks::new(self.packer, Counted::AsUnwrapping)?,
        };
        let usual = std::mem::replace(&mut self.blocks, for_parts);
        self.limit = Chain::LONGEST;
        let outcome = work(self);
        self.limit = Chain::UNBOUNDED;
        self.blocks_aside = Some(std::mem::replace(&mut self.blocks, usual));
        outcome
    }

    /// Stores a chunk as a recipe, unless the repository has it. If the recipe does not make the
    /// chunk, that is stored like any other.
    pub fn put_recipe(&mut self, raw: &[u8], recipe: &NewRecipe) -> Result<ChunkId> {
        match self.prove_recipe(raw, recipe)? {
            Some(proven) => self.put_proven_recipe(proven),
            None => Ok(self.put(Kind::Data, raw, Hint::Resembling)?.0),
        }
    }

    /// Nothing if the recipe does not make the chunk, or cannot stand in for a lost copy of it.
    pub fn prove_recipe(&self, raw: &[u8], recipe: &NewRecipe) -> Result<Option<ProvenRecipe>> {
        let store = self.store();
        let Some(proven) = recipe.prove(&store.repo, raw) else {
            return Ok(None);
        };
        let may_be_a_base = self.may_be_a_base(&store.places(proven.id)?);
        Ok((!may_be_a_base).then_some(proven))
    }

    /// Stores a recipe, unless the repository has its chunk.
    pub fn put_proven_recipe(&mut self, recipe: ProvenRecipe) -> Result<ChunkId> {
        let id = recipe.id;
        if !self.packer.claim(Claim::Recipe(id)) {
            return Ok(id);
        }
        if self.store().has(id)? {
            self.packer.release(Claim::Recipe(id));
            return Ok(id);
        }
        let (form, stored, check) = recipe.into_item();
        self.for_parts(|encoder| encoder.push(Kind::Data, id, form, &stored, check))?;
        Ok(id)
    }

    /// Says that the next chunks do not follow on from these, so that a block that is nearly full
    /// ends here.
    pub fn pause(&mut self) -> Result<()> {
        self.blocks_aside
            .iter_mut()
            .try_for_each(OpenBlocks::pause)?;
        self.blocks.pause()
    }

    /// Hands the blocks that are still open to the packer.
    pub fn finish(self) -> Result<()> {
        self.blocks_aside.map(OpenBlocks::finish).transpose()?;
        self.blocks.finish()
    }
}

fn is_storable(chunk: &[u8]) -> bool {
    (1..=MAX_CHUNK).contains(&chunk.len())
}
