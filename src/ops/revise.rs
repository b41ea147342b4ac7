//! Changing a snapshot's tags or its pin. It keeps its id, in a new revision of its record.

use crate::chunks::ChunkStore;
use crate::error::{Error, Result};
use crate::gc::amend::amend_anywhere;
use crate::repository::Repository;
use crate::text::quoted;
use crate::tree::{Snapshot, SnapshotId};

const MAX_LABEL: usize = 1024;

/// Changes to a snapshot's record.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Revision {
    /// Tags to add.
    pub add_tags: Vec<String>,
    /// Tags to remove.
    pub remove_tags: Vec<String>,
    /// Whether it is pinned from now on.
    pub pinned: Option<bool>,
}

impl Revision {
    fn applied_to(&self, old: &Snapshot) -> Result<Snapshot> {
        let tags = old
            .tags
            .iter()
            .chain(&self.add_tags)
            .filter(|tag| !self.remove_tags.contains(tag));
        Ok(Snapshot {
            tags: tidy_tags(tags.cloned().collect())?,
            pinned: self.pinned.unwrap_or(old.pinned),
            ..old.clone()
        })
    }
}

/// Sorts tags, and refuses those that could not be selected again.
pub(super) fn tidy_tags(mut tags: Vec<String>) -> Result<Vec<String>> {
    let is_fit =
        |tag: &str| (1..=MAX_LABEL).contains(&tag.len()) && !tag.contains(',') && tag.trim() == tag;
    if let Some(bad) = tags.iter().find(|tag| !is_fit(tag)) {
        return Err(Error::invalid(format!(
            "{} cannot be a tag: one has from 1 to {MAX_LABEL} bytes, no comma, and no space at \
             either end",
            quoted(bad)
        )));
    }
    tags.sort();
    tags.dedup();
    Ok(tags)
}

impl Repository {
    /// Changes a snapshot's tags or pin, and gives it as it is now.
    pub fn revise(&self, id: SnapshotId, revision: &Revision) -> Result<Snapshot> {
        Ok(self.revise_all(&[id], revision)?.remove(0))
    }

    /// Like [`revise`](Self::revise) for each of several, but reads only once what they share.
    pub fn revise_all(&self, ids: &[SnapshotId], revision: &Revision) -> Result<Vec<Snapshot>> {
        amend_anywhere(&self.repo, ChunkStore::open, ids, &mut |_, old| {
            old.iter().map(|old| revision.applied_to(old)).collect()
        })
    }
}
