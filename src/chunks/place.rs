//! Where a chunk is: the pack, the copy in it, and the route that reading takes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use crate::crypto::{ChunkId, PackId};
use crate::format::pack::{Kind, Slot};

/// A pack that exists and whose trailer has been read.
#[derive(Debug)]
pub(crate) struct Pack {
    pub id: PackId,
    pub size: u64,
    pub modified: SystemTime,
    pub kind: Kind,
    pub count: u32,
    /// This process wrote it, and so has checked all of it.
    pub is_ours: bool,
    pub(super) retired: AtomicBool,
}

impl Pack {
    /// A retired pack can be read, but nothing new may rely on it.
    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::Relaxed)
    }

    pub(super) fn set_retired(&self, is_retired: bool) {
        self.retired.store(is_retired, Ordering::Relaxed);
    }
}

/// One copy of a chunk.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub pack: Arc<Pack>,
    pub slot: Slot,
}

impl Place {
    pub fn id(&self) -> ChunkId {
        self.slot.item.id
    }

    pub fn is_delta(&self) -> bool {
        self.slot.item.form.is_delta()
    }

    /// Whether a new delta may take it for a base: it is whole, and its pack is not retired.
    pub fn can_be_base(&self) -> bool {
        !self.is_delta() && !self.pack.is_retired()
    }

    pub fn bases(&self) -> &[ChunkId] {
        self.slot.item.form.bases()
    }

    /// About how many of the pack's bytes are this copy's.
    pub fn cost(&self) -> u64 {
        u64::from(self.slot.share + self.slot.item.overhead())
    }
}

/// A copy of a chunk, and a whole copy of each of its bases.
#[derive(Clone, Debug)]
pub(crate) struct Route {
    pub place: Place,
    pub bases: Vec<Place>,
}

impl Route {
    /// Whether something new may rely on it.
    pub fn is_reliable(&self) -> bool {
        self.places().all(|place| !place.pack.is_retired())
    }

    pub fn places(&self) -> impl Iterator<Item = &Place> {
        [&self.place].into_iter().chain(&self.bases)
    }

    /// The whole copies on it: the copy itself, or its bases if it is a delta.
    pub fn whole_places(&self) -> &[Place] {
        if self.place.is_delta() {
            &self.bases
        } else {
            std::slice::from_ref(&self.place)
        }
    }
}
