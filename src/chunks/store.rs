//! Finding and reading chunks. Every chunk is checked against its id, and every copy is tried.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::block_cache::BlockCache;
use super::catalog::{DamagedPack, Pack, PackCatalog, Place};
use crate::crypto::keys::Purpose;
use crate::crypto::{ChunkId, PackId};
use crate::error::{Error, ErrorKind, Result};
use crate::format::features::Features;
use crate::format::pack::{Extent, Kind, Trailer};
use crate::format::{block, delta};
use crate::remedy::Remedy;
use crate::repo::RepoFiles;
use crate::storage::Reach;

/// A chunk that is nowhere prompts a new listing at most this often, after a few that showed no change.
const RELIST_EVERY: Duration = Duration::from_secs(10);
const EAGER_RELISTS: u32 = 3;

/// A copy of a chunk, and a whole copy of each of its bases.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub place: Place,
    pub bases: Vec<Place>,
}

impl Route {
    /// Whether something new may rely on it.
    pub fn is_reliable(&self) -> bool {
        self.places().all(|place| !place.pack.is_retired())
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        [&self.place].into_iter().chain(&self.bases)
    }
}

/// The pack last mended from parity, and the names of all that were.
type Mended = (Option<(PackId, Bytes)>, HashSet<PackId>);

/// The chunks of a repository.
pub(crate) struct ChunkStore {
    pub repo: Arc<RepoFiles>,
    pub(crate) catalog: Mutex<PackCatalog>,
    /// Whether copies in the cache folder may stand in for the repository's files.
    trusts_cache: bool,
    /// The packs that have been fetched for the cache folder.
    fetched: Mutex<HashSet<PackId>>,
    data_blocks: BlockCache,
    /// Metadata and deltas are small and often needed again, so streaming data must not push them out.
    small_blocks: BlockCache,
    mended: Mutex<Mended>,
    found_damaged: Mutex<HashSet<PackId>>,
    /// The copies, by pack and slot, that were found unreadable.
    unsound: Mutex<HashSet<(PackId, u32)>>,
    relists: Mutex<(u32, Instant)>,
}

impl ChunkStore {
    /// The store as the lasting index knows it, brought up to date.
    pub fn open(repo: &Arc<RepoFiles>) -> Result<Arc<Self>> {
        Self::new(repo, true)
    }

    /// The store as the repository alone says it is, for deciding what is sound and what may be deleted.
    pub fn open_afresh(repo: &Arc<RepoFiles>) -> Result<Arc<Self>> {
        Self::new(repo, false)
    }

    fn new(repo: &Arc<RepoFiles>, trusts_cache: bool) -> Result<Arc<Self>> {
        let mut catalog = PackCatalog::new(repo, trusts_cache)?;
        catalog.refresh()?;
        Ok(Arc::new(Self {
            repo: repo.clone(),
            catalog: Mutex::new(catalog),
            trusts_cache,
            fetched: Mutex::default(),
            data_blocks: BlockCache::new((8 + 4 * repo.threads) << 20),
            small_blocks: BlockCache::new(24 << 20),
            mended: Mutex::default(),
            found_damaged: Mutex::default(),
            unsound: Mutex::default(),
            relists: Mutex::new((0, Instant::now())),
        }))
    }

    pub fn refresh(&self) -> Result<()> {
        self.catalog.lock().refresh()
    }

    /// Reads the trailers of these packs again, after their files were replaced.
    pub fn reread(&self, ids: &[PackId]) -> Result<()> {
        self.catalog.lock().reread(ids)
    }

    /// Goes on as if just opened, so that what has been written so far can be found by resemblance.
    pub fn begin_another_run(&self) -> Result<()> {
        self.catalog.lock().disown()
    }

    /// Changes whenever a refresh finds that another process has added, retired or deleted packs.
    fn generation(&self) -> u64 {
        self.catalog.lock().generation
    }

    /// Changes whenever the best way to read some chunk may have, other than by this process's writing.
    pub fn stamp(&self) -> (u64, usize) {
        (self.generation(), self.damage_found())
    }

    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.catalog.lock().pack(id).cloned()
    }

    /// The packs in which parity has made up for damage.
    pub fn mended_packs(&self) -> Vec<PackId> {
        self.mended.lock().1.iter().copied().collect()
    }

    /// The packs whose chunks are known, oldest first.
    pub fn packs(&self) -> Vec<Arc<Pack>> {
        self.catalog.lock().packs()
    }

    /// The sizes of [`packs`](Self::packs), without the cost of putting them in order.
    pub fn pack_sizes(&self) -> Vec<u64> {
        self.catalog.lock().pack_sizes()
    }

    /// How many packs this process has written.
    pub fn packs_written(&self) -> usize {
        self.catalog.lock().packs_written()
    }

    /// The packs whose trailers were found damaged.
    pub fn damaged_trailers(&self) -> Vec<DamagedPack> {
        self.catalog.lock().damaged()
    }

    /// Grows whenever reading finds more that is damaged beyond parity's help.
    pub fn damage_found(&self) -> usize {
        let packs = self.found_damaged.lock().len();
        packs + self.unsound.lock().len()
    }

    /// The packs that reading has found damaged beyond parity's help.
    pub fn condemned(&self) -> Vec<PackId> {
        self.found_damaged.lock().iter().copied().collect()
    }

    /// Takes note that a copy in a condemned pack cannot be read, so that no route leads through it.
    pub fn note_unsound(&self, place: &Place) {
        self.unsound.lock().insert((place.pack.id, place.slot.number));
    }

    fn is_sound(&self, place: &Place) -> bool {
        !place.pack.is_retired() || !self.unsound.lock().contains(&(place.pack.id, place.slot.number))
    }

    fn retire(&self, id: PackId) -> Result<()> {
        let is_news = self.catalog.lock().note_retired(id);
        // Written again, the retirement would be young again, and the pack might never get old enough to delete.
        if is_news { self.repo.retire(id) } else { Ok(()) }
    }

    /// Retires a damaged pack, so that the next snapshot stores its data again.
    pub fn condemn(&self, id: PackId) -> bool {
        let is_news = self.found_damaged.lock().insert(id);
        if is_news {
            // Where this cannot be written, no snapshot can be either.
            let _ = self.retire(id).and_then(|()| self.repo.storage.sync("retired", Reach::Folder));
        }
        is_news
    }

    /// Every copy of a chunk, the best first. Of equals the newest wins, so a repack's work is never undone.
    pub fn places(&self, id: ChunkId) -> Result<Vec<Place>> {
        let mut places = self.starting_with(id.prefix())?;
        places.retain(|place| place.id() == id);
        places.sort_by_key(|place| {
            (
                place.pack.is_retired(),
                place.is_delta(),
                Reverse(place.pack.modified),
                place.pack.id,
                place.slot.number,
            )
        });
        Ok(places)
    }

    pub fn starting_with(&self, prefix: [u8; 8]) -> Result<Vec<Place>> {
        self.catalog.lock().starting_with(prefix)
    }

    /// The best way to read a chunk among `places`, if there is one that is not known to fail.
    pub fn choose(&self, places: &[Place]) -> Result<Option<Route>> {
        let mut fallback = None;
        'copies: for place in places.iter().filter(|place| self.is_sound(place)) {
            let mut route = Route { place: place.clone(), bases: Vec::new() };
            for &base in place.bases() {
                match self.places(base)?.into_iter().find(|base| !base.is_delta() && self.is_sound(base)) {
                    Some(base) => route.bases.push(base),
                    None => continue 'copies,
                }
            }
            if route.is_reliable() {
                return Ok(Some(route));
            }
            fallback.get_or_insert(route);
        }
        Ok(fallback)
    }

    pub fn route(&self, id: ChunkId) -> Result<Option<Route>> {
        self.choose(&self.places(id)?)
    }

    /// Whether a new snapshot may refer to the chunk without storing it.
    pub fn has(&self, id: ChunkId) -> Result<bool> {
        Ok(self.route(id)?.is_some_and(|route| route.is_reliable()))
    }

    /// Whole, reliable chunks from earlier runs that probably have much in common with one of these features.
    pub fn resembling(&self, features: Features) -> Result<Vec<Place>> {
        let prefixes = self.catalog.lock().resembling(features)?;
        let mut places = Vec::new();
        for prefix in prefixes {
            let copies = self.starting_with(prefix)?;
            places.extend(copies.into_iter().find(|place| !place.is_delta() && !place.pack.is_retired()));
        }
        Ok(places)
    }

    /// A chunk's content, from whichever copy can give it.
    pub fn read(&self, id: ChunkId) -> Result<Bytes> {
        self.read_retrying(id, false)
    }

    /// Like [`read`](Self::read), but only from a whole copy, so that reading never follows a chain.
    pub fn read_base(&self, id: ChunkId) -> Result<Bytes> {
        self.read_retrying(id, true)
    }

    fn read_retrying(&self, id: ChunkId, only_whole: bool) -> Result<Bytes> {
        let mut rebuilt = false;
        loop {
            let generation = self.generation();
            let mut failure = None;
            for place in self.places(id)?.iter().filter(|place| !(only_whole && place.is_delta())) {
                match self.read_copy(place) {
                    Err(error) if error.is_loss() => failure = Some(error),
                    other => return other,
                }
            }
            // A prune may have moved the chunk, or the index may have lost it.
            let vanished = failure.as_ref().is_some_and(|error| error.is(ErrorKind::NotFound));
            if self.generation() == generation && (vanished || self.may_relist()) {
                self.refresh()?;
                if self.generation() == generation {
                    let (count, last) = &mut *self.relists.lock();
                    (*count, *last) = (count.saturating_add(1), Instant::now());
                }
            }
            if self.generation() != generation {
                continue;
            }
            if failure.is_some() || std::mem::replace(&mut rebuilt, true) {
                let cause = failure
                    .map_or("a chunk is missing from the repository".to_owned(), |error| error.to_string());
                return Err(Error::damaged(cause).with_remedy(Remedy::CheckForHurt));
            }
            self.catalog.lock().rebuild()?;
        }
    }

    fn may_relist(&self) -> bool {
        let (count, last) = *self.relists.lock();
        count < EAGER_RELISTS || last.elapsed() > RELIST_EVERY
    }

    /// The content of one copy, with its bases from wherever they can be had.
    pub fn read_copy(&self, place: &Place) -> Result<Bytes> {
        let bases: Vec<_> = place.bases().iter().map(|&base| self.read_base(base)).collect::<Result<_>>()?;
        self.assemble(place, self.stored(place)?, &bases)
    }

    /// The content of a chunk, read in exactly this way.
    pub fn read_route(&self, route: &Route) -> Result<Bytes> {
        let bases: Vec<_> = route.bases.iter().map(|base| self.read_copy(base)).collect::<Result<_>>()?;
        self.assemble(&route.place, self.stored(&route.place)?, &bases)
    }

    /// Makes a chunk of a copy's stored bytes and its bases, and checks it.
    pub fn assemble(&self, place: &Place, stored: Bytes, bases: &[Bytes]) -> Result<Bytes> {
        let mut applied = Vec::new();
        let content = match place.is_delta() {
            true => delta::apply(&stored, bases, &mut applied).ok().map(|()| applied.into()),
            false => Some(stored),
        };
        content
            .filter(|content| self.repo.keys.chunk_id(content) == place.id())
            .ok_or_else(|| self.bad_copy(place, "a chunk does not match its id"))
    }

    fn bad_copy(&self, place: &Place, why: &str) -> Error {
        self.note_unsound(place);
        self.damaged(place.pack.id, Error::damaged(why))
    }

    fn damaged(&self, id: PackId, cause: Error) -> Error {
        let error = cause.context(format!("{} is damaged", id.file()));
        self.lost(id, error.clone());
        error
    }

    /// Stops relying on a pack that has vanished or is damaged, and says so once.
    pub(crate) fn lost(&self, id: PackId, error: Error) {
        if self.condemn(id) {
            self.repo.observer.warn(&error.with_remedy(Remedy::Repair));
        }
    }

    /// A copy's bytes as they are in its block, not yet checked.
    pub fn stored(&self, place: &Place) -> Result<Bytes> {
        self.cut_from(&self.block_of(place)?, place)
    }

    /// The decoded block that holds a copy.
    pub fn block_of(&self, place: &Place) -> Result<Bytes> {
        let is_small = place.is_delta() || place.pack.kind == Kind::Metadata;
        let cache = if is_small { &self.small_blocks } else { &self.data_blocks };
        let block = cache
            .get((place.pack.id, place.slot.block.offset), || self.load_block(&place.pack, place.slot.block));
        if block.as_ref().is_err_and(|error| error.is(ErrorKind::Damaged)) {
            self.note_unsound(place);
        }
        block
    }

    /// A copy's bytes, given its block.
    pub fn cut_from(&self, block: &Bytes, place: &Place) -> Result<Bytes> {
        let range = place.slot.start as usize..place.slot.start as usize + place.slot.item.stored as usize;
        if range.end > block.len() {
            return Err(self.bad_copy(place, "a block is shorter than the trailer says"));
        }
        Ok(block.slice(range))
    }

    fn load_block(&self, pack: &Pack, extent: Extent) -> Result<Bytes> {
        let (offset, length) = (u64::from(extent.offset), extent.length as usize);
        let decode = |record| block::decode(&self.repo.keys, Purpose::Block, record);
        if let Some(record) = self.read_cached(pack, extent)? {
            match decode(record) {
                Ok(block) => return Ok(block),
                Err(_) => self.repo.cache.iter().for_each(|cache| cache.remove_pack(pack.id)),
            }
        }
        let error = match self.repo.read_range(&pack.id.file(), offset, length).and_then(decode) {
            Err(error) if error.is(ErrorKind::Damaged) => error.context(format!("the block at {offset}")),
            other => return other,
        };
        let mended = self.mended(pack.id)?;
        match mended.as_ref().and_then(|file| file.get(offset as usize..offset as usize + length)) {
            Some(record) => decode(record.to_vec()).map_err(|error| self.damaged(pack.id, error)),
            None => Err(self.damaged(pack.id, error)),
        }
    }

    /// A block's record from the cache folder. A remote metadata pack is fetched whole on first use.
    fn read_cached(&self, pack: &Pack, extent: Extent) -> Result<Option<Vec<u8>>> {
        let Some(cache) = self.repo.file_cache().filter(|_| self.trusts_cache) else { return Ok(None) };
        let is_wanted = pack.kind == Kind::Metadata && !cache.holds(pack.id) && cache.could_hold(pack.size);
        // Only once, or a pack that the cache cannot keep would be fetched whole for each of its blocks.
        if is_wanted && self.fetched.lock().insert(pack.id) {
            cache.add_pack(pack.id, pack.kind, &self.repo.read_pack(pack.id)?);
        }
        Ok(cache.read_pack(pack.id, extent.offset.into(), extent.length as usize))
    }

    fn mended(&self, id: PackId) -> Result<Option<Bytes>> {
        let (last, all) = &mut *self.mended.lock();
        if last.as_ref().is_none_or(|(mended, _)| *mended != id) {
            let hopeless = self.found_damaged.lock().contains(&id);
            let mended = if hopeless { None } else { self.repo.read_mended(id)? };
            all.extend(mended.as_ref().map(|_| id));
            *last = mended.map(|file| (id, file.into()));
        }
        Ok(last.as_ref().map(|(_, file)| file.clone()))
    }

    /// Every copy in a pack, in the order in which they are stored.
    pub fn contents(&self, pack: &Arc<Pack>) -> Result<Vec<Place>> {
        let trailer = match self.repo.read_trailer(pack.id, pack.size) {
            Err(error) if error.is(ErrorKind::Damaged) => match self.mended(pack.id)? {
                Some(file) => Trailer::of_file(&self.repo.keys, &file)?,
                None => return Err(self.damaged(pack.id, error)),
            },
            other => other?,
        };
        Ok(trailer.into_slots().into_iter().map(|slot| Place { pack: pack.clone(), slot }).collect())
    }
}
