//! Puts deltas and recipes in the order in which their bases are stored.
//!
//! The deltas of many snapshots have the same bases. Applied pack by pack, they would have each
//! block of bases read once for every snapshot.

use bytes::Bytes;

use super::place::Place;
use super::store::ChunkStore;
use crate::error::Result;

/// What a waiting delta or recipe takes in memory.
pub(crate) fn weight(place: &Place, stored: &[u8]) -> usize {
    320 + size_of_val(place.parts()) + stored.len()
}

/// A copy, and its bytes as they are stored.
pub(crate) type Stored = (Place, Bytes);

/// The deltas in groups, one for each block in which chains begin, in the order of those blocks.
pub(crate) fn by_root(store: &ChunkStore, deltas: Vec<Stored>) -> Result<Vec<Vec<Stored>>> {
    let mut groups = std::collections::BTreeMap::<_, Vec<_>>::new();
    for (delta, stored) in deltas {
        let block = store.route_through(&delta)?.map(|route| {
            let root = route.root();
            (root.pack.modified, root.pack.id, root.slot.block.offset)
        });
        groups.entry(block).or_default().push((delta, stored));
    }
    Ok(groups.into_values().collect())
}
