//! Loading blocks: from memory, else from the cache folder, else from the repository, and as a last
//! resort from what parity makes of a damaged pack.

use std::collections::HashSet;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::block_cache::BlockCache;
use super::damage::KnownDamage;
use crate::chunks::catalog::trust::Trust;
use crate::chunks::place::{Pack, Place};
use crate::crypto::PackId;
use crate::crypto::keys::Purpose;
use crate::error::{Error, ErrorKind, Result};
use crate::format::block;
use crate::format::pack::{Extent, Kind, Trailer};
use crate::repo::RepoFiles;

/// Memory for blocks of data: a few blocks, and two more for each thread that reads.
const DATA_MEMORY: usize = 8 << 20;
const DATA_MEMORY_PER_THREAD: usize = 4 << 20;
const SMALL_BLOCK_MEMORY: usize = 24 << 20;
const SPARING_SMALL_BLOCK_MEMORY: usize = 4 << 20;

/// The packs in which parity has made up for damage.
#[derive(Default)]
struct Mended {
    all: HashSet<PackId>,
    /// The last one's file, since its other blocks are probably wanted next.
    last: Option<(PackId, Bytes)>,
}

/// Why a block is loaded.
#[derive(Clone, Copy)]
enum Reason<'a> {
    Reading,
    Base { downloaded: &'a dyn Fn(u64) },
}

pub(in crate::chunks) struct BlockLoader {
    repo: Arc<RepoFiles>,
    trust: Trust,
    damage: Arc<KnownDamage>,
    data_blocks: BlockCache,
    /// Metadata and deltas are small and often needed again, so streaming data must not push them
    /// out.
    small_blocks: BlockCache,
    /// The packs that have been fetched for the cache folder.
    fetched: Mutex<HashSet<PackId>>,
    mended: Mutex<Mended>,
}

impl BlockLoader {
    pub fn new(repo: &Arc<RepoFiles>, trust: Trust, damage: &Arc<KnownDamage>) -> Self {
        Self {
            repo: repo.clone(),
            trust,
            damage: damage.clone(),
            data_blocks: BlockCache::new(DATA_MEMORY + repo.threads * DATA_MEMORY_PER_THREAD),
            small_blocks: BlockCache::new(if repo.spares_memory {
                SPARING_SMALL_BLOCK_MEMORY
            } else {
                SMALL_BLOCK_MEMORY
            }),
            fetched: Mutex::default(),
            mended: Mutex::default(),
        }
    }

    /// A copy's bytes as they are in its block, not yet checked.
    pub fn stored(&self, place: &Place) -> Result<Bytes> {
        self.cut_from(&self.block_of(place)?, place)
    }

    /// Like [`stored`](Self::stored), for the base of a new delta. The cache folder keeps its block
    /// for the next snapshot, and `downloaded` hears of its length if it came from the repository.
    pub fn stored_as_base(&self, place: &Place, downloaded: &dyn Fn(u64)) -> Result<Bytes> {
        let block = self.block_by(place, Reason::Base { downloaded })?;
        self.cut_from(&block, place)
    }

    /// Whether a copy can be had without asking the repository.
    pub fn is_at_hand(&self, place: &Place) -> bool {
        let (pack, block) = (place.pack.id, place.slot.block);
        let cache = self.repo.file_cache();
        self.memory_for(place).holds((pack, block.offset))
            || cache.is_some_and(|cache| cache.holds_block(pack, block))
    }

    fn memory_for(&self, place: &Place) -> &BlockCache {
        if place.is_whole() && place.pack.kind == Kind::Data {
            &self.data_blocks
        } else {
            &self.small_blocks
        }
    }

    /// The decoded block that holds a copy.
    pub fn block_of(&self, place: &Place) -> Result<Bytes> {
        self.block_by(place, Reason::Reading)
    }

    fn block_by(&self, place: &Place, reason: Reason) -> Result<Bytes> {
        let extent = place.slot.block;
        let load = || self.load(&place.pack, extent, reason);
        let block = self
            .memory_for(place)
            .get((place.pack.id, extent.offset), load);
        if block
            .as_ref()
            .is_err_and(|error| error.is(ErrorKind::Damaged))
        {
            self.damage.note_unsound(place);
        }
        block
    }

    /// A copy's bytes, given its block.
    pub fn cut_from(&self, block: &Bytes, place: &Place) -> Result<Bytes> {
        let start = place.slot.start as usize;
        let end = start + place.slot.item.stored as usize;
        if end > block.len() {
            return Err(self
                .damage
                .damaged_copy(place, "a block is shorter than the trailer says"));
        }
        Ok(block.slice(start..end))
    }

    fn load(&self, pack: &Pack, extent: Extent, reason: Reason) -> Result<Bytes> {
        if let Some(block) = self.load_from_cache_folder(pack, extent, reason)? {
            return Ok(block);
        }
        match self.load_from_repository(pack.id, extent, reason) {
            Err(error) if error.is(ErrorKind::Damaged) => {
                let cause = error.context(format!("the block at {}", extent.offset));
                self.load_from_parity(pack.id, extent, cause)
            }
            other => other,
        }
    }

    /// A remote metadata pack is fetched entire on first use, since its other blocks will follow.
    fn load_from_cache_folder(
        &self,
        pack: &Pack,
        extent: Extent,
        reason: Reason,
    ) -> Result<Option<Bytes>> {
        if self.trust == Trust::RepositoryOnly {
            return Ok(None);
        }
        let Some(cache) = self.repo.file_cache() else {
            return Ok(None);
        };
        let is_wanted =
            pack.kind == Kind::Metadata && !cache.holds(pack.id) && cache.could_hold(pack.size);
        // Only once, or a pack that the cache cannot keep would be fetched for each of its blocks.
        if is_wanted && self.fetched.lock().insert(pack.id) {
            cache.add_pack(pack.id, pack.kind, &self.repo.read_pack(pack.id)?);
        }
        let Some(record) = cache.read_block(pack.id, extent) else {
            return Ok(None);
        };
        let block = self.decode_for(reason, pack.id, extent, record).ok();
        if block.is_none() {
            // The damage may be the cache's own.
            cache.remove_block(pack.id, extent);
        }
        Ok(block)
    }

    fn load_from_repository(&self, id: PackId, extent: Extent, reason: Reason) -> Result<Bytes> {
        let record =
            self.repo
                .read_range(&id.file(), extent.offset.into(), extent.length as usize)?;
        if let Reason::Base { downloaded } = reason {
            downloaded(extent.length.into());
        }
        self.decode_for(reason, id, extent, record)
    }

    fn decode_for(
        &self,
        reason: Reason,
        id: PackId,
        extent: Extent,
        record: Vec<u8>,
    ) -> Result<Bytes> {
        let (Reason::Base { .. }, Some(cache)) = (reason, self.repo.file_cache()) else {
            return self.decode(record);
        };
        let block = self.decode(record.clone())?;
        cache.keep_base(id, extent, &record);
        Ok(block)
    }

    /// If parity cannot help, the pack is condemned for `cause`.
    fn load_from_parity(&self, id: PackId, extent: Extent, cause: Error) -> Result<Bytes> {
        let file = self.mended_file(id)?;
        let start = extent.offset as usize;
        let end = start + extent.length as usize;
        let block = match file.as_ref().and_then(|file| file.get(start..end)) {
            Some(record) => self.decode(record.to_vec()),
            None => Err(cause),
        };
        block.map_err(|error| self.damage.damaged_pack(id, error))
    }

    fn decode(&self, record: Vec<u8>) -> Result<Bytes> {
        block::decode(&self.repo.keys, Purpose::Block, record)
    }

    /// A damaged pack's file as it was written, if parity can make that.
    fn mended_file(&self, id: PackId) -> Result<Option<Bytes>> {
        // Held throughout, so that threads which meet the same damage mend it only once.
        let mut mended = self.mended.lock();
        if let Some((last, file)) = &mended.last
            && *last == id
        {
            return Ok(Some(file.clone()));
        }
        let is_hopeless = self.damage.is_condemned(id);
        let file = if is_hopeless {
            None
        } else {
            self.repo.read_mended(id)?
        };
        let Some(file) = file.map(Bytes::from) else {
            mended.last = None;
            return Ok(None);
        };
        mended.all.insert(id);
        mended.last = Some((id, file.clone()));
        Ok(Some(file))
    }

    /// The packs in which parity has made up for damage.
    pub fn mended_packs(&self) -> Vec<PackId> {
        self.mended.lock().all.iter().copied().collect()
    }

    /// Every copy in a pack, in the order in which they are stored.
    pub fn contents(&self, pack: &Arc<Pack>) -> Result<Vec<Place>> {
        let slots = self.trailer_of(pack)?.into_slots().into_iter();
        Ok(slots
            .map(|slot| Place {
                pack: pack.clone(),
                slot,
            })
            .collect())
    }

    fn trailer_of(&self, pack: &Pack) -> Result<Trailer> {
        let cause = match self.repo.read_trailer(pack.id, pack.size) {
            Err(error) if error.is(ErrorKind::Damaged) => error,
            other => return other,
        };
        match self.mended_file(pack.id)? {
            Some(file) => Trailer::of_file(&self.repo.keys, &file),
            None => Err(self.damage.damaged_pack(pack.id, cause)),
        }
    }
}
