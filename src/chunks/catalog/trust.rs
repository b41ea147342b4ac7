//! Whether a chunk store builds on what earlier runs left in the cache.

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::chunks) enum Trust {
    /// The lasting index, and the cache's copies of packs, may stand in for the repository's files.
    Cache,
    /// Everything is read from the repository.
    RepositoryOnly,
}
