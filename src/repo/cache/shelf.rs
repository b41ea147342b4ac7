//! What the cache holds of remote packs, and what makes way for what.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use crate::crypto::PackId;
use crate::format::pack::Extent;

/// A base that has not served for this long makes way for another. Others do not: with more bases
/// than room, each would then be gone just before the next snapshot wants it.
const STALE_AFTER: Duration = Duration::from_secs(10 * 24 * 3600);

/// Why something is kept, the weakest claim first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Use {
    /// A pack that this machine wrote, in case its files change.
    Data,
    /// A block of files that did.
    Base,
    Metadata,
}

impl Use {
    pub const BY_CLAIM: [Self; 3] = [Self::Metadata, Self::Base, Self::Data];

    pub fn folder(self) -> &'static str {
        match self {
            Self::Data => "data",
            Self::Base => "bases",
            Self::Metadata => "metadata",
        }
    }
}

/// A pack, or one block of it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Piece {
    pub pack: PackId,
    block_offset: Option<u32>,
}

impl Piece {
    pub fn pack(pack: PackId) -> Self {
        Self {
            pack,
            block_offset: None,
        }
    }

    pub fn block(pack: PackId, block: Extent) -> Self {
        Self {
            pack,
            block_offset: Some(block.offset),
        }
    }

    pub fn name(self, purpose: Use) -> String {
        let name = format!("{}/{}", purpose.folder(), self.pack);
        match self.block_offset {
            Some(offset) => format!("{name}-{offset}"),
            None => name,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        let (pack, block_offset) = match name.split_once('-') {
            Some((pack, offset)) => (pack, Some(offset.parse().ok()?)),
            None => (name, None),
        };
        let pack = PackId::from_name(pack)?;
        Some(Self { pack, block_offset })
    }
}

#[derive(Clone, Copy)]
pub(super) struct Held {
    pub purpose: Use,
    pub size: u64,
    /// When it was added, or last served as a base.
    pub used: SystemTime,
}

impl Held {
    fn displaces(&self, old: &Self) -> bool {
        // A time in the future is of a clock that was wrong, and says nothing.
        let age = self.used.duration_since(old.used);
        let is_stale = age.unwrap_or_else(|ahead| ahead.duration()) > STALE_AFTER;
        match (self.purpose, old.purpose) {
            (Use::Metadata, _) | (Use::Base, Use::Data) => true,
            (Use::Base, Use::Base) => is_stale,
            // The oldest data has the bases of all later deltas, so newer data does not displace it.
            (Use::Base, Use::Metadata) | (Use::Data, _) => false,
        }
    }
}

#[derive(Default)]
pub(super) struct Shelf {
    pieces: HashMap<Piece, Held>,
    size: u64,
}

impl Shelf {
    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn get(&self, piece: Piece) -> Option<Held> {
        self.pieces.get(&piece).copied()
    }

    pub fn insert(&mut self, piece: Piece, held: Held) {
        self.remove(piece);
        self.size += held.size;
        self.pieces.insert(piece, held);
    }

    pub fn remove(&mut self, piece: Piece) -> Option<Held> {
        let held = self.pieces.remove(&piece)?;
        self.size -= held.size;
        Some(held)
    }

    pub fn touch(&mut self, piece: Piece, now: SystemTime) {
        self.pieces.entry(piece).and_modify(|held| held.used = now);
    }

    /// What has to go for `new` to fit, the weakest and then the oldest first. Nothing if that is
    /// more than it may displace.
    pub fn room_for(&self, new: Held, limit: u64) -> Option<Vec<Piece>> {
        let mut excess = (self.size + new.size).saturating_sub(limit);
        if excess == 0 {
            return Some(Vec::new());
        }
        let pieces = self.pieces.iter();
        let mut weaker: Vec<_> = pieces.filter(|(_, old)| new.displaces(old)).collect();
        weaker.sort_unstable_by_key(|(_, old)| (old.purpose, old.used));
        let mut displaced = Vec::new();
        for (piece, old) in weaker {
            displaced.push(*piece);
            excess = excess.saturating_sub(old.size);
            if excess == 0 {
                return Some(displaced);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: Duration = Duration::from_secs(24 * 3600);

    fn held(purpose: Use, day: u32) -> Held {
        Held {
            purpose,
            size: 10,
            used: SystemTime::UNIX_EPOCH + DAY * day,
        }
    }

    #[test]
    fn a_base_displaces_data_and_stale_bases_but_none_that_is_in_use() {
        let piece = |number| Piece::pack(PackId([number; 32]));
        let mut shelf = Shelf::default();
        shelf.insert(piece(0), held(Use::Metadata, 0));
        shelf.insert(piece(1), held(Use::Base, 1));
        shelf.insert(piece(2), held(Use::Data, 2));
        let displaced = |shelf: &Shelf, new| shelf.room_for(new, 30).map(|all| all[0].pack.0[0]);

        assert_eq!(displaced(&shelf, held(Use::Data, 50)), None);
        assert_eq!(displaced(&shelf, held(Use::Base, 50)), Some(2));
        shelf.insert(piece(2), held(Use::Base, 2));
        assert_eq!(displaced(&shelf, held(Use::Base, 3)), None);
        assert_eq!(displaced(&shelf, held(Use::Base, 50)), Some(1));
        assert_eq!(displaced(&shelf, held(Use::Metadata, 3)), Some(1));
    }
}
