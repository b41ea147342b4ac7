//! Reading the chunks that a new delta may copy from.

use std::collections::HashSet;

use bytes::Bytes;

use super::downloads::Account;
use super::levels::{self, Footing};
use super::modes::DeltaMode;
use super::packer::Packer;
use crate::chunks::place::{Place, Route};
use crate::chunks::store::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::{Result, unless_lost};
use crate::format::chain::{Chain, MAX_BASES};
use crate::format::extension::Extension;
use crate::format::pack::Kind;
use crate::storage::Distance;

/// A chunk that a delta may copy from.
#[derive(Clone)]
pub(crate) struct Base {
    pub id: ChunkId,
    pub content: Bytes,
    /// That of the copy which the delta relies on.
    pub chain: Chain,
    /// The least level that a delta against it has.
    pub level: u8,
}

/// What is known beforehand of a chunk's bases, from the way another repository stores it.
#[derive(Clone, Default)]
pub(crate) struct Known {
    /// Older versions of the chunk, with their contents, which thus need not be read.
    pub versions: Vec<(ChunkId, Bytes)>,
    /// The level that its delta has there.
    pub level: u8,
}

pub(super) struct BaseReader<'a> {
    store: &'a ChunkStore,
    mode: DeltaMode,
    account: &'a Account,
    allows_chains: bool,
    /// How far the last base that was looked at compresses. The new chunk probably does so too.
    compression: f64,
    /// Whether a base of the current chunk was left unread for its price.
    has_forgone: bool,
}

impl<'a> BaseReader<'a> {
    pub fn new(packer: &'a Packer) -> Self {
        Self {
            store: packer.store(),
            mode: packer.deltas,
            account: &packer.downloads,
            allows_chains: packer.store().repo.allows(Extension::Chains),
            compression: 1.0,
            has_forgone: false,
        }
    }

    /// Adds to `bases` what the next version of the chunk `previous` should be a delta against, as
    /// far as that may be relied on, is cheap to read, and can be read.
    pub fn add_for(
        &mut self,
        previous: &Route,
        known: &Known,
        bases: &mut Vec<Base>,
    ) -> Result<()> {
        let footings = if self.allows_chains {
            levels::footings(previous, known.level)
        } else {
            levels::whole_footings(previous)
        };
        for Footing { route, level } in footings {
            let id = route.place.id();
            let is_there = bases.iter().any(|base| base.id == id);
            if bases.len() >= MAX_BASES || is_there || !route.is_reliable() {
                continue;
            }
            let root = &route.root().slot;
            self.compression = f64::from(root.share) / f64::from(root.item.stored);
            let content = match known.versions.iter().find(|(known, _)| *known == id) {
                Some((_, content)) => Some(content.clone()),
                None => self.read(route)?,
            };
            bases.extend(content.map(|content| Base {
                id,
                content,
                chain: route.place.chain(),
                level,
            }));
        }
        Ok(())
    }

    fn read(&mut self, route: &Route) -> Result<Option<Bytes>> {
        let store = self.store;
        // There is little metadata, and the cache keeps all of it.
        let is_download = store.repo.is_remote() && route.place.pack.kind == Kind::Data;
        if is_download && !self.may_download(route) {
            self.has_forgone = true;
            return Ok(None);
        }
        let downloaded = |bytes| self.account.note_download(bytes);
        let fetch = |place: &Place| {
            let stored = if is_download {
                store.loader.stored_as_base(place, &downloaded)
            } else {
                store.stored(place)
            };
            stored.inspect_err(|error| {
                if error.is_loss() {
                    store.damage.note_lost(place.pack.id, error.clone());
                }
            })
        };
        unless_lost(store.read_route_with(route, &fetch))
    }

    fn may_download(&self, route: &Route) -> bool {
        let is_metered = self.store.repo.storage.distance() == Distance::Metered;
        if !is_metered || self.mode == DeltaMode::Always {
            return true;
        }
        let mut places = route.places();
        places.retain(|place| !self.store.loader.is_at_hand(place));
        let blocks: HashSet<_> = places
            .iter()
            .map(|place| (place.pack.id, place.slot.block))
            .collect();
        let price = blocks.iter().map(|(_, block)| u64::from(block.length));
        blocks.is_empty() || self.account.can_afford(price.sum())
    }

    /// Takes note that the current chunk becomes a delta of this many bytes.
    pub fn note_delta(&mut self, kind: Kind, chunk: &[u8], delta: usize) {
        self.has_forgone = false;
        if kind == Kind::Data && self.store.repo.is_remote() {
            let saved = chunk.len().saturating_sub(delta);
            self.account.note_saved(self.compressed(saved));
        }
    }

    /// Takes note that the current chunk stays whole.
    pub fn note_whole(&mut self, chunk: &[u8]) {
        if std::mem::take(&mut self.has_forgone) {
            self.account.note_forgone(self.compressed(chunk.len()));
        }
    }

    fn compressed(&self, bytes: usize) -> u64 {
        (bytes as f64 * self.compression) as u64
    }
}
