//! A note in the cache of the packs that there were when a series' last snapshot was taken.
//!
//! While every one of them is still there and not retired, so is every chunk of that snapshot, and
//! the chunks of unchanged files need not be looked up one by one. Without the note, or after a
//! prune, they are.

use std::collections::HashSet;

use crate::chunks::ChunkStore;
use crate::crypto::ChunkId;
use crate::tree::Snapshot;

/// Enough of a pack's name, and its size.
type Mark = [u8; 20];

fn reliable_packs(store: &ChunkStore) -> impl Iterator<Item = Mark> {
    store
        .packs()
        .into_iter()
        .filter(|pack| !pack.is_retired())
        .map(|pack| {
            let mut mark = [0; 20];
            mark[..16].copy_from_slice(&pack.id.0[..16]);
            mark[16..].copy_from_slice(&(pack.size as u32).to_le_bytes());
            mark
        })
}

/// What a snapshot's series is called in the cache.
pub(super) fn series_name(store: &ChunkStore, snapshot: &Snapshot) -> String {
    hex::encode(
        store
            .repo
            .keys
            .chunk_id(format!("{}\0{}", snapshot.host, snapshot.name).as_bytes())
            .prefix(),
    )
}

fn file(store: &ChunkStore, snapshot: &Snapshot) -> String {
    format!("series/{}", series_name(store, snapshot))
}

/// Binds the marks to one tree, and shows any damage to them.
fn checksum(store: &ChunkStore, snapshot: &Snapshot, marks: &[u8]) -> ChunkId {
    store
        .repo
        .keys
        .chunk_id(&[&blake3::hash(&snapshot.tree).as_bytes()[..], marks].concat())
}

/// To be called only if no pack has gone or been retired since the snapshot's chunks were looked
/// up.
pub(super) fn write(store: &ChunkStore, snapshot: &Snapshot) {
    if let Some(cache) = &store.repo.cache {
        let mut note: Vec<u8> = reliable_packs(store).flatten().collect();
        note.extend(checksum(store, snapshot, &note).0);
        cache.write(&file(store, snapshot), &note);
    }
}

/// Whether a new snapshot may rely on every chunk of this one.
pub(super) fn vouches_for(store: &ChunkStore, snapshot: &Snapshot) -> bool {
    let note = store
        .repo
        .cache
        .as_ref()
        .and_then(|cache| cache.read(&file(store, snapshot)))
        .unwrap_or_default();
    note.split_last_chunk().is_some_and(|(marks, claimed)| {
        let present: HashSet<_> = reliable_packs(store).collect();
        checksum(store, snapshot, marks).0 == *claimed
            && marks
                .as_chunks()
                .0
                .iter()
                .all(|mark| present.contains(mark))
    })
}
