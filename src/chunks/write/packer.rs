//! Gathers sealed blocks from many threads into packs, which are written while the next ones fill.

use std::sync::Arc;

use parking_lot::Mutex;

use super::downloads::Account;
use super::modes::{DeltaMode, RunMode};
use super::savings::{Counted, Savings};
use super::uploader::{Claim, Reliance, Shared, Uploader};
use crate::chunks::store::ChunkStore;
use crate::error::Result;
use crate::format::item::Item;
use crate::format::pack::{Kind, PackBuilder};
use crate::sys::uncached::AlignedBytes;

/// Blocks aim at this size. Larger ones compress better, and cost more to read one chunk from.
const BLOCK_SIZE: usize = 2 << 20;
/// A pack is closed at this many chunks too, which bounds the memory that tiny chunks take. A
/// recipe counts once more for every four of its parts, whose ids fill the trailer.
const PACK_ITEMS: usize = 24_000;

pub(crate) struct Packer {
    pub(crate) deltas: DeltaMode,
    pub(super) downloads: Account,
    /// For each kind, the pack that is being filled.
    open: [Mutex<Option<PackBuilder>>; 2],
    uploader: Uploader,
}

impl Packer {
    pub fn new(store: &Arc<ChunkStore>, deltas: DeltaMode, mode: RunMode) -> Self {
        Self {
            deltas,
            downloads: Account::default(),
            open: Default::default(),
            uploader: Uploader::start(store, mode),
        }
    }

    fn shared(&self) -> &Shared {
        &self.uploader.shared
    }

    pub fn store(&self) -> &Arc<ChunkStore> {
        &self.shared().store
    }

    /// How many bytes of chunks make a good block. Even a small pack holds several.
    pub fn block_size(&self) -> usize {
        BLOCK_SIZE.min(self.store().repo.config.pack_size / 4)
    }

    fn pack_size(&self, kind: Kind) -> usize {
        let size = self.store().repo.config.pack_size;
        match kind {
            Kind::Data => size,
            // A remote one is fetched entire for the sake of one listing.
            Kind::Metadata => size / 4,
        }
    }

    /// Undertakes to store a chunk, unless another thread has. The caller then asks the index.
    pub(super) fn claim(&self, claim: Claim) -> bool {
        let mut pending = self.shared().pending.lock();
        let reliance = pending
            .entry(claim)
            .and_modify(|reliance| *reliance = Reliance::ReliedOn)
            .or_insert(Reliance::Unseen);
        *reliance == Reliance::Unseen
    }

    /// Takes back a [`claim`](Self::claim) on a chunk that need not be stored after all.
    pub(super) fn release(&self, claim: Claim) {
        self.shared().pending.lock().remove(&claim);
    }

    /// Takes back a [`claim`](Self::claim) unless another thread has met it, and says whether it did.
    pub(super) fn withdraw(&self, claim: Claim) -> bool {
        let mut pending = self.shared().pending.lock();
        let is_unseen = pending.get(&claim) == Some(&Reliance::Unseen);
        is_unseen && pending.remove(&claim).is_some()
    }

    /// Adds a sealed block to the open pack, and sends that off if it is full.
    pub(super) fn append(
        &self,
        kind: Kind,
        counted: Counted,
        record: &[u8],
        items: Vec<Item>,
    ) -> Result<()> {
        self.uploader.check()?;
        if kind == Kind::Data {
            self.count_savings(counted, record, &items);
        }
        // The lock is held while a full pack waits for a thread, which bounds the packs in memory.
        let mut open = self.open[kind as usize].lock();
        let pack = open.get_or_insert_with(|| self.new_pack(kind));
        pack.push(record, items);
        // Full once another such block would take it further past its size than it is short now.
        let is_full = pack.len() + record.len() / 2 >= self.pack_size(kind);
        if is_full || pack.count() >= PACK_ITEMS {
            self.close(&mut open);
        }
        Ok(())
    }

    fn count_savings(&self, counted: Counted, record: &[u8], items: &[Item]) {
        let mut savings = self.shared().written.lock();
        for item in items {
            if counted == Counted::AsContent || item.form.is_recipe() {
                savings.count_chunk(item);
            }
        }
        let stored = items.iter().map(|item| u64::from(item.stored)).sum();
        savings.count_stored(counted, stored, record.len() as u64);
    }

    fn new_pack(&self, kind: Kind) -> PackBuilder {
        let reused = match kind {
            Kind::Data => self.shared().free_buffers.lock().pop(),
            Kind::Metadata => None,
        };
        // With room for the block that runs over, and for the trailer.
        let room = self.pack_size(kind) + 2 * self.block_size();
        PackBuilder::new(
            kind,
            reused.unwrap_or_else(|| AlignedBytes::with_capacity(room)),
        )
    }

    fn close(&self, open: &mut Option<PackBuilder>) {
        if let Some(pack) = open.take() {
            self.uploader.send(pack);
        }
    }

    /// Writes what is left, once every encoder has finished, and makes all packs durable. The
    /// `bytes` of the result are for the caller to fill in.
    pub fn finish(mut self) -> Result<Savings> {
        for open in &self.open {
            self.close(&mut open.lock());
        }
        self.uploader.join();
        self.uploader.check()?;

        let shared = self.shared();
        if shared.mode == RunMode::Real {
            assert!(
                shared.pending.lock().is_empty(),
                "an encoder was dropped without being finished"
            );
            // Also when nothing was written: this run may rely on packs that a killed one left.
            shared.store.repo.sync_packs()?;
        }
        let mut written = *shared.written.lock();
        written.overhead -= written.after_compression;
        written.downloads = self.downloads.total();
        Ok(written)
    }
}
