//! Storing again what is left in damaged packs: in those whose trailers are lost, by what each
//! block says of itself, and in damaged blocks, by the ids in their trailers.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;

use super::damaged_blocks::DamagedBlocks;
use super::derived;
use super::place::Place;
use super::store::ChunkStore;
use super::write::encoder::ChunkEncoder;
use super::write::modes::{DeltaMode, RunMode};
use super::write::packer::Packer;
use crate::crypto::keys::Purpose;
use crate::crypto::{Keys, PackId};
use crate::error::{Result, unless_lost};
use crate::format::block::{self, MAX_RECORD};
use crate::format::chain::Chain;
use crate::format::pack::Kind;

/// How many times its own length a pack may cost in guesses at where a block starts.
const EFFORT: usize = 256;

/// The content of each block that still opens.
pub(crate) fn blocks<'a>(keys: &'a Keys, file: &'a [u8]) -> impl Iterator<Item = Bytes> + 'a {
    BlockSearch {
        keys,
        file,
        next: 0,
        budget: EFFORT * file.len(),
    }
}

struct BlockSearch<'a> {
    keys: &'a Keys,
    file: &'a [u8],
    /// Where the last block ended.
    next: usize,
    /// How many more bytes may be tried in vain.
    budget: usize,
}

impl BlockSearch<'_> {
    /// The length that a record at `start` claims, if a record could be that long.
    fn length_at(&self, purpose: Purpose, start: usize) -> Option<usize> {
        let length = self.keys.claimed_length(purpose, self.file.get(start..)?)?;
        let possible = self.keys.header_length() + 1..=MAX_RECORD;
        possible.contains(&length).then_some(length)
    }

    /// Noise often looks like one length, and seldom like two in a row.
    fn is_worth_a_guess(&self, start: usize, length: usize) -> bool {
        let end = start + length;
        let is_followed = self.file.len() - end < self.keys.header_length()
            || self.length_at(Purpose::Block, end).is_some()
            || self.length_at(Purpose::Trailer, end).is_some();
        is_followed && length <= self.budget
    }
}

impl Iterator for BlockSearch<'_> {
    type Item = Bytes;

    /// After damage, every offset is tried until a block opens again.
    fn next(&mut self) -> Option<Bytes> {
        for start in self.next..self.file.len() {
            let Some(length) = self.length_at(Purpose::Block, start) else {
                continue;
            };
            let Some(record) = self.file.get(start..start + length) else {
                continue;
            };
            let is_guess = start > self.next;
            if is_guess && !self.is_worth_a_guess(start, length) {
                continue;
            }
            match block::decode(self.keys, Purpose::Block, record.to_vec()) {
                Ok(content) => {
                    self.next = start + length;
                    return Some(content);
                }
                Err(_) => self.budget = self.budget.checked_sub(length)?,
            }
        }
        None
    }
}

/// What a delta or a recipe makes, if its sources can be found by the starts of their ids.
fn revive(store: &ChunkStore, stored: &[u8]) -> Result<Option<Bytes>> {
    let mut sources = Vec::new();
    for &prefix in derived::source_prefixes(stored).unwrap_or_default() {
        let route = store.choose(&store.starting_with(prefix)?, Chain::LONGEST)?;
        let Some(route) = route else { return Ok(None) };
        match unless_lost(store.read(route.place.id()))? {
            Some(source) => sources.push(source),
            None => return Ok(None),
        }
    }
    Ok(derived::derive(stored, &sources).ok())
}

/// Runs `fill` with an encoder, and says how many bytes it stored.
pub(crate) fn write_with(
    store: &Arc<ChunkStore>,
    fill: impl FnOnce(&mut ChunkEncoder) -> Result<()>,
) -> Result<u64> {
    let packer = Packer::new(store, DeltaMode::Never, RunMode::Real);
    let mut encoder = ChunkEncoder::new(&packer)?;
    fill(&mut encoder)?;
    encoder.finish()?;
    Ok(packer.finish()?.stored())
}

/// The items that have been stored again, by pack and by their order in it.
type Salvaged = HashSet<(PackId, usize)>;

/// Stores again what packs without a trailer hold, and says how many bytes that took.
pub(crate) fn salvage(store: &Arc<ChunkStore>, packs: &[PackId]) -> Result<u64> {
    let mut stored = 0;
    let mut salvaged = Salvaged::new();
    let mut unfinished = packs.to_vec();
    // Each pass is written out before the next, which thus gets one step further up each chain.
    loop {
        let salvaged_before = salvaged.len();
        stored += write_with(store, |encoder| {
            for id in std::mem::take(&mut unfinished) {
                if salvage_pack(encoder, id, &mut salvaged)? > 0 {
                    unfinished.push(id);
                }
            }
            Ok(())
        })?;
        if unfinished.is_empty() || salvaged.len() == salvaged_before {
            return Ok(stored);
        }
    }
}

/// Says how many items it had to leave, for lack of their sources.
fn salvage_pack(encoder: &mut ChunkEncoder, id: PackId, salvaged: &mut Salvaged) -> Result<usize> {
    let store = encoder.store();
    let repo = &store.repo;
    let file = unless_lost(repo.read_pack(id))?.unwrap_or_default();
    let items =
        blocks(&repo.keys, &file).flat_map(|block| block::split(&block).unwrap_or_default());
    let mut left = 0;
    for (number, (item, is_derived)) in items.enumerate() {
        if salvaged.contains(&(id, number)) {
            continue;
        }
        repo.observer.check_cancelled()?;
        let chunk = if is_derived {
            revive(store, &item)?
        } else {
            Some(item)
        };
        let Some(chunk) = chunk else {
            left += 1;
            continue;
        };
        // Which kind the pack was is lost with its trailer, and matters only for caching.
        encoder.keep_whole(Kind::Data, &chunk)?;
        salvaged.insert((id, number));
    }
    Ok(left)
}

/// Stores again the chunks that are intact in the damaged blocks of the packs that have been
/// condemned so far, and says how many bytes that took.
pub(crate) fn salvage_blocks(store: &Arc<ChunkStore>) -> Result<u64> {
    let copies = copies_in_damaged_blocks(store)?;
    if copies.is_empty() {
        return Ok(0);
    }
    let mut blocks = DamagedBlocks::default();
    write_with(store, |encoder| {
        for place in &copies {
            store.repo.observer.check_cancelled()?;
            // It may be a base, and then a copy with a longer chain cannot stand in for it.
            if store.has_within(place.id(), place.chain())? {
                continue;
            }
            if let Some(chunk) = blocks.read_copy(store, place)? {
                encoder.keep_whole(place.pack.kind, &chunk)?;
            }
        }
        Ok(())
    })
}

fn copies_in_damaged_blocks(store: &ChunkStore) -> Result<Vec<Place>> {
    let mut copies = Vec::new();
    for pack in store.packs() {
        if !store.damage.is_condemned(pack.id) {
            continue;
        }
        for place in unless_lost(store.contents(&pack))?.unwrap_or_default() {
            store.repo.observer.check_cancelled()?;
            if unless_lost(store.block_of(&place))?.is_none() {
                copies.push(place);
            }
        }
    }
    Ok(copies)
}
