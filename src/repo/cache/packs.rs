//! Copies of remote packs, up to the cache's limit.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use super::folder::{Cache, PackCopy};
use crate::crypto::PackId;
use crate::format::pack::Kind;

fn kind_folder(kind: Kind) -> &'static str {
    match kind {
        Kind::Data => "data",
        Kind::Metadata => "metadata",
    }
}

fn pack_name(id: PackId, kind: Kind) -> String {
    format!("{}/{id}", kind_folder(kind))
}

/// Data goes before metadata, and then the oldest first.
fn first_to_go(packs: &HashMap<PackId, PackCopy>) -> Option<(PackId, PackCopy)> {
    let (id, copy) = packs
        .iter()
        .min_by_key(|(_, copy)| (copy.kind as u8, copy.made))?;
    Some((*id, *copy))
}

impl Cache {
    /// Learns which packs are cached, and drops those that are gone from the repository or over the
    /// limit.
    pub fn reconcile(&self, existing: &HashSet<PackId>) {
        let mut packs = self.packs.lock();
        packs.clear();
        let mut room = self.limit;
        // Metadata has the first claim on the room.
        for kind in [Kind::Metadata, Kind::Data] {
            self.retain(kind_folder(kind), |name, file| {
                let Some(id) = PackId::from_name(name) else {
                    return false;
                };
                let size = file.len();
                if !existing.contains(&id) || size > room {
                    return false;
                }
                room -= size;
                let made = file.modified().unwrap_or(SystemTime::UNIX_EPOCH);
                packs.insert(id, PackCopy { kind, size, made });
                true
            });
        }
    }

    pub fn holds(&self, id: PackId) -> bool {
        self.packs.lock().contains_key(&id)
    }

    /// Whether a pack is small enough to be worth fetching for the cache.
    pub fn could_hold(&self, size: u64) -> bool {
        size <= self.limit / 2
    }

    pub fn read_pack(&self, id: PackId, offset: u64, length: usize) -> Option<Vec<u8>> {
        let kind = self.packs.lock().get(&id)?.kind;
        let mut bytes = vec![0; length];
        let file = File::open(self.folder.join(pack_name(id, kind))).ok()?;
        file.read_exact_at(&mut bytes, offset).ok()?;
        Some(bytes)
    }

    pub fn remove_pack(&self, id: PackId) {
        let mut packs = self.packs.lock();
        if let Some(copy) = packs.remove(&id) {
            self.remove_file_of(id, copy);
        }
    }

    fn remove_file_of(&self, id: PackId, copy: PackCopy) {
        let _ = fs::remove_file(self.folder.join(pack_name(id, copy.kind)));
    }

    /// Keeps a copy of a pack, if there is room. Metadata makes room for itself; data does not,
    /// since the oldest chunks are the bases of all later deltas.
    pub fn add_pack(&self, id: PackId, kind: Kind, file: &[u8]) {
        let size = file.len() as u64;
        let mut packs = self.packs.lock();
        if size > self.limit || packs.contains_key(&id) {
            return;
        }
        let mut used: u64 = packs.values().map(|copy| copy.size).sum();
        while used + size > self.limit {
            if kind == Kind::Data {
                return;
            }
            let Some((old, copy)) = first_to_go(&packs) else {
                return;
            };
            self.remove_file_of(old, copy);
            packs.remove(&old);
            used -= copy.size;
        }
        if self.write(&pack_name(id, kind), file).is_some() {
            packs.insert(
                id,
                PackCopy {
                    kind,
                    size,
                    made: SystemTime::now(),
                },
            );
        }
    }
}
