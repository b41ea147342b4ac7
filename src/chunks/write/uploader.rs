//! Writing full packs to the repository and the index, on threads of their own.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use crossbeam_channel::{SendError, Sender};
use parking_lot::Mutex;

use super::modes::RunMode;
use super::savings::Savings;
use crate::chunks::store::ChunkStore;
use crate::crypto::{ChunkId, PackId};
use crate::error::Result;
use crate::format::item::Item;
use crate::format::pack::{Kind, PackBuilder, Trailer};
use crate::parallel;
use crate::repo::RepoFiles;
use crate::sys::uncached::AlignedBytes;

const MAX_THREADS: usize = 16;

/// A thread's undertaking to store a chunk.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Claim {
    /// Whole or as a delta.
    Chunk(ChunkId),
    /// This is no use to a thread that needs the chunk as a part of another recipe.
    Recipe(ChunkId),
}

impl Claim {
    fn of(item: &Item) -> Self {
        if item.form.is_recipe() {
            Self::Recipe(item.id)
        } else {
            Self::Chunk(item.id)
        }
    }
}

/// Whether another thread has met a claim, and so has not stored the chunk itself.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reliance {
    Unseen,
    ReliedOn,
}

/// What the packer and the uploading threads have in common.
pub(super) struct Shared {
    pub store: Arc<ChunkStore>,
    pub mode: RunMode,
    /// Chunks that a thread has undertaken to store, and that the index does not have yet.
    pub pending: Mutex<HashMap<Claim, Reliance>>,
    /// The buffers of data packs that have been written, for the next ones.
    pub free_buffers: Mutex<Vec<AlignedBytes>>,
    /// Until the packer finishes, its `overhead` counts all that was written, data included.
    pub written: Mutex<Savings>,
    outcome: Mutex<Result<()>>,
}

pub(super) struct Uploader {
    pub shared: Arc<Shared>,
    /// Has no room, so that a full pack waits for a thread. None once the threads have been joined.
    queue: Option<Sender<PackBuilder>>,
    threads: Vec<JoinHandle<()>>,
}

impl Uploader {
    pub fn start(store: &Arc<ChunkStore>, mode: RunMode) -> Self {
        let shared = Arc::new(Shared {
            store: store.clone(),
            mode,
            pending: Mutex::default(),
            free_buffers: Mutex::default(),
            written: Mutex::default(),
            outcome: Mutex::new(Ok(())),
        });
        let (queue, waiting) = crossbeam_channel::bounded::<PackBuilder>(0);
        let spawn = |_| {
            let shared = shared.clone();
            let waiting = waiting.clone();
            let upload_all = move || {
                for pack in waiting {
                    shared.upload(pack);
                }
            };
            parallel::spawn(upload_all).ok()
        };
        // As many as the system will give.
        let wanted = threads_wanted(&store.repo);
        let threads = parallel::leaving_room(|| (0..wanted).map_while(spawn).collect());
        Self {
            shared,
            queue: Some(queue),
            threads,
        }
    }

    /// Waits until a thread takes the pack. A failure shows in [`check`](Self::check).
    pub fn send(&self, pack: PackBuilder) {
        let Some(queue) = &self.queue else { return };
        // Where the system gave no thread at all, nobody listens, and the pack comes back.
        if let Err(SendError(pack)) = queue.send(pack) {
            self.shared.upload(pack);
        }
    }

    /// Fails if any pack has.
    pub fn check(&self) -> Result<()> {
        self.shared.outcome.lock().clone()
    }

    /// Waits for the packs that are being written.
    pub fn join(&mut self) {
        self.queue = None;
        for thread in self.threads.drain(..) {
            if let Err(panic) = thread.join()
                && !std::thread::panicking()
            {
                std::panic::resume_unwind(panic);
            }
        }
    }
}

impl Drop for Uploader {
    fn drop(&mut self) {
        self.join();
    }
}

/// Each holds a pack in memory. One connection is slower than a disk, so it keeps up with fewer
/// cores.
fn threads_wanted(repo: &RepoFiles) -> usize {
    let cores_each = if repo.is_remote() { 2 } else { 4 };
    (repo.threads / cores_each).clamp(2, MAX_THREADS)
}

impl Shared {
    /// Writes a pack, unless another has failed. The failure is kept for the encoders to find.
    fn upload(&self, pack: PackBuilder) {
        let has_failed = self.outcome.lock().is_err();
        if has_failed {
            return;
        }
        if let Err(error) = self.try_upload(pack) {
            *self.outcome.lock() = Err(error);
        }
    }

    fn try_upload(&self, pack: PackBuilder) -> Result<()> {
        let repo = &self.store.repo;
        let (file, trailer) = pack.finish(&repo.keys)?;
        let kind = trailer.kind;
        let bytes_taken = match self.mode {
            RunMode::Real => self.publish(&file, trailer)?,
            RunMode::Dry => file.len() as u64 * (100 + u64::from(repo.config.parity)) / 100,
        };
        self.written.lock().overhead += bytes_taken;
        if kind == Kind::Data {
            self.free_buffers.lock().push(file);
        }
        Ok(())
    }

    /// Writes a pack and lets its chunks be found. Says how many bytes that took, with parity.
    fn publish(&self, file: &[u8], trailer: Trailer) -> Result<u64> {
        let repo = &self.store.repo;
        let id = PackId::of(file);
        let bytes_taken = repo.write_pack(id, file)?;
        // Later snapshots read listings and bases back, which is slow from afar and may be charged
        // for.
        if let Some(cache) = repo.file_cache() {
            cache.add_pack(id, trailer.kind, file);
        }
        // Into the index before out of `pending`, so that each chunk is always in one of them.
        let claims: Vec<_> = trailer.items().map(Claim::of).collect();
        self.store
            .catalog
            .lock()
            .add(id, file.len() as u64, trailer)?;
        let mut pending = self.pending.lock();
        for claim in &claims {
            pending.remove(claim);
        }
        Ok(bytes_taken)
    }
}
