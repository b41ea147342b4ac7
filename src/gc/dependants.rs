//! Which live deltas each base has. There may be millions, so they are kept in a scratch database.

use parking_lot::Mutex;
use rusqlite::{Connection, params};

use crate::chunks::{Place, Route, scratch_database};
use crate::crypto::{ChunkId, PackId};
use crate::error::{Error, ErrorKind, Result};

pub(crate) struct Dependants(Mutex<Connection>);

/// Where the notes are kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Notes {
    /// In the temporary folder, once they outgrow their share of memory.
    Spilling,
    InMemory,
}

impl Notes {
    /// Runs `work`, and again with the notes in memory if the temporary folder has no room for
    /// them.
    pub fn or_in_memory<T>(self, mut work: impl FnMut(Self) -> Result<T>) -> Result<T> {
        match work(self) {
            Err(error) if error.is(ErrorKind::NoSpace) && self == Self::Spilling => {
                work(Self::InMemory)
            }
            other => other,
        }
    }
}

fn failed(cause: rusqlite::Error) -> Error {
    Error::new(
        ErrorKind::NoSpace,
        format!("cannot keep notes on the deltas: {cause}"),
    )
    .with_source(cause)
}

/// One base and its deltas, summed up.
struct Uses {
    is_whole: bool,
    cost: i64,
    /// What storing all the deltas whole would save, the base apart. It is mostly negative.
    gain: i64,
    smallest_delta: i64,
    /// How many times over the deltas' chunks hold the base's content. The two halves of a chunk
    /// that was cut anew hold it once.
    versions: f64,
    levels: f64,
}

impl Uses {
    fn saved_by_folding(&self) -> i64 {
        // The history of one file leaves at most one version of each level on a base, and each of
        // those repeats the edits of the smallest. Nothing is known of any other deltas.
        let versions = self.versions.round().max(1.0);
        let is_one_history = versions <= self.levels;
        let repeated = (versions as i64 - 1) * self.smallest_delta;
        match (self.is_whole, is_one_history) {
            (true, true) if versions > 1.0 => self.smallest_delta + repeated,
            (true, _) => self.cost + self.gain,
            // Two deltas in a row may have edited the same bytes, or quite different ones.
            (false, true) => self.cost.min(self.smallest_delta) / 2 + repeated,
            (false, false) => 0,
        }
    }
}

impl Dependants {
    pub fn new(notes: Notes) -> Result<Self> {
        let db = match notes {
            Notes::Spilling => scratch_database(),
            Notes::InMemory => Connection::open_in_memory().and_then(|db| {
                db.execute_batch("PRAGMA temp_store = MEMORY; BEGIN")
                    .map(|()| db)
            }),
        };
        let db = db.map_err(failed)?;
        db.execute_batch("CREATE TABLE uses (pack, slot, is_whole, cost, gain, delta_cost, version, level, delta, delta_pack)")
            .map_err(failed)?;
        Ok(Self(Mutex::new(db)))
    }

    pub fn note(&self, route: &Route) -> Result<()> {
        let size_of = |place: &Place| i64::from(place.slot.item.size());
        let delta = &route.place;
        let bases: Vec<_> = route.bases.iter().map(|base| &base.place).collect();
        let joined: i64 = bases.iter().copied().map(size_of).sum();
        let delta_cost = delta.cost() as i64 / bases.len() as i64;
        for base in bases {
            // Stored whole, the delta would compress about as its bases do, and each bears its part
            // of that.
            let cost = base.cost() as i64;
            let gain = delta_cost - cost * size_of(delta) / joined.max(1);
            let row = params![
                base.pack.id.0,
                base.slot.number,
                base.is_whole(),
                cost,
                gain,
                delta_cost,
                size_of(delta) as f64 / joined.max(1) as f64,
                delta.level(),
                delta.id().0,
                delta.pack.id.0
            ];
            let db = self.0.lock();
            db.prepare_cached("INSERT INTO uses VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")
                .and_then(|mut insert| insert.execute(row))
                .map_err(failed)?;
        }
        Ok(())
    }

    /// Calls `found` with each base's pack and slot, and about how many bytes folding it would save.
    pub fn savings(&self, mut found: impl FnMut(PackId, usize, i64)) -> Result<()> {
        let db = self.0.lock();
        let mut each = || {
            db.execute_batch("CREATE INDEX IF NOT EXISTS by_base ON uses (pack, slot)")?;
            let mut query = db.prepare(
                "SELECT pack, slot, is_whole, cost, sum(gain), min(delta_cost), sum(version),
                        count(DISTINCT level)
                 FROM uses GROUP BY pack, slot",
            )?;
            let mut rows = query.query([])?;
            while let Some(row) = rows.next()? {
                let uses = Uses {
                    is_whole: row.get(2)?,
                    cost: row.get(3)?,
                    gain: row.get(4)?,
                    smallest_delta: row.get(5)?,
                    versions: row.get(6)?,
                    levels: row.get(7)?,
                };
                let slot: u32 = row.get(1)?;
                found(PackId(row.get(0)?), slot as usize, uses.saved_by_folding());
            }
            Ok(())
        };
        each().map_err(failed)
    }

    fn select(&self, column: &str, pack: PackId, slot: u32) -> Result<Vec<[u8; 32]>> {
        let db = self.0.lock();
        let sql =
            format!("SELECT {column} FROM uses WHERE pack = ? AND slot = ? ORDER BY level, rowid");
        let mut query = db.prepare_cached(&sql).map_err(failed)?;
        query
            .query_map(params![pack.0, slot], |row| row.get(0))
            .and_then(Iterator::collect)
            .map_err(failed)
    }

    /// A base's deltas: the lowest level first, and else in the order in which they were noted.
    pub fn of(&self, base: &Place) -> Result<Vec<ChunkId>> {
        Ok(self
            .select("delta", base.pack.id, base.slot.number)?
            .into_iter()
            .map(ChunkId)
            .collect())
    }

    /// The packs that hold the deltas of the base in this slot.
    pub fn packs_of(&self, pack: PackId, slot: u32) -> Result<Vec<PackId>> {
        Ok(self
            .select("delta_pack", pack, slot)?
            .into_iter()
            .map(PackId)
            .collect())
    }
}
