//! Candidates as linked lists, which grow token by token. A greedy finder needs that, because it
//! leaves some places out.

use super::hashing::{self, FIRST_CANDIDATE, HashTable, zeros};
use crate::deflate::settings::Hash;
use crate::deflate::token::WINDOW;

/// A link of this length is out of any reach.
const NO_LINK: u16 = u16::MAX;

pub(super) struct Chains {
    hash: Hash,
    /// For each hash, the last place that was entered, plus `offset`.
    heads: HashTable,
    /// For each place in the window, how far back the one before it in its chain is.
    links: Box<[u16; WINDOW]>,
    /// Each place before this one has been entered, or left out for good.
    entered: usize,
    /// This puts the places of earlier texts out of reach, which is quicker than clearing them.
    offset: u32,
    next_offset: u32,
}

impl Default for Chains {
    fn default() -> Self {
        Self {
            hash: Hash::Zlib,
            heads: zeros(),
            links: zeros(),
            entered: 0,
            offset: 0,
            next_offset: NO_LINK.into(),
        }
    }
}

impl Chains {
    /// Forgets all places, for a new text of `length` bytes.
    pub fn restart(&mut self, hash: Hash, length: usize) {
        if self.next_offset > u32::MAX / 2 {
            *self = Self::default();
        }
        self.hash = hash;
        self.entered = FIRST_CANDIDATE;
        self.offset = self.next_offset;
        self.next_offset += length as u32 + u32::from(NO_LINK);
    }

    /// Leaves out the places after `start` that a match of `length` bytes covers.
    #[inline(always)]
    pub fn leave_out_inside(&mut self, text: &[u8], start: usize, length: usize) {
        if self.entered <= start {
            self.enter_through(text, start);
        }
        self.entered = start + length;
    }

    /// The candidates for `place` from `earliest` on, nearest first. It must have a hash, and no
    /// later place may have been asked about.
    #[inline(always)]
    pub fn candidates(
        &mut self,
        text: &[u8],
        mut place: usize,
        earliest: usize,
    ) -> impl Iterator<Item = usize> {
        self.enter_through(text, place);
        let links = &*self.links;
        let mut room = place - earliest;
        std::iter::from_fn(move || {
            let link = usize::from(links[place % WINDOW]);
            room = room.checked_sub(link)?;
            place -= link;
            Some(place)
        })
    }

    #[inline(always)]
    fn enter_through(&mut self, text: &[u8], last: usize) {
        let (heads, links, offset) = (&mut *self.heads, &mut *self.links, self.offset);
        hashing::for_each(self.hash, text, self.entered..last + 1, |place, hash| {
            let entry = offset + place as u32;
            let before = std::mem::replace(&mut heads[hash], entry);
            links[place % WINDOW] = (entry - before).min(NO_LINK.into()) as u16;
        });
        self.entered = last + 1;
    }
}
