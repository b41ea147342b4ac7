//! Walks one version, and finds what another has at each path.

use crate::chunks::ChunkStore;
use crate::error::Result;
use crate::tree::Entry;
use crate::tree::listing::Follower;
use crate::tree::walk::{Visit, Walk};

#[allow(
    clippy::large_enum_variant,
    reason = "nearly every step is a pair, and none is stored"
)]
pub(super) enum Paired {
    /// An entry, and the other version's at its path. What a folder holds comes next.
    Entry(Entry, Option<Entry>),
    /// The end of this folder, and the other version's entry again.
    Leave(Entry, Option<Entry>),
}

/// Visits `root` and all below it, beside `other`.
pub(super) fn walk_beside(
    store: &ChunkStore,
    root: &Entry,
    other: Option<&Entry>,
    mut visit: impl FnMut(Paired) -> Result<()>,
) -> Result<()> {
    let open = |folder: &Entry, other: Option<&Entry>| {
        let listing = other.filter(|other| other.is_folder());
        let follower = Follower::new(store, listing.map(|other| &other.stream));
        (Paired::Leave(folder.clone(), other.cloned()), follower)
    };
    visit(Paired::Entry(root.clone(), other.cloned()))?;
    if !root.is_folder() {
        return Ok(());
    }
    let mut folders = vec![open(root, other)];
    let mut walk = Walk::new(store, root, b"");
    while let Some((_, follower)) = folders.last_mut() {
        store.repo.observer.check_cancelled()?;
        match walk.visit() {
            Some(Visit::Entry(entry)) => {
                let other = follower.find(&entry.name)?;
                if entry.is_folder() {
                    walk.enter(&entry);
                    folders.push(open(&entry, other.as_ref()));
                }
                visit(Paired::Entry(entry, other))?;
            }
            Some(Visit::Leave) | None => folders.pop().map_or(Ok(()), |(end, _)| visit(end))?,
            Some(Visit::Failed(error)) => return Err(error),
        }
    }
    Ok(())
}
