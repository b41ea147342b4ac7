//! Gathers sealed blocks from many threads into packs, and writes the packs while the next ones fill.

use std::collections::HashSet;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{SendError, Sender};
use parking_lot::Mutex;

use super::encoder::ChunkEncoder;
use crate::chunks::store::ChunkStore;
use crate::crypto::{ChunkId, PackId};
use crate::error::Result;
use crate::format::pack::{Item, Kind, PackBuilder};
use crate::parallel;
use crate::sys::uncached::AlignedBytes;

/// Blocks aim at this size. Larger ones compress better, and cost more to read one chunk from.
const BLOCK_SIZE: usize = 2 << 20;
/// A pack is closed at this many chunks too, which bounds the memory that tiny chunks take.
const PACK_ITEMS: usize = 24_000;
const MAX_UPLOADERS: usize = 16;

/// When to store a chunk as its difference from others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeltaMode {
    /// Where it pays. On storage that may charge for reads, only against bases in the cache.
    #[default]
    Auto,
    /// Wherever it saves space, whatever reading the bases costs.
    Always,
    /// Never.
    Never,
}

/// How the size of some files shrinks, step by step, to the space that they take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Savings {
    /// The files' sizes.
    pub bytes: u64,
    /// Without holes, and without chunks that were there already.
    pub after_deduplication: u64,
    /// With similar chunks as deltas.
    pub after_deltas: u64,
    /// Compressed.
    pub after_compression: u64,
    /// What comes on top: listings, chunk lists, trailers, snapshot records and parity.
    pub overhead: u64,
}

impl Savings {
    /// The space taken, overhead included.
    pub fn stored(&self) -> u64 {
        self.after_compression + self.overhead
    }
}

impl std::ops::AddAssign for Savings {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.after_deduplication += more.after_deduplication;
        self.after_deltas += more.after_deltas;
        self.after_compression += more.after_compression;
        self.overhead += more.overhead;
    }
}

struct Shared {
    store: Arc<ChunkStore>,
    dry_run: bool,
    /// Chunks that a thread has undertaken to store, and that the index does not have yet.
    pending: Mutex<HashSet<ChunkId>>,
    buffers: Mutex<Vec<AlignedBytes>>,
    written: Mutex<Savings>,
    outcome: Mutex<Result<()>>,
}

pub(crate) struct Packer {
    shared: Arc<Shared>,
    pub(crate) deltas: DeltaMode,
    open: [Mutex<Option<PackBuilder>>; 2],
    full: Option<Sender<PackBuilder>>,
    uploaders: Vec<JoinHandle<()>>,
}

impl Packer {
    /// In a dry run everything is done but the writing.
    pub fn new(store: &Arc<ChunkStore>, deltas: DeltaMode, dry_run: bool) -> Self {
        let shared = Arc::new(Shared {
            store: store.clone(),
            dry_run,
            pending: Mutex::default(),
            buffers: Mutex::default(),
            written: Mutex::default(),
            outcome: Mutex::new(Ok(())),
        });
        let (full, waiting) = crossbeam_channel::bounded::<PackBuilder>(0);
        let upload = |_| {
            let (shared, waiting) = (shared.clone(), waiting.clone());
            parallel::spawn(move || waiting.iter().for_each(|pack| shared.upload(pack))).ok()
        };
        let repo = &store.repo;
        // Each holds a pack. One connection is slower than a disk, so it keeps up with fewer cores.
        let cores_each = if repo.is_remote() { 2 } else { 4 };
        let wanted = (repo.threads / cores_each).clamp(2, MAX_UPLOADERS);
        let uploaders = parallel::leaving_room(|| (0..wanted).map_while(upload).collect());
        Self { shared, deltas, open: Default::default(), full: Some(full), uploaders }
    }

    pub fn store(&self) -> &Arc<ChunkStore> {
        &self.shared.store
    }

    /// A way in for one thread.
    pub fn encoder(&self) -> Result<ChunkEncoder<'_>> {
        ChunkEncoder::new(self)
    }

    /// How many bytes of chunks make a good block.
    pub fn block_size(&self) -> usize {
        BLOCK_SIZE.min(self.store().repo.config.pack_size / 4)
    }

    fn pack_size(&self, kind: Kind) -> usize {
        let size = self.store().repo.config.pack_size;
        if kind == Kind::Data { size } else { size / 4 }
    }

    /// Undertakes to store a chunk, unless another thread has. The caller then asks the index.
    pub(crate) fn claim(&self, id: ChunkId) -> bool {
        self.shared.pending.lock().insert(id)
    }

    pub(crate) fn release(&self, id: ChunkId) {
        self.shared.pending.lock().remove(&id);
    }

    pub(crate) fn append(&self, kind: Kind, record: &[u8], items: Vec<Item>) -> Result<()> {
        self.shared.outcome.lock().clone()?;
        if kind == Kind::Data {
            let savings = &mut self.shared.written.lock();
            savings.after_deduplication += items.iter().map(|item| u64::from(item.size())).sum::<u64>();
            savings.after_deltas += items.iter().map(|item| u64::from(item.stored)).sum::<u64>();
            savings.after_compression += record.len() as u64;
        }
        // The lock is held while a full pack waits for an uploader, which bounds the packs in memory.
        let mut open = self.open[kind as usize].lock();
        let pack = open.get_or_insert_with(|| {
            let reused = if kind == Kind::Data { self.shared.buffers.lock().pop() } else { None };
            let room = self.pack_size(kind) + 2 * self.block_size();
            PackBuilder::new(kind, reused.unwrap_or_else(|| AlignedBytes::with_capacity(room)))
        });
        pack.push(record, items);
        if pack.len() + record.len() / 2 >= self.pack_size(kind) || pack.count() >= PACK_ITEMS {
            self.send(open.take());
        }
        Ok(())
    }

    fn send(&self, pack: Option<PackBuilder>) {
        let Some((full, pack)) = self.full.as_ref().zip(pack) else { return };
        // Where the system gave no thread for an uploader, nobody listens, and the pack comes back.
        if let Err(SendError(pack)) = full.send(pack) {
            self.shared.upload(pack);
        }
    }

    fn join(&mut self) {
        self.full = None;
        for uploader in self.uploaders.drain(..) {
            if let (Err(panic), false) = (uploader.join(), std::thread::panicking()) {
                std::panic::resume_unwind(panic);
            }
        }
    }

    /// Writes what is left, once every encoder has finished, and makes all packs durable. The `bytes` of the result
    /// are for the caller to fill in.
    pub fn finish(mut self) -> Result<Savings> {
        self.open.iter().for_each(|open| self.send(open.lock().take()));
        self.join();
        self.shared.outcome.lock().clone()?;
        let mut written = std::mem::take(&mut *self.shared.written.lock());
        written.overhead -= written.after_compression;
        if !self.shared.dry_run {
            assert!(self.shared.pending.lock().is_empty(), "a encoder was dropped without being finished");
            // Also when nothing was written: packs that a killed run left, and this one relies on, need it too.
            self.store().repo.sync_packs()?;
        }
        Ok(written)
    }
}

impl Drop for Packer {
    fn drop(&mut self) {
        self.join();
    }
}

impl Shared {
    /// Publishes a pack, unless another has failed. The failure is kept for the lanes to find.
    fn upload(&self, pack: PackBuilder) {
        let has_failed = self.outcome.lock().is_err();
        if !has_failed && let Err(error) = self.publish(pack) {
            *self.outcome.lock() = Err(error);
        }
    }

    fn publish(&self, pack: PackBuilder) -> Result<()> {
        let repo = &self.store.repo;
        let (file, trailer) = pack.finish(&repo.keys)?;
        let kind = trailer.kind;
        if self.dry_run {
            self.written.lock().overhead += file.len() as u64 * (100 + u64::from(repo.config.parity)) / 100;
        } else {
            let id = PackId::of(&file);
            let taken = repo.write_pack(id, &file)?;
            // Later snapshots read listings and bases back, which is slow from afar and may be charged for.
            if let Some(cache) = repo.file_cache() {
                cache.add_pack(id, kind, &file);
            }
            let ids: Vec<_> = trailer.ids().collect();
            // Into the index before out of `pending`, so that each chunk is always in one of them.
            self.store.catalog.lock().add(id, file.len() as u64, trailer)?;
            let mut pending = self.pending.lock();
            for id in &ids {
                pending.remove(id);
            }
            self.written.lock().overhead += taken;
        }
        if kind == Kind::Data {
            self.buffers.lock().push(file);
        }
        Ok(())
    }
}
