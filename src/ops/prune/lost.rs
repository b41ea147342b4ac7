//! Finds the files that only the snapshots about to go hold.

use std::collections::HashSet;

use crate::error::Result;
use crate::gc::marks::mark;
use crate::gc::survey::Survey;
use crate::tree::stream::Stream;
use crate::tree::{Entry, Snapshot, SnapshotId, Walk};

/// A version of a file whose content no kept snapshot has.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LostFile<'a> {
    /// The newest snapshot that has it.
    pub snapshot: SnapshotId,
    /// Its path below that snapshot's top.
    pub path: &'a [u8],
    /// Its entry.
    pub entry: &'a Entry,
}

fn is_kept(kept: &Survey, stream: &Stream) -> Result<bool> {
    for id in stream.spans.iter().filter_map(|span| span.chunk) {
        if !kept.is_marked(id, mark::NEEDED)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Calls `found` once for each such version. `doomed` is oldest first.
pub(super) fn find(
    kept: &Survey,
    doomed: &[&Snapshot],
    found: &mut dyn FnMut(LostFile),
) -> Result<()> {
    let mut seen = HashSet::new();
    for snapshot in doomed.iter().rev() {
        let mut walk = Walk::new(&kept.store, &snapshot.top()?, b"");
        while let Some(entry) = walk.next() {
            kept.store.repo.observer.check_cancelled()?;
            let entry = match entry {
                Err(error) if error.is_loss() => continue,
                entry => entry?,
            };
            let version = || {
                blake3::Hasher::new()
                    .update(&entry.stream.to_bytes())
                    .update(walk.path())
                    .finalize()
            };
            if is_kept(kept, &entry.stream)? || !seen.insert(version()) {
                walk.skip_folder();
            } else if entry.is_file() {
                found(LostFile {
                    snapshot: snapshot.id,
                    path: walk.path(),
                    entry: &entry,
                });
            }
        }
    }
    Ok(())
}
