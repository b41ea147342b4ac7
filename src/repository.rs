//! The way into the library: an open repository. Each operation adds its methods in a module of its
//! own.

use std::fmt;
use std::sync::Arc;

use crate::chunker::Chunker;
use crate::chunks::ChunkStore;
use crate::error::Result;
use crate::remedy::Remedy;
use crate::repo::{InitOptions, OpenOptions, RepoFiles};
use crate::storage::Storage;
use crate::tree::records::Records;
use crate::tree::{Browser, Snapshot, SnapshotId};

/// An open repository. Clones are cheap, and any number of threads and processes may use one at
/// once.
#[derive(Clone)]
pub struct Repository {
    pub(crate) repo: Arc<RepoFiles>,
}

impl fmt::Debug for Repository {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Repository")
            .field("location", &self.location())
            .finish_non_exhaustive()
    }
}

/// The snapshots of a repository.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SnapshotList {
    /// Oldest first.
    pub snapshots: Vec<Snapshot>,
    /// Those whose files are damaged. They can only be repaired or pruned.
    pub unreadable: Vec<SnapshotId>,
}

impl Repository {
    /// Creates a repository where there is none. It is encrypted if `options` has a password.
    pub fn init(
        storage: Arc<dyn Storage>,
        settings: &InitOptions,
        options: &OpenOptions,
    ) -> Result<Self> {
        Ok(Self {
            repo: Arc::new(RepoFiles::create(tied(storage), settings, options)?),
        })
    }

    /// Opens a repository, and creates nothing in it. If it is encrypted and there is no password,
    /// this fails at once with [`ErrorKind::WrongPassword`](crate::ErrorKind::WrongPassword), so
    /// that the caller can ask for one.
    ///
    /// A local repository's folder stays open, which keeps its disk busy, until the last clone is
    /// dropped. If the disk goes away all the same, calls fail with
    /// [`ErrorKind::NoRepository`](crate::ErrorKind::NoRepository).
    pub fn open(storage: Arc<dyn Storage>, options: &OpenOptions) -> Result<Self> {
        Ok(Self {
            repo: Arc::new(RepoFiles::open(tied(storage), options)?),
        })
    }

    /// Its random id, which copies of its files share.
    pub fn id(&self) -> String {
        hex::encode(self.repo.config.id)
    }

    /// Where it is, without credentials.
    pub fn location(&self) -> String {
        self.repo.storage.location()
    }

    /// Whether it is encrypted.
    pub fn is_encrypted(&self) -> bool {
        self.repo.config.encrypted
    }

    /// The settings that it was created with. After an upgrade it is no longer `compatible`.
    pub fn settings(&self) -> Result<InitOptions> {
        let config = &self.repo.config;
        let chunker: Chunker = config.chunker()?;
        Ok(InitOptions {
            chunker,
            compression: config.compression,
            parity: config.parity,
            pack_size: config.pack_size,
            compatible: self.repo.is_compatible(),
        })
    }

    /// Lists the snapshots. The observer is warned of each that cannot be read.
    pub fn snapshots(&self) -> Result<SnapshotList> {
        let records = Records::read_cached(&self.repo)?;
        for record in &records.unreadable {
            let remedy = Remedy::MendOrRemoveRecord {
                id: record.id.short(),
            };
            self.repo
                .observer
                .warn(&record.error.clone().with_remedy(remedy));
        }
        let unreadable = records.unreadable.iter().map(|record| record.id).collect();
        Ok(SnapshotList {
            snapshots: records.current().cloned().collect(),
            unreadable,
        })
    }

    /// A way to look inside the snapshots that have been listed so far.
    pub fn browse(&self) -> Result<Browser> {
        Ok(Browser {
            store: ChunkStore::open(&self.repo)?,
        })
    }
}

fn tied(storage: Arc<dyn Storage>) -> Arc<dyn Storage> {
    storage.tied().unwrap_or(storage)
}
