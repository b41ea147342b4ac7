//! Candidates in arrays, for finders that leave no place out.
//!
//! Sorting a piece of the text by hash costs more than linking its places. But a search then never
//! waits for one candidate to learn where the next is, and searches take most of the time.

use std::ops::Range;

use super::hashing::{self, FIRST_CANDIDATE, HashTable, MOST_HASHES, zeros};
use crate::deflate::settings::Hash;
use crate::deflate::token::{LONGEST_MATCH, WINDOW};

/// How many places are sorted at a time. More would not stay in a processor's cache.
const PIECE: usize = 128 << 10;
/// How far a finder can come back after it has looked ahead.
const LOOK_AHEAD: usize = 2 * LONGEST_MATCH;
/// This comes before the first candidate of any text, and so ends every search.
const END_OF_BUCKET: u32 = FIRST_CANDIDATE as u32 - 1;

pub(super) struct Buckets {
    hash: Hash,
    /// The places that have all of their candidates in the piece.
    served: Range<usize>,
    /// The places of each hash in turn, the latest first, and then an [`END_OF_BUCKET`].
    sorted: Box<[u32; PIECE + MOST_HASHES]>,
    /// For each place of the piece, modulo its size, where it is in `sorted`.
    slots: Box<[u32; PIECE]>,
    /// The size of each hash's bucket, and later its last slot. All zeros between sorts.
    by_hash: HashTable,
    /// The hashes that occur. Going through all that could would be slow for a short text.
    present: Box<[u32; PIECE]>,
}

impl Default for Buckets {
    fn default() -> Self {
        Self {
            hash: Hash::Zlib,
            served: 0..0,
            sorted: zeros(),
            slots: zeros(),
            by_hash: zeros(),
            present: zeros(),
        }
    }
}

impl Buckets {
    /// Forgets all places, for a new text.
    pub fn restart(&mut self, hash: Hash) {
        self.hash = hash;
        self.served = 0..0;
    }

    /// The candidates for `place` from `earliest` on, nearest first. It must have a hash.
    #[inline(always)]
    pub fn candidates(
        &mut self,
        text: &[u8],
        place: usize,
        earliest: usize,
    ) -> impl Iterator<Item = usize> {
        if !self.served.contains(&place) {
            self.sort_for(text, place);
        }
        let slot = self.slots[place % PIECE] as usize;
        let earlier = self.sorted[slot + 1..].iter().map(|&from| from as usize);
        earlier.take_while(move |&from| from >= earliest)
    }

    #[inline(never)]
    fn sort_for(&mut self, text: &[u8], place: usize) {
        let first_served = place.saturating_sub(LOOK_AHEAD);
        let start = first_served.saturating_sub(WINDOW);
        let piece = start..start + PIECE;
        self.served = first_served..piece.end;
        let (sorted, slots, by_hash) = (&mut *self.sorted, &mut *self.slots, &mut *self.by_hash);

        // For now, a place's slot says how many before it have its hash.
        let (present, mut distinct) = (&mut *self.present, 0);
        hashing::for_each(self.hash, text, piece.clone(), |place, hash| {
            let earlier = by_hash[hash];
            by_hash[hash] = earlier + 1;
            slots[place % PIECE] = earlier;
            present[distinct % PIECE] = hash as u32;
            distinct += usize::from(earlier == 0);
        });
        let present = present[..distinct].iter().map(|&hash| hash as usize);

        let mut end = 0;
        for hash in present.clone() {
            end += by_hash[hash];
            by_hash[hash] = end - 1;
            sorted[end as usize] = END_OF_BUCKET;
            end += 1;
        }
        hashing::for_each(self.hash, text, piece, |place, hash| {
            let slot = &mut slots[place % PIECE];
            *slot = by_hash[hash] - *slot;
            sorted[*slot as usize] = place as u32;
        });

        present.for_each(|hash| by_hash[hash] = 0);
    }
}
