//! Reading the trailers of packs that the index does not know, and remembering the damaged ones.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::trust::Trust;
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::pack::Trailer;
use crate::remedy::Remedy;
use crate::repo::{PackFile, RepoFiles};

/// A pack that cannot be read in full.
#[derive(Clone)]
pub(crate) struct DamagedPack {
    pub file: PackFile,
    pub error: Error,
    /// Parity gave its trailer back, so its chunks are known.
    pub is_indexed: bool,
}

pub(super) struct TrailerReader {
    repo: Arc<RepoFiles>,
    trust: Trust,
    damaged: Mutex<HashMap<PackId, DamagedPack>>,
    /// The packs without a trailer that the observer has heard of.
    reported: Mutex<HashSet<PackId>>,
}

impl TrailerReader {
    pub fn new(repo: &Arc<RepoFiles>, trust: Trust) -> Self {
        Self {
            repo: repo.clone(),
            trust,
            damaged: Mutex::default(),
            reported: Mutex::default(),
        }
    }

    /// A pack's trailer, unless it is lost or the pack is gone.
    pub fn read(&self, file: PackFile) -> Result<Option<Trailer>> {
        let trailer = match self.repo.read_trailer(file.id, file.size) {
            Err(cause) if cause.is(ErrorKind::Damaged) => self.mend(file, cause),
            other => other.map(Some),
        };
        match trailer {
            // A prune deleted it after the listing.
            Err(error) if error.is(ErrorKind::NotFound) => Ok(None),
            other => other,
        }
    }

    /// Takes note of a damaged trailer, and gives it back if parity can.
    fn mend(&self, file: PackFile, cause: Error) -> Result<Option<Trailer>> {
        let mended = self.repo.read_mended(file.id)?;
        let trailer = mended.and_then(|pack| Trailer::of_file(&self.repo.keys, &pack).ok());
        let error = cause.context(format!("{} is damaged", file.id.file()));
        if trailer.is_none() {
            self.warn_once(file.id, &error);
        }
        let damaged = DamagedPack {
            file,
            error,
            is_indexed: trailer.is_some(),
        };
        self.damaged.lock().insert(file.id, damaged);
        Ok(trailer)
    }

    fn warn_once(&self, id: PackId, error: &Error) {
        // Whoever trusts only the repository is looking for damage, and reports it in its own way.
        if self.trust == Trust::RepositoryOnly {
            return;
        }
        let is_news = self.reported.lock().insert(id);
        if is_news {
            self.repo
                .observer
                .warn(&error.clone().with_remedy(Remedy::Repair));
        }
    }

    pub fn damaged(&self) -> Vec<DamagedPack> {
        self.damaged.lock().values().cloned().collect()
    }

    /// Forgets the damage of all other packs, which are gone or are about to be read again.
    pub fn keep_damage_of(&mut self, indexed: &HashSet<PackId>) {
        self.damaged.get_mut().retain(|id, _| indexed.contains(id));
    }
}
