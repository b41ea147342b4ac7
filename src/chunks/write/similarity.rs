//! Finding bases for a new chunk, and judging whether a delta against them pays.

use super::bases::{Base, BaseReader, Known};
use super::modes::DeltaMode;
use super::packer::Packer;
use crate::chunks::store::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::Result;
use crate::format::chain::{Chain, MAX_BASES};
use crate::format::delta::{Copies, Delta, DeltaEncoder, Offer};
use crate::format::extension::Extension;
use crate::format::features::Features;
use crate::format::pack::Kind;

/// What naming one base costs in the trailer.
const BASE_COST: usize = 32;
/// Having to read one more chunk is worth one part in this many of the delta's own.
const READ_COST: usize = 512;
/// After this many chunks in a row that had no delta, only every so many look at their old
/// neighbours. Otherwise a file that was rewritten would have all of its last version read in vain.
const PATIENCE: u32 = 8;
const RETRY_EVERY: u32 = 64;
/// If the bases lack at most one part in this many of a chunk, no resembling chunk is looked for.
const CLOSE: usize = 16;
/// If they lack at most one part in this many, not even the other neighbours are tried.
const VERY_CLOSE: usize = 64;

/// Where to look for bases.
pub(crate) enum Hint<'a> {
    /// Store it whole.
    Whole,
    /// Among chunks with the same features.
    Resembling,
    /// First among these, the likeliest first: the chunks at this place in the previous version.
    Near(&'a dyn Fn() -> Vec<ChunkId>),
    /// First among its bases in another repository.
    Given(&'a Known),
}

/// How a chunk was stored, which tells the caller where it is in the previous version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Present,
    Whole,
    /// A delta against the hinted chunks, or against others that are too unlike it to say where it
    /// is.
    Near {
        ends_with_base: bool,
    },
    /// A close delta against a chunk, of this size, that was found by its features.
    Resembling {
        base: ChunkId,
        size: u32,
    },
}

/// How a new chunk is best stored.
pub(super) enum Choice {
    /// With its features, by which later chunks can find it.
    Whole(Option<Features>),
    Delta {
        delta: Delta,
        /// The bases that the delta's `used` refers to.
        offered: Vec<Base>,
        outcome: Outcome,
        /// Only where features have found its bases, and so will have to find it in turn.
        features: Option<Features>,
    },
}

/// The bases that have been tried, and the cheapest delta against them that pays.
#[derive(Default)]
struct Trial {
    bases: Vec<Base>,
    best: Option<Delta>,
}

impl Trial {
    fn has_tried(&self, id: ChunkId) -> bool {
        self.bases.iter().any(|base| base.id == id)
    }

    /// Of two that cost the same, the first stays.
    fn is_beaten_by(&self, rival: &Delta) -> bool {
        self.best
            .as_ref()
            .is_none_or(|best| cost(rival) < cost(best))
    }

    fn is_within(&self, parts: usize, chunk: &[u8]) -> bool {
        self.best
            .as_ref()
            .is_some_and(|best| is_within(parts, best, chunk))
    }
}

/// One thread's search for deltas.
pub(super) struct DeltaSearch<'a> {
    store: &'a ChunkStore,
    mode: DeltaMode,
    reader: BaseReader<'a>,
    encoder: DeltaEncoder,
    /// How many data chunks with old neighbours have come since the last delta.
    misses: u32,
}

impl<'a> DeltaSearch<'a> {
    pub fn new(packer: &'a Packer) -> Self {
        let copies = if packer.store().repo.allows(Extension::ApproximateCopies) {
            Copies::Approximate
        } else {
            Copies::Exact
        };
        Self {
            store: packer.store(),
            mode: packer.deltas,
            reader: BaseReader::new(packer),
            encoder: DeltaEncoder::new(copies),
            misses: 0,
        }
    }

    /// Decides how to store a chunk that the repository lacks.
    pub fn choose(&mut self, kind: Kind, chunk: &[u8], hint: Hint) -> Result<Choice> {
        let hinted = match hint {
            Hint::Whole => return Ok(Choice::Whole(self.features_of(chunk))),
            Hint::Resembling => Trial::default(),
            Hint::Near(neighbours) => self.try_neighbours_if_hopeful(kind, chunk, neighbours)?,
            Hint::Given(known) => self.try_given(kind, chunk, known)?,
        };
        let choice = self.improve_by_resemblance(kind, chunk, hinted)?;
        match &choice {
            Choice::Delta { delta, .. } => {
                self.misses = 0;
                self.reader.note_delta(kind, chunk, cost(delta));
            }
            Choice::Whole(_) => self.reader.note_whole(chunk),
        }
        Ok(choice)
    }

    fn try_given(&mut self, kind: Kind, chunk: &[u8], known: &Known) -> Result<Trial> {
        let mut bases = Vec::new();
        for (version, _) in &known.versions {
            self.add_bases(*version, known, &mut bases)?;
        }
        let best = self.encode(kind, chunk, &bases);
        Ok(Trial { bases, best })
    }

    fn add_bases(&mut self, previous: ChunkId, known: &Known, bases: &mut Vec<Base>) -> Result<()> {
        match self.store.route_within(previous, Chain::LONGEST)? {
            Some(route) => self.reader.add_for(&route, known, bases),
            None => Ok(()),
        }
    }

    fn try_neighbours_if_hopeful(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        neighbours: &dyn Fn() -> Vec<ChunkId>,
    ) -> Result<Trial> {
        let is_hopeful = self.takes_pains_with(kind)
            || self.misses < PATIENCE
            || self.misses.is_multiple_of(RETRY_EVERY);
        let trial = if is_hopeful {
            self.try_neighbours(kind, chunk, &neighbours())?
        } else {
            Trial::default()
        };
        // It counts as a miss until it has a delta, wherever that comes from.
        if kind == Kind::Data {
            self.misses = self.misses.wrapping_add(1);
        }
        Ok(trial)
    }

    /// Tries the likeliest neighbour alone, which mostly does, and then all of them.
    fn try_neighbours(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        neighbours: &[ChunkId],
    ) -> Result<Trial> {
        let mut trial = Trial::default();
        let Some((likeliest, others)) = neighbours.split_at_checked(1) else {
            return Ok(trial);
        };
        // One of another length was cut elsewhere, and alone it would be tried in vain.
        if !self.is_about_as_long(likeliest[0], chunk)? {
            self.add_neighbours(kind, chunk, neighbours, &mut trial)?;
            return Ok(trial);
        }
        self.add_neighbours(kind, chunk, likeliest, &mut trial)?;
        // A chunk that ends elsewhere than its base may go on in the next neighbour.
        let ends_with_base = trial.best.as_ref().is_some_and(|best| best.ends_with_base);
        if !(ends_with_base && trial.is_within(VERY_CLOSE, chunk)) {
            self.add_neighbours(kind, chunk, others, &mut trial)?;
        }
        Ok(trial)
    }

    fn is_about_as_long(&self, neighbour: ChunkId, chunk: &[u8]) -> Result<bool> {
        let places = self.store.places(neighbour)?;
        let size = places
            .first()
            .map_or(0, |place| place.slot.item.size() as usize);
        Ok(size.abs_diff(chunk.len()) <= chunk.len() / CLOSE)
    }

    /// Adds more bases to a trial, and keeps the delta against all of them if it is cheaper.
    fn add_neighbours(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        neighbours: &[ChunkId],
        trial: &mut Trial,
    ) -> Result<()> {
        let bases_before = trial.bases.len();
        for &neighbour in neighbours {
            self.add_bases(neighbour, &Known::default(), &mut trial.bases)?;
        }
        if trial.bases.len() > bases_before
            && let Some(delta) = self.encode(kind, chunk, &trial.bases)
            && trial.is_beaten_by(&delta)
        {
            trial.best = Some(delta);
        }
        Ok(())
    }

    /// Chooses between the delta against the hinted bases, one against resembling chunks, and none.
    fn improve_by_resemblance(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        hinted: Trial,
    ) -> Result<Choice> {
        // Features take a pass over the chunk, which a close delta has no use for.
        let features = if hinted.is_within(CLOSE, chunk) {
            None
        } else {
            self.features_of(chunk)
        };
        if let Some(features) = features
            && let Some(cheaper) = self.try_resembling(kind, chunk, features, &hinted)?
        {
            return Ok(cheaper);
        }
        let Some(delta) = hinted.best else {
            return Ok(Choice::Whole(features));
        };
        let outcome = Outcome::Near {
            ends_with_base: delta.ends_with_base,
        };
        Ok(Choice::Delta {
            delta,
            offered: hinted.bases,
            outcome,
            features: None,
        })
    }

    /// A delta against chunks with the same features, if it is cheaper than the hinted one.
    fn try_resembling(
        &mut self,
        kind: Kind,
        chunk: &[u8],
        features: Features,
        hinted: &Trial,
    ) -> Result<Option<Choice>> {
        let mut routes = self.store.finder.resembling(features)?;
        routes.retain(|route| !hinted.has_tried(route.place.id()));
        let mut offered = Vec::new();
        for route in &routes {
            self.reader
                .add_for(route, &Known::default(), &mut offered)?;
        }
        offered.retain(|base| !hinted.has_tried(base.id));
        let Some(first) = routes.first().filter(|_| !offered.is_empty()) else {
            return Ok(None);
        };

        // The hinted bases that were of use may still serve for parts of the chunk.
        if let Some(best) = &hinted.best {
            offered.extend(best.used.iter().map(|&used| hinted.bases[used].clone()));
        }
        offered.truncate(MAX_BASES);
        let delta = self.encode(kind, chunk, &offered);
        let Some(delta) = delta.filter(|delta| hinted.is_beaten_by(delta)) else {
            return Ok(None);
        };
        // A loose likeness may lie anywhere in the file, and would lead the next chunks astray.
        let outcome = if is_within(CLOSE, &delta, chunk) {
            Outcome::Resembling {
                base: first.place.id(),
                size: first.place.slot.item.size(),
            }
        } else {
            Outcome::Near {
                ends_with_base: false,
            }
        };
        Ok(Some(Choice::Delta {
            delta,
            offered,
            outcome,
            features: Some(features),
        }))
    }

    fn features_of(&self, chunk: &[u8]) -> Option<Features> {
        Features::of(&self.store.repo.keys, chunk)
    }

    /// Whether any delta is worth its trouble. For metadata it is: there is little of it to read,
    /// and what a listing's delta leaves out is mostly ids, which would not have compressed.
    fn takes_pains_with(&self, kind: Kind) -> bool {
        kind == Kind::Metadata || self.mode == DeltaMode::Always
    }

    /// The delta, if it is enough smaller than the chunk. Otherwise the chunk becomes a fresh base.
    pub fn encode(&mut self, kind: Kind, chunk: &[u8], bases: &[Base]) -> Option<Delta> {
        // Without chains a delta cannot be a base, so a poor one makes all later ones poor too.
        let limit = if self.takes_pains_with(kind) || self.store.repo.allows(Extension::Chains) {
            chunk.len() / 4 * 3
        } else {
            chunk.len() / 2
        };
        let bases: Vec<_> = bases.iter().map(|base| offer(base, chunk)).collect();
        let delta = self.encoder.encode(chunk, &bases, limit)?;
        (cost(&delta) <= limit).then_some(delta)
    }
}

/// A further base lengthens the chain of this chunk and of all its later versions, which makes them
/// slower to read and brings the next skip nearer.
fn offer<'a>(base: &'a Base, chunk: &[u8]) -> Offer<'a> {
    let chunks_to_read = 1 + usize::from(base.chain.behind);
    Offer {
        id: base.id,
        content: &base.content,
        price: BASE_COST + chunks_to_read * chunk.len() / READ_COST,
    }
}

/// Whether a delta's bases lack at most one part in `parts` of its chunk.
fn is_within(parts: usize, delta: &Delta, chunk: &[u8]) -> bool {
    delta.unmatched <= 16 + chunk.len() / parts
}

/// The bytes that a delta takes, in its block and in the trailer.
fn cost(delta: &Delta) -> usize {
    delta.payload.len() + BASE_COST * delta.used.len()
}
