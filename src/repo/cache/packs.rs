//! Copies of remote packs, and of single blocks that hold bases, up to the cache's limit.

use std::collections::HashSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use super::folder::Cache;
use super::shelf::{Held, Piece, Shelf, Use};
use crate::crypto::PackId;
use crate::format::pack::{Extent, Kind};

impl Cache {
    /// Learns what is cached, and drops what is gone from the repository or over the limit.
    pub fn reconcile(&self, existing: &HashSet<PackId>) {
        let mut shelf = self.shelf.lock();
        *shelf = Shelf::default();
        for purpose in Use::BY_CLAIM {
            self.retain(purpose.folder(), |name, file| {
                let Some(piece) = Piece::named(name) else {
                    return false;
                };
                let size = file.len();
                if !existing.contains(&piece.pack) || shelf.size() + size > self.limit {
                    return false;
                }
                let used = file.modified().unwrap_or(SystemTime::UNIX_EPOCH);
                let held = Held {
                    purpose,
                    size,
                    used,
                };
                shelf.insert(piece, held);
                true
            });
        }
    }

    pub fn holds(&self, id: PackId) -> bool {
        self.shelf.lock().get(Piece::pack(id)).is_some()
    }

    pub fn holds_block(&self, id: PackId, block: Extent) -> bool {
        self.holds(id) || self.shelf.lock().get(Piece::block(id, block)).is_some()
    }

    /// Whether a pack is small enough to be worth fetching for the cache.
    pub fn could_hold(&self, size: u64) -> bool {
        size <= self.limit / 2
    }

    /// A block as it is sealed.
    pub fn read_block(&self, id: PackId, block: Extent) -> Option<Vec<u8>> {
        let read = |piece, offset| {
            let mut bytes = vec![0; block.length as usize];
            let file = self.open_piece(piece)?;
            file.read_exact_at(&mut bytes, offset).ok().map(|()| bytes)
        };
        read(Piece::block(id, block), 0).or_else(|| read(Piece::pack(id), block.offset.into()))
    }

    fn open_piece(&self, piece: Piece) -> Option<File> {
        let purpose = self.shelf.lock().get(piece)?.purpose;
        File::open(self.folder.join(piece.name(purpose))).ok()
    }

    /// Drops whatever holds this block.
    pub fn remove_block(&self, id: PackId, block: Extent) {
        let mut shelf = self.shelf.lock();
        for piece in [Piece::block(id, block), Piece::pack(id)] {
            self.remove_piece(&mut shelf, piece);
        }
    }

    fn remove_piece(&self, shelf: &mut Shelf, piece: Piece) {
        if let Some(held) = shelf.remove(piece) {
            let _ = fs::remove_file(self.folder.join(piece.name(held.purpose)));
        }
    }

    /// Keeps a copy of a pack, if there is room.
    pub fn add_pack(&self, id: PackId, kind: Kind, file: &[u8]) {
        let purpose = match kind {
            Kind::Data => Use::Data,
            Kind::Metadata => Use::Metadata,
        };
        self.add(Piece::pack(id), purpose, file);
    }

    /// Keeps a block that has served as a base. What has changed once mostly changes again.
    pub fn keep_base(&self, id: PackId, block: Extent, record: &[u8]) {
        let piece = Piece::block(id, block);
        if let Some(file) = self.open_piece(piece) {
            let now = SystemTime::now();
            let _ = file.set_modified(now);
            return self.shelf.lock().touch(piece, now);
        }
        // The copy of its pack will do for as long as nothing has to make way.
        let has_much_room = self.shelf.lock().size() <= self.limit / 4 * 3;
        if !(has_much_room && self.holds(id)) {
            self.add(piece, Use::Base, record);
        }
    }

    fn add(&self, piece: Piece, purpose: Use, bytes: &[u8]) {
        let held = Held {
            purpose,
            size: bytes.len() as u64,
            used: SystemTime::now(),
        };
        let mut shelf = self.shelf.lock();
        if shelf.get(piece).is_some() {
            return;
        }
        let Some(displaced) = shelf.room_for(held, self.limit) else {
            return;
        };
        for old in displaced {
            self.remove_piece(&mut shelf, old);
        }
        if self.write(&piece.name(purpose), bytes).is_some() {
            shelf.insert(piece, held);
        }
    }
}
