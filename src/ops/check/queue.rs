//! The order in which checks of a share of the data get round to the packs.
//!
//! It is a queue, kept in the cache. A pack joins at the back when a check first sees it, and again
//! each time that it is read. Nothing overtakes it, so its turn comes after one round, however much
//! is added meanwhile. Places are counted and not dated, so that a wrong clock cannot hold a pack
//! back either.

use std::collections::HashMap;

use crate::crypto::PackId;
use crate::error::Result;
use crate::repo::{PackFile, RepoFiles};

/// The file in the cache: for each pack its id, and then its place.
const FILE: &str = "checked";
/// The place of a pack that was not sound.
const SUSPECT: i64 = i64::MIN;

pub(super) struct Queue {
    places: HashMap<PackId, i64>,
    /// The place of those that this check reads.
    back: i64,
}

impl Queue {
    /// The queue of these packs. Those that are new join it.
    pub fn load(repo: &RepoFiles, packs: &[PackFile]) -> Self {
        let bytes = repo
            .cache
            .as_ref()
            .and_then(|cache| cache.read(FILE))
            .unwrap_or_default();
        let entry = |row: &[u8; 40]| {
            Some((
                PackId(*row.first_chunk()?),
                i64::from_le_bytes(*row.last_chunk()?),
            ))
        };
        let known: HashMap<_, _> = bytes.as_chunks().0.iter().filter_map(entry).collect();
        let mut places: Vec<_> = known
            .values()
            .copied()
            .filter(|place| *place != SUSPECT)
            .collect();
        places.sort_unstable();
        places.dedup();
        // Counted from zero again, so that not even a damaged file can leave no room at the back.
        let renumbered = |place: &i64| {
            places
                .binary_search(place)
                .map_or(SUSPECT, |number| number as i64)
        };
        let joining = places.len() as i64;
        let places = packs
            .iter()
            .map(|pack| (pack.id, known.get(&pack.id).map_or(joining, renumbered)));
        Self {
            places: places.collect(),
            back: joining + 1,
        }
    }

    pub fn save(&self, repo: &RepoFiles) {
        let row = |(id, place): (&PackId, &i64)| [&id.0[..], &place.to_le_bytes()].concat();
        let rows: Vec<_> = self.places.iter().flat_map(row).collect();
        repo.cache
            .as_ref()
            .and_then(|cache| cache.write(FILE, &rows));
    }

    pub fn send_to_back(&mut self, id: PackId) {
        self.places.insert(id, self.back);
    }

    /// Has every later check read the pack.
    pub fn suspect(&mut self, id: PackId) {
        self.places.insert(id, SUSPECT);
    }

    /// The packs to read: `percent` of the bytes, and on top of that those that may have been found
    /// damaged before.
    pub fn due(&self, repo: &RepoFiles, packs: &[PackFile], percent: f64) -> Result<Vec<PackFile>> {
        let (retired, salt) = (repo.list_retired()?, crate::crypto::keys::random::<32>()?);
        let mut packs = packs.to_vec();
        // Chance breaks ties, so that a machine without a cache gets round to every pack too.
        packs.sort_by_cached_key(|pack| {
            (
                self.places.get(&pack.id).copied(),
                *blake3::keyed_hash(&salt, &pack.id.0).as_bytes(),
            )
        });
        let mut budget = packs.iter().map(|pack| pack.size as f64).sum::<f64>() * percent / 100.0;
        packs.retain(|pack| {
            // If these took from the budget, damage that is left alone would keep the rest from
            // ever being read.
            if retired.contains(&pack.id) || self.places.get(&pack.id) == Some(&SUSPECT) {
                return true;
            }
            let is_due = budget > 0.0 || percent == 100.0;
            budget -= pack.size as f64;
            is_due
        });
        packs.sort_by_key(|pack| pack.modified);
        Ok(packs)
    }
}
