//! The handle on a repository's chunks. It only passes calls on to the part whose job they are.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::catalog::packs::PackCatalog;
use super::catalog::trailers::DamagedPack;
use super::catalog::trust::Trust;
use super::place::{Pack, Place, Route};
use super::read::damage::KnownDamage;
use super::read::finder::Finder;
use super::read::follower::Fetch;
use super::read::loader::BlockLoader;
use super::read::reader::ChunkReader;
use crate::crypto::{ChunkId, PackId};
use crate::error::Result;
use crate::format::chain::Chain;
use crate::repo::RepoFiles;

/// Changes whenever the best way to read some chunk may have, other than by this process's writing.
///
/// Work that needs one view of the store takes a stamp before it starts, and compares it
/// afterwards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp {
    catalog_generation: u64,
    damage_found: usize,
}

/// The chunks of a repository.
pub(crate) struct ChunkStore {
    pub repo: Arc<RepoFiles>,
    pub(super) catalog: Arc<Mutex<PackCatalog>>,
    pub(super) damage: Arc<KnownDamage>,
    pub(super) finder: Arc<Finder>,
    pub(super) loader: Arc<BlockLoader>,
    reader: ChunkReader,
}

impl ChunkStore {
    /// The store as the lasting index knows it, brought up to date.
    pub fn open(repo: &Arc<RepoFiles>) -> Result<Arc<Self>> {
        Self::new(repo, Trust::Cache)
    }

    /// The store as the repository alone says it is, for deciding what is sound and what may be
    /// deleted.
    pub fn open_afresh(repo: &Arc<RepoFiles>) -> Result<Arc<Self>> {
        Self::new(repo, Trust::RepositoryOnly)
    }

    fn new(repo: &Arc<RepoFiles>, trust: Trust) -> Result<Arc<Self>> {
        let mut catalog = PackCatalog::new(repo, trust)?;
        catalog.refresh()?;
        let catalog = Arc::new(Mutex::new(catalog));
        let damage = Arc::new(KnownDamage::new(repo, &catalog));
        let finder = Arc::new(Finder::new(&catalog, &damage));
        let loader = Arc::new(BlockLoader::new(repo, trust, &damage));
        let reader = ChunkReader::new(repo, &catalog, &finder, &loader, &damage);
        Ok(Arc::new(Self {
            repo: repo.clone(),
            catalog,
            damage,
            finder,
            loader,
            reader,
        }))
    }

    pub fn stamp(&self) -> Stamp {
        let catalog_generation = self.catalog.lock().generation();
        Stamp {
            catalog_generation,
            damage_found: self.damage.count(),
        }
    }
}

/// Which packs there are: see [`PackCatalog`].
impl ChunkStore {
    pub fn refresh(&self) -> Result<()> {
        self.catalog.lock().refresh()
    }

    pub fn reread(&self, ids: &[PackId]) -> Result<()> {
        self.catalog.lock().reread(ids)
    }

    pub fn begin_another_run(&self) -> Result<()> {
        self.catalog.lock().begin_another_run()
    }

    pub fn pack(&self, id: PackId) -> Option<Arc<Pack>> {
        self.catalog.lock().pack(id).cloned()
    }

    pub fn packs(&self) -> Vec<Arc<Pack>> {
        self.catalog.lock().packs()
    }

    pub fn pack_sizes(&self) -> Vec<u64> {
        self.catalog.lock().pack_sizes()
    }

    pub fn packs_written(&self) -> usize {
        self.catalog.lock().packs_written()
    }

    pub fn damaged_trailers(&self) -> Vec<DamagedPack> {
        self.catalog.lock().damaged_trailers()
    }
}

/// Where a chunk is: see [`Finder`].
impl ChunkStore {
    pub fn places(&self, id: ChunkId) -> Result<Vec<Place>> {
        self.finder.places(id)
    }

    pub fn starting_with(&self, prefix: [u8; 8]) -> Result<Vec<Place>> {
        self.finder.starting_with(prefix)
    }

    pub fn choose(&self, places: &[Place], limit: Chain) -> Result<Option<Route>> {
        self.finder.choose(places, limit)
    }

    pub fn route(&self, id: ChunkId) -> Result<Option<Route>> {
        self.finder.route(id, Chain::UNBOUNDED)
    }

    pub fn route_within(&self, id: ChunkId, limit: Chain) -> Result<Option<Route>> {
        self.finder.route(id, limit)
    }

    pub fn route_through(&self, place: &Place) -> Result<Option<Route>> {
        self.finder.route_through(place)
    }

    /// Whether a new snapshot may refer to the chunk without storing it.
    pub fn has(&self, id: ChunkId) -> Result<bool> {
        self.has_within(id, Chain::UNBOUNDED)
    }

    pub fn has_within(&self, id: ChunkId, limit: Chain) -> Result<bool> {
        let route = self.finder.route(id, limit)?;
        Ok(route.is_some_and(|route| route.is_reliable()))
    }
}

/// What a chunk holds, checked against its id: see [`ChunkReader`].
impl ChunkStore {
    pub fn read(&self, id: ChunkId) -> Result<Bytes> {
        self.reader.read(id, Chain::UNBOUNDED)
    }

    pub fn read_sources(&self, place: &Place) -> Result<Vec<Bytes>> {
        self.reader.read_sources(place)
    }

    pub fn read_copy(&self, place: &Place) -> Result<Bytes> {
        self.reader.read_copy(place)
    }

    pub fn read_route(&self, route: &Route) -> Result<Bytes> {
        self.reader.read_route(route, &|place| self.stored(place))
    }

    pub fn read_route_with(&self, route: &Route, fetch: Fetch) -> Result<Bytes> {
        self.reader.read_route(route, fetch)
    }

    pub fn assemble(&self, place: &Place, stored: Bytes, sources: &[Bytes]) -> Result<Bytes> {
        self.reader.assemble(place, stored, sources)
    }
}

/// What a pack holds, not yet checked: see [`BlockLoader`].
impl ChunkStore {
    pub fn stored(&self, place: &Place) -> Result<Bytes> {
        self.loader.stored(place)
    }

    pub fn block_of(&self, place: &Place) -> Result<Bytes> {
        self.loader.block_of(place)
    }

    pub fn cut_from(&self, block: &Bytes, place: &Place) -> Result<Bytes> {
        self.loader.cut_from(block, place)
    }

    pub fn contents(&self, pack: &Arc<Pack>) -> Result<Vec<Place>> {
        self.loader.contents(pack)
    }

    pub fn mended_packs(&self) -> Vec<PackId> {
        self.loader.mended_packs()
    }
}

/// What reading has found damaged: see [`KnownDamage`].
impl ChunkStore {
    pub fn damage_found(&self) -> usize {
        self.damage.count()
    }

    pub fn condemned(&self) -> Vec<PackId> {
        self.damage.condemned()
    }

    pub fn condemn(&self, id: PackId) -> bool {
        self.damage.condemn(id)
    }

    pub fn is_sound(&self, place: &Place) -> bool {
        self.damage.is_sound(place)
    }

    pub fn note_unsound(&self, place: &Place) {
        self.damage.note_unsound(place);
    }
}
