//! Getting chunks out of packs whose trailers are lost, by what each block says of itself.

use std::sync::Arc;

use bytes::Bytes;

use super::store::ChunkStore;
use super::write::encoder::ChunkEncoder;
use super::write::packer::{DeltaMode, Packer};
use crate::crypto::keys::Purpose;
use crate::crypto::{Keys, PackId};
use crate::error::Result;
use crate::format::block::MAX_RECORD;
use crate::format::pack::Kind;
use crate::format::{block, delta};

/// How many times its own length a pack may cost in guesses at where a block starts.
const EFFORT: usize = 256;

/// The content of each block that still opens. After damage, every offset is tried until one does again.
pub(crate) fn blocks<'a>(keys: &'a Keys, file: &'a [u8]) -> impl Iterator<Item = Bytes> + 'a {
    let length_at = move |purpose, start: usize| {
        let length = keys.claimed_length(purpose, file.get(start..)?)?;
        (keys.header_length() + 1..=MAX_RECORD).contains(&length).then_some(length)
    };
    // Noise often looks like one length, and seldom like two in a row.
    let is_followed = move |end: usize| {
        file.len() - end < keys.header_length()
            || [Purpose::Block, Purpose::Trailer].into_iter().any(|next| length_at(next, end).is_some())
    };
    let (mut next, mut budget) = (0, EFFORT * file.len());
    std::iter::from_fn(move || {
        let expected = next;
        for start in expected..file.len() {
            let Some(length) = length_at(Purpose::Block, start) else { continue };
            let Some(record) = file.get(start..start + length) else { continue };
            if start > expected && !(is_followed(start + length) && length <= budget) {
                continue;
            }
            match block::decode(keys, Purpose::Block, record.to_vec()) {
                Ok(content) => {
                    next = start + length;
                    return Some(content);
                }
                Err(_) => budget = budget.checked_sub(length)?,
            }
        }
        None
    })
}

/// What a delta makes, if its bases can be found by the starts of their ids.
fn revive(store: &ChunkStore, payload: &[u8]) -> Result<Option<Vec<u8>>> {
    let mut bases = Vec::new();
    for &prefix in delta::base_prefixes(payload).unwrap_or_default() {
        bases.extend(store.starting_with(prefix)?.iter().find_map(|place| store.read_copy(place).ok()));
    }
    let mut chunk = Vec::new();
    Ok(delta::apply(payload, &bases, &mut chunk).ok().map(|()| chunk))
}

/// Runs `fill` with an encoder, and says how many bytes it stored.
pub(crate) fn write_with(
    store: &Arc<ChunkStore>,
    fill: impl FnOnce(&mut ChunkEncoder) -> Result<()>,
) -> Result<u64> {
    let packer = Packer::new(store, DeltaMode::Never, false);
    let mut encoder = packer.encoder()?;
    fill(&mut encoder)?;
    encoder.finish()?;
    Ok(packer.finish()?.stored())
}

/// Stores again what packs without a trailer hold: whole chunks first, since the deltas may need them.
pub(crate) fn salvage(store: &Arc<ChunkStore>, packs: &[PackId]) -> Result<u64> {
    let repo = &store.repo;
    let pass = |encoder: &mut ChunkEncoder, wants_deltas: bool| {
        for &id in packs {
            let file = match repo.read_pack(id) {
                Err(error) if error.is_loss() => continue,
                file => file?,
            };
            let items = blocks(&repo.keys, &file).flat_map(|block| block::split(&block).unwrap_or_default());
            for (item, is_delta) in items.filter(|(_, is_delta)| *is_delta == wants_deltas) {
                repo.observer.check_cancelled()?;
                let chunk = if is_delta { revive(store, &item)?.map(Bytes::from) } else { Some(item) };
                // Which kind the pack was is lost with its trailer, and matters only for caching.
                chunk.map_or(Ok(()), |chunk| encoder.keep_whole(Kind::Data, &chunk))?;
            }
        }
        Ok(())
    };
    Ok(write_with(store, |encoder| pass(encoder, false))? + write_with(store, |encoder| pass(encoder, true))?)
}
