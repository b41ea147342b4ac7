//! One thread's share of writing: it decides how each chunk is stored, and fills and seals its own blocks.

use bytes::Bytes;

use super::packer::{DeltaMode, Packer};
use crate::chunks::catalog::Place;
use crate::chunks::store::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::{Error, Result};
use crate::format::block::{BlockBuilder, BlockCompressor, Scratch, miscomputed};
use crate::format::delta::{Delta, DeltaEncoder};
use crate::format::features::Features;
use crate::format::pack::{Form, Kind, MAX_BASES};
use crate::format::{MAX_CHUNK, delta};
use crate::storage::Distance;

/// Metadata and deltas are read a little here and a little there, so their blocks are smaller.
const SMALL_BLOCK: usize = 256 << 10;
const BLOCK_ITEMS: usize = 8000;
/// What naming one base costs in the trailer.
const BASE_COST: usize = 32;
/// After this many chunks in a row that had no delta, only every so many look at their old neighbours.
const PATIENCE: u32 = 8;
const RETRY_EVERY: u32 = 64;

/// A whole chunk that a delta may copy from.
pub(crate) type Base = (ChunkId, Bytes);

/// Where to look for bases.
pub(crate) enum Hint<'a> {
    /// Store it whole.
    Whole,
    /// Among chunks with the same features.
    Resembling,
    /// First among these, the likeliest first: the chunks at this place in the previous version.
    Near(&'a dyn Fn() -> Vec<ChunkId>),
    /// First among these, which need not be read: its bases in another repository, which the caller has found
    /// whole and reliable here.
    Given(&'a [Base]),
}

/// How a chunk was stored, which tells the caller where it is in the previous version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Present,
    Whole,
    /// A delta against the hinted chunks.
    Near {
        ends_with_base: bool,
    },
    /// A delta against a chunk, of this size, that was found by its features.
    Resembling {
        base: ChunkId,
        size: u32,
    },
}

pub(crate) struct ChunkEncoder<'a> {
    packer: &'a Packer,
    compressor: BlockCompressor,
    scratch: Scratch,
    /// For each kind of pack, a block of whole chunks and a block of deltas.
    blocks: [[BlockBuilder; 2]; 2],
    deltas: DeltaEncoder,
    applied: Vec<u8>,
    misses: u32,
}

impl<'a> ChunkEncoder<'a> {
    pub(crate) fn new(packer: &'a Packer) -> Result<Self> {
        Ok(Self {
            packer,
            compressor: BlockCompressor::new(packer.store().repo.config.compression)?,
            scratch: Scratch::default(),
            blocks: Default::default(),
            deltas: DeltaEncoder::default(),
            applied: Vec::new(),
            misses: 0,
        })
    }

    pub fn store(&self) -> &'a ChunkStore {
        self.packer.store()
    }

    /// Stores a chunk unless the repository has it.
    pub fn put(&mut self, kind: Kind, chunk: &[u8], hint: Hint) -> Result<(ChunkId, Outcome)> {
        if chunk.is_empty() || chunk.len() > MAX_CHUNK {
            return Err(Error::invalid(format!("a chunk of {} bytes cannot be stored", chunk.len())));
        }
        let store = self.store();
        let id = store.repo.keys.chunk_id(chunk);
        if !self.packer.claim(id) {
            return Ok((id, Outcome::Present));
        }
        let places = store.places(id)?;
        if store.choose(&places)?.is_some_and(|route| route.is_reliable()) {
            self.packer.release(id);
            return Ok((id, Outcome::Present));
        }
        // A chunk that replaces a retired whole copy may be the base of older deltas, so it stays whole.
        let was_whole = places.iter().any(|place| !place.is_delta());
        let hint = if was_whole || self.packer.deltas == DeltaMode::Never { Hint::Whole } else { hint };
        Ok((id, self.put_new(kind, id, chunk, hint)?))
    }

    fn put_new(&mut self, kind: Kind, id: ChunkId, chunk: &[u8], hint: Hint) -> Result<Outcome> {
        let store = self.store();
        let mut bases = Vec::new();
        let mut near = None;
        let hopeful = kind == Kind::Metadata
            || self.packer.deltas == DeltaMode::Always
            || self.misses < PATIENCE
            || self.misses.is_multiple_of(RETRY_EVERY);
        if let (Hint::Near(neighbours), true) = (&hint, hopeful) {
            near = self.against_neighbours(kind, chunk, &neighbours(), &mut bases)?;
        }
        if let Hint::Given(given) = hint {
            bases = given.to_vec();
            near = self.encode(kind, chunk, &bases);
        }
        if kind == Kind::Data && matches!(hint, Hint::Near(_)) {
            self.misses = self.misses.wrapping_add(1);
        }
        let mut best = near.map(|delta| (Outcome::Near { ends_with_base: delta.ends_with_base }, delta));
        let mut features = None;
        if !best.as_ref().is_some_and(|(_, delta)| is_close(delta, chunk, 16)) {
            features = Features::of(&store.repo.keys, chunk);
        }
        if let Some(features) = features.filter(|_| !matches!(hint, Hint::Whole)) {
            let mut found = store.resembling(features)?;
            found.retain(|place| bases.iter().all(|(id, _)| *id != place.id()));
            let mut others = Vec::new();
            self.load(&found, &mut others)?;
            if let Some((base, content)) = others.first() {
                let outcome = Outcome::Resembling { base: *base, size: content.len() as u32 };
                others
                    .extend(best.iter().flat_map(|(_, delta)| &delta.used).map(|&used| bases[used].clone()));
                others.truncate(MAX_BASES);
                let rival = self.encode(kind, chunk, &others);
                if let Some(delta) =
                    rival.filter(|rival| best.as_ref().is_none_or(|(_, best)| cost(rival) < cost(best)))
                {
                    (best, bases) = (Some((outcome, delta)), others);
                }
            }
        }
        let Some((outcome, delta)) = best else {
            self.push(kind, id, Form::Whole(features), chunk, id)?;
            return Ok(Outcome::Whole);
        };
        self.misses = 0;
        self.put_encoded(kind, id, &delta, &bases)?;
        Ok(outcome)
    }

    /// Tries the likeliest neighbour alone, which mostly does, and then all of them.
    fn against_neighbours(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        neighbours: &[ChunkId],
        bases: &mut Vec<Base>,
    ) -> Result<Option<Delta>> {
        let mut best = None;
        for group in [neighbours.get(..1), neighbours.get(1..)].into_iter().flatten() {
            let before = bases.len();
            for &neighbour in group {
                // A base is always whole, so a neighbour that is a delta lends its own bases.
                if let Some(route) = self.store().route(neighbour)? {
                    let whole = if route.place.is_delta() {
                        &route.bases[..]
                    } else {
                        std::slice::from_ref(&route.place)
                    };
                    self.load(whole, bases)?;
                }
            }
            if bases.len() > before {
                best = [best, self.encode(kind, chunk, bases)].into_iter().flatten().min_by_key(cost);
            }
            if best.as_ref().is_some_and(|delta| delta.ends_with_base && is_close(delta, chunk, 64)) {
                break;
            }
        }
        Ok(best)
    }

    /// Adds those of `places` to `bases` that may be relied on, are cheap to read, and can be read.
    fn load(&self, places: &[Place], bases: &mut Vec<Base>) -> Result<()> {
        let repo = &self.store().repo;
        let free = self.packer.deltas == DeltaMode::Always || repo.storage.distance() != Distance::Metered;
        for place in places {
            let cheap = free
                || place.pack.kind == Kind::Metadata
                || repo.file_cache().is_some_and(|cache| cache.holds(place.pack.id));
            if cheap
                && !place.pack.is_retired()
                && bases.len() < MAX_BASES
                && bases.iter().all(|(id, _)| *id != place.id())
            {
                match self.store().read_copy(place) {
                    Ok(content) => bases.push((place.id(), content)),
                    Err(error) if error.is_loss() => self.store().lost(place.pack.id, error),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }

    /// The delta, if it is enough smaller than the chunk. Otherwise the chunk becomes a fresh base.
    fn encode(&mut self, kind: Kind, chunk: &[u8], bases: &[Base]) -> Option<Delta> {
        // What a listing's delta leaves out is mostly ids, which would not have compressed.
        let generous = kind == Kind::Metadata || self.packer.deltas == DeltaMode::Always;
        let limit = if generous { chunk.len() / 4 * 3 } else { chunk.len() / 2 };
        let bases: Vec<_> = bases.iter().map(|(id, content)| (*id, &content[..])).collect();
        self.deltas.encode(chunk, &bases, limit).filter(|delta| cost(delta) <= limit)
    }

    fn put_encoded(&mut self, kind: Kind, id: ChunkId, delta: &Delta, offered: &[Base]) -> Result<()> {
        let used: Vec<_> = delta.used.iter().map(|&used| offered[used].clone()).collect();
        self.put_delta(kind, id, &delta.payload, &used)
    }

    /// Stores a delta whether or not the chunk is there, after checking that it makes the chunk.
    pub fn put_delta(&mut self, kind: Kind, id: ChunkId, payload: &[u8], bases: &[Base]) -> Result<()> {
        let keys = &self.store().repo.keys;
        let check = keys.chunk_id(payload);
        let contents: Vec<_> = bases.iter().map(|(_, content)| content).collect();
        if delta::apply(payload, &contents, &mut self.applied).is_err() || keys.chunk_id(&self.applied) != id
        {
            return Err(miscomputed("a delta"));
        }
        let form =
            Form::Delta { size: self.applied.len() as u32, bases: bases.iter().map(|(id, _)| *id).collect() };
        self.push(kind, id, form, payload, check)
    }

    /// Stores a delta again as it is, which the caller has seen make its chunk. `check` is the id of `payload`.
    pub fn put_proven_delta(&mut self, old: &Place, payload: &[u8], check: ChunkId) -> Result<()> {
        self.push(old.pack.kind, old.id(), old.slot.item.form.clone(), payload, check)
    }

    /// Stores a chunk whole, whether or not it is there.
    pub fn put_whole(&mut self, kind: Kind, id: ChunkId, chunk: &[u8]) -> Result<()> {
        self.push(kind, id, Form::Whole(Features::of(&self.store().repo.keys, chunk)), chunk, id)
    }

    /// Stores a chunk whole, unless there is a reliable whole copy.
    pub fn keep_whole(&mut self, kind: Kind, chunk: &[u8]) -> Result<()> {
        let id = self.store().repo.keys.chunk_id(chunk);
        let is_there =
            self.store().places(id)?.iter().any(|place| !place.is_delta() && !place.pack.is_retired());
        if is_there || !(1..=MAX_CHUNK).contains(&chunk.len()) || !self.packer.claim(id) {
            Ok(())
        } else {
            self.put_whole(kind, id, chunk)
        }
    }

    /// Stores a chunk whether or not it is there: against `bases` if that pays. Says whether it did.
    pub fn put_against(&mut self, kind: Kind, id: ChunkId, chunk: &[u8], bases: &[Base]) -> Result<bool> {
        match self.encode(kind, chunk, bases) {
            Some(delta) => self.put_encoded(kind, id, &delta, bases).map(|()| true),
            None => self.put_whole(kind, id, chunk).map(|()| false),
        }
    }

    fn push(&mut self, kind: Kind, id: ChunkId, form: Form, stored: &[u8], check: ChunkId) -> Result<()> {
        let is_delta = form.is_delta();
        let size = self.packer.block_size();
        // Data blocks may run over, so that they can end where the caller pauses.
        let limit = if is_delta || kind == Kind::Metadata { size.min(SMALL_BLOCK) } else { size + size / 4 };
        let block = &mut self.blocks[kind as usize][usize::from(is_delta)];
        block.push(id, form, stored, check);
        if block.len() >= limit || block.count() >= BLOCK_ITEMS { self.seal(kind, is_delta) } else { Ok(()) }
    }

    fn seal(&mut self, kind: Kind, is_delta: bool) -> Result<()> {
        let keys = &self.store().repo.keys;
        let block = &mut self.blocks[kind as usize][usize::from(is_delta)];
        if block.count() == 0 {
            return Ok(());
        }
        let items = block.seal(keys, &mut self.compressor, &mut self.scratch)?;
        self.packer.append(kind, &self.scratch.record, items)
    }

    /// Says that the next chunks do not follow on from these, so that a block that is nearly full ends here.
    pub fn pause(&mut self) -> Result<()> {
        let nearly_full = self.blocks[Kind::Data as usize][0].len() >= self.packer.block_size() / 4 * 3;
        if nearly_full { self.seal(Kind::Data, false) } else { Ok(()) }
    }

    pub fn finish(mut self) -> Result<()> {
        for kind in [Kind::Data, Kind::Metadata] {
            self.seal(kind, false)?;
            self.seal(kind, true)?;
        }
        Ok(())
    }
}

fn cost(delta: &Delta) -> usize {
    delta.payload.len() + BASE_COST * delta.used.len()
}

/// Whether a delta is within one part in `parts` of its chunk, so that other bases could gain little.
fn is_close(delta: &Delta, chunk: &[u8], parts: usize) -> bool {
    delta.payload.len() <= 32 + chunk.len() / parts
}
