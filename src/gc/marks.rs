//! What is known of each copy of each chunk, in one byte a copy.

use std::collections::HashMap;
use std::sync::Arc;

use crate::chunks::{Pack, Place};
use crate::crypto::PackId;

/// The bits of that byte.
pub(crate) mod mark {
    /// A snapshot refers to the chunk, or a needed recipe has it as a part, and this is the copy to keep.
    pub const NEEDED: u8 = 1;
    /// A live delta has the chunk as a base, and this is the copy to keep.
    pub const BASE: u8 = 2;
    pub const LIVE: u8 = NEEDED | BASE;
    /// Everything that this list or page leads to has been surveyed, and is there.
    pub const SURVEYED: u8 = 4;
    /// Another copy is about to be lost, so this one must be shown to be readable first.
    pub const DOUBTED: u8 = 8;
    /// Only deltas need it, and they are better stored without it.
    pub const DISPENSABLE: u8 = 16;
    /// A snapshot refers to it as a file's content, and it has been counted as that.
    pub const CONTENT: u8 = 32;
    /// It is a recipe whose parts reach into the text of its neighbours.
    pub const OVERREACHING: u8 = 64;
    /// It is such a recipe, and a file that stays has all that text.
    pub const VOUCHED_FOR: u8 = 128;
}

/// The marks of one pack's copies, by slot.
#[derive(Clone)]
pub(crate) struct PackMarks {
    pub pack: Arc<Pack>,
    pub slots: Vec<u8>,
    pub live_count: u32,
    /// About how many of the pack's bytes are live.
    pub live_bytes: u64,
}

impl PackMarks {
    /// About how many of the pack's bytes are not live: none only if every chunk is.
    pub fn dead_bytes(&self) -> u64 {
        if self.live_count == self.pack.count {
            0
        } else {
            self.pack.size.saturating_sub(self.live_bytes).max(1)
        }
    }
}

/// The marks of all packs. A pack in which nothing is marked is absent.
#[derive(Clone, Default)]
pub(crate) struct Marks(HashMap<PackId, PackMarks>);

impl Marks {
    pub fn of_pack(&self, id: PackId) -> Option<&PackMarks> {
        self.0.get(&id)
    }

    /// The byte of one copy, if anything in its pack is marked.
    pub fn slot_mut(&mut self, pack: PackId, slot: usize) -> Option<&mut u8> {
        self.0.get_mut(&pack)?.slots.get_mut(slot)
    }

    /// Whether a copy has any of these marks.
    pub fn has(&self, place: &Place, marks: u8) -> bool {
        let found = self
            .of_pack(place.pack.id)
            .and_then(|pack| pack.slots.get(place.slot.number as usize));
        found.is_some_and(|found| found & marks != 0)
    }

    /// Adds marks to a copy, and gives those that it had.
    pub fn add(&mut self, place: &Place, marks: u8) -> u8 {
        let unmarked = || PackMarks {
            pack: place.pack.clone(),
            slots: vec![0; place.pack.count as usize],
            live_count: 0,
            live_bytes: 0,
        };
        let pack = self.0.entry(place.pack.id).or_insert_with(unmarked);
        let slot = place.slot.number as usize;
        pack.slots.resize(pack.slots.len().max(slot + 1), 0);
        let before = pack.slots[slot];
        pack.slots[slot] |= marks;
        if before & mark::LIVE == 0 && marks & mark::LIVE != 0 {
            pack.live_count += 1;
            pack.live_bytes += place.cost();
        }
        before
    }

    /// The retired packs that hold a live copy, oldest first.
    pub fn retired_packs_in_use(&self) -> Vec<Arc<Pack>> {
        self.packs_where(|marks| marks.live_count > 0 && marks.pack.is_retired())
    }

    /// The packs with a copy that has any of these marks, oldest first.
    pub fn packs_with(&self, marks: u8) -> Vec<Arc<Pack>> {
        self.packs_where(|pack| pack.slots.iter().any(|found| found & marks != 0))
    }

    fn packs_where(&self, wanted: impl Fn(&PackMarks) -> bool) -> Vec<Arc<Pack>> {
        let marked = self.0.values().filter(|marks| wanted(marks));
        let mut packs: Vec<_> = marked.map(|marks| marks.pack.clone()).collect();
        packs.sort_by_key(|pack| (pack.modified, pack.id));
        packs
    }
}
