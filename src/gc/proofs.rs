//! The deltas and recipes that this process has seen make their chunks. Moving one of those
//! takes no second reading of its bases.

use std::collections::HashSet;

use parking_lot::Mutex;

use crate::chunks::Place;

/// Beyond this many, deltas are simply applied again.
const MOST_REMEMBERED: usize = 1 << 20;

#[derive(Default)]
pub(crate) struct Proofs(Mutex<HashSet<[u8; 16]>>);

/// Covers the delta's bytes too, so that one which bad memory has changed since has no proof.
fn fingerprint(delta: &Place, stored: &[u8]) -> [u8; 16] {
    let mut hasher = blake3::Hasher::new();
    hasher
        .update(&delta.id().0)
        .update(&delta.slot.item.size().to_le_bytes());
    for (base, _) in delta.form().sources() {
        hasher.update(&base.0);
    }
    let hash = hasher.update(stored).finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

impl Proofs {
    pub fn add(&self, delta: &Place, stored: &[u8]) {
        let fingerprint = fingerprint(delta, stored);
        let mut proofs = self.0.lock();
        if proofs.len() < MOST_REMEMBERED {
            proofs.insert(fingerprint);
        }
    }

    pub fn contains(&self, delta: &Place, stored: &[u8]) -> bool {
        let fingerprint = fingerprint(delta, stored);
        self.0.lock().contains(&fingerprint)
    }
}
