//! A Bloom filter that is kept in the index, in parts that each cover a range of keys.
//!
//! So it is built in one pass over its table, and a run reads only the parts that it asks about.

use std::cell::RefCell;
use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use rusqlite::{Connection, Result, params};

use super::failure::corrupt;

/// Four parts fill a page of SQLite's. With ten bits a key and seven probes, under 1% of absent
/// keys pass.
const PART: usize = 1000;
const KEYS_IN_A_PART: u64 = 800;
const PROBES: u32 = 7;
const CHECKSUM: usize = 8;
/// Parts that will stay in memory are read this many at a time, which saves the disk most of its
/// seeks.
const RUN: u32 = 32;
/// How many runs of all an index's filters stay in memory: 41 MB. Any other part is read each time.
const MAX_RUNS: u32 = 1280;

type Bits = [u8; PART];

/// How many more runs may stay in memory. Its clones share the count.
#[derive(Clone)]
pub(super) struct Room(Arc<AtomicU32>);

impl Default for Room {
    fn default() -> Self {
        Self::for_runs(MAX_RUNS)
    }
}

impl Room {
    pub fn for_runs(runs: u32) -> Self {
        Self(Arc::new(runs.into()))
    }

    fn is_left(&self) -> bool {
        self.0.load(Ordering::Relaxed) > 0
    }
}

pub(super) struct Filter {
    /// The row of its first part.
    first: i64,
    parts: u32,
    /// Runs of parts, by number.
    held: RefCell<HashMap<u32, Vec<Bits>>>,
    room: Room,
}

impl Drop for Filter {
    fn drop(&mut self) {
        self.room
            .0
            .fetch_add(self.held.get_mut().len() as u32, Ordering::Relaxed);
    }
}

/// The bytes of its part that a key has a bit in, each with that bit.
fn probes(key: u64) -> impl Iterator<Item = (usize, u8)> {
    // The keys of one part begin alike, and may end in zeros.
    let mixed = (key ^ key >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let (start, step) = ((mixed >> 32) as u32, (mixed >> 8) as u32);
    (0..PROBES).map(move |probe| {
        let bit = (u64::from(start.wrapping_add(probe.wrapping_mul(step))) * 8 * PART as u64) >> 32;
        (bit as usize / 8, 1 << (bit % 8))
    })
}

impl Filter {
    /// The filter with this number, for about `keys` keys. One for none lets every key pass.
    pub fn new(number: usize, keys: i64, room: &Room) -> Self {
        let parts = keys
            .unsigned_abs()
            .div_ceil(KEYS_IN_A_PART)
            .try_into()
            .unwrap_or(u32::MAX);
        Self {
            first: (number as i64) << 32,
            parts,
            held: RefCell::default(),
            room: room.clone(),
        }
    }

    fn part_of(&self, key: u64) -> u32 {
        ((u128::from(key) * u128::from(self.parts)) >> 64) as u32
    }

    fn row(&self, part: u32) -> i64 {
        self.first + i64::from(part)
    }

    fn checksum(&self, part: u32, bits: &Bits) -> [u8; CHECKSUM] {
        let mut hasher = blake3::Hasher::new();
        hasher
            .update(&self.row(part).to_le_bytes())
            .update(&self.parts.to_le_bytes())
            .update(bits);
        *hasher
            .finalize()
            .as_bytes()
            .first_chunk()
            .expect("a hash is longer")
    }

    pub fn delete(&self, db: &Connection) -> Result<()> {
        db.execute(
            "DELETE FROM filters WHERE part BETWEEN ? AND ?",
            [self.first, self.row(u32::MAX)],
        )
        .map(drop)
    }

    /// Stores the filter of `keys`, which come in rising order.
    pub fn build(&self, db: &Connection, keys: impl Iterator<Item = Result<u64>>) -> Result<()> {
        let mut keys = keys.peekable();
        let mut insert = db.prepare("REPLACE INTO filters VALUES (?, ?)")?;
        for part in 0..self.parts {
            let mut bits = [0; PART];
            while let Some(key) =
                keys.next_if(|key| key.as_ref().map_or(true, |&key| self.part_of(key) == part))
            {
                for (byte, bit) in probes(key?) {
                    bits[byte] |= bit;
                }
            }
            insert.execute(params![
                self.row(part),
                [&bits[..], &self.checksum(part, &bits)].concat()
            ])?;
        }
        // A key that was left over is out of order.
        if keys.next().is_none() {
            Ok(())
        } else {
            Err(corrupt())
        }
    }

    fn read(&self, db: &Connection, part: u32) -> Result<Bits> {
        db.prepare_cached("SELECT bits FROM filters WHERE part = ?")?
            .query_row([self.row(part)], |row| {
                let stored = row
                    .get_ref(0)?
                    .as_blob()
                    .ok()
                    .and_then(<[u8]>::split_first_chunk);
                let sound = stored.filter(|(bits, claimed)| self.checksum(part, bits) == **claimed);
                sound.map(|(bits, _)| *bits).ok_or_else(corrupt)
            })
    }

    fn read_all(&self, db: &Connection, parts: Range<u32>) -> Result<Vec<Bits>> {
        let mut all = Vec::with_capacity(parts.len());
        for part in parts {
            all.push(self.read(db, part)?);
        }
        Ok(all)
    }

    pub fn may_hold(&self, db: &Connection, key: u64) -> Result<bool> {
        if self.parts == 0 {
            return Ok(true);
        }
        let part = self.part_of(key);
        let mut held = self.held.borrow_mut();
        let has_key = |bits: &Bits| probes(key).all(|(byte, bit)| bits[byte] & bit != 0);
        let run = match held.entry(part / RUN) {
            Entry::Occupied(run) => run.into_mut(),
            Entry::Vacant(place) if self.room.is_left() => {
                let start = part / RUN * RUN;
                let run = self.read_all(db, start..start.saturating_add(RUN).min(self.parts))?;
                self.room.0.fetch_sub(1, Ordering::Relaxed);
                place.insert(run)
            }
            Entry::Vacant(_) => return Ok(has_key(&self.read(db, part)?)),
        };
        Ok(has_key(&run[(part % RUN) as usize]))
    }
}
