//! The memory of what reading has found damaged beyond parity's help.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::chunks::catalog::packs::PackCatalog;
use crate::chunks::place::{CopyKey, Place};
use crate::crypto::PackId;
use crate::error::{Error, Result};
use crate::format::paths;
use crate::remedy::Remedy;
use crate::repo::RepoFiles;
use crate::storage::Reach;

pub(in crate::chunks) struct KnownDamage {
    repo: Arc<RepoFiles>,
    catalog: Arc<Mutex<PackCatalog>>,
    condemned: Mutex<HashSet<PackId>>,
    /// The copies that were found unreadable.
    unsound: Mutex<HashSet<CopyKey>>,
}

impl KnownDamage {
    pub fn new(repo: &Arc<RepoFiles>, catalog: &Arc<Mutex<PackCatalog>>) -> Self {
        Self {
            repo: repo.clone(),
            catalog: catalog.clone(),
            condemned: Mutex::default(),
            unsound: Mutex::default(),
        }
    }

    /// Grows whenever more damage is found.
    pub fn count(&self) -> usize {
        let packs = self.condemned.lock().len();
        let copies = self.unsound.lock().len();
        packs + copies
    }

    /// The packs that have been found damaged.
    pub fn condemned(&self) -> Vec<PackId> {
        self.condemned.lock().iter().copied().collect()
    }

    pub fn is_condemned(&self, id: PackId) -> bool {
        self.condemned.lock().contains(&id)
    }

    /// Retires a damaged pack, so that the next snapshot stores its data again. Says whether the
    /// damage is news.
    pub fn condemn(&self, id: PackId) -> bool {
        let is_news = self.condemned.lock().insert(id);
        if is_news {
            // Where this cannot be written, no snapshot can be either.
            let _ = self.retire(id);
        }
        is_news
    }

    fn retire(&self, id: PackId) -> Result<()> {
        let is_news = self.catalog.lock().note_retired(id);
        // Written again, the retirement would be young again, and the pack might never get old
        // enough to delete.
        if is_news {
            self.repo.retire(id)?;
        }
        self.repo.storage.sync(paths::RETIRED, Reach::Folder)
    }

    /// Stops relying on a pack that has vanished or is damaged, and says so once.
    pub fn note_lost(&self, id: PackId, error: Error) {
        if self.condemn(id) {
            self.repo.observer.warn(&error.with_remedy(Remedy::Repair));
        }
    }

    /// Condemns a pack, and gives the error for whoever was reading it.
    pub fn damaged_pack(&self, id: PackId, cause: Error) -> Error {
        let error = cause.context(format!("{} is damaged", id.file()));
        self.note_lost(id, error.clone());
        error
    }

    /// Like [`damaged_pack`](Self::damaged_pack), when it is known which copy is damaged.
    pub fn damaged_copy(&self, place: &Place, why: &str) -> Error {
        self.note_unsound(place);
        self.damaged_pack(place.pack.id, Error::damaged(why))
    }

    /// Takes note that a copy in a condemned pack cannot be read, so that no route leads through
    /// it.
    pub fn note_unsound(&self, place: &Place) {
        self.unsound.lock().insert(place.key());
    }

    /// Whether a copy is not known to fail.
    pub fn is_sound(&self, place: &Place) -> bool {
        // A condemned pack is retired, so most copies need no lock.
        if !place.pack.is_retired() {
            return true;
        }
        !self.unsound.lock().contains(&place.key())
    }
}
