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
        db.execute_batch("CREATE TABLE uses (pack, slot, cost, gain, delta, delta_pack)")
            .map_err(failed)?;
        Ok(Self(Mutex::new(db)))
    }

    pub fn note(&self, route: &Route) -> Result<()> {
        let size_of = |place: &Place| i64::from(place.slot.item.size());
        let (delta, joined): (_, i64) = (&route.place, route.bases.iter().map(size_of).sum());
        for base in &route.bases {
            // Stored whole, the delta would compress about as its bases do, and each bears its part
            // of that.
            let cost = base.cost() as i64;
            let gain =
                delta.cost() as i64 / route.bases.len() as i64 - cost * size_of(delta) / joined;
            let row = params![
                base.pack.id.0,
                base.slot.number,
                cost,
                gain,
                delta.id().0,
                delta.pack.id.0
            ];
            let db = self.0.lock();
            db.prepare_cached("INSERT INTO uses VALUES (?, ?, ?, ?, ?, ?)")
                .and_then(|mut insert| insert.execute(row))
                .map_err(failed)?;
        }
        Ok(())
    }

    /// Calls `found` with each base's pack and slot, and the bytes that storing its deltas whole
    /// would save.
    pub fn savings(&self, mut found: impl FnMut(PackId, usize, i64)) -> Result<()> {
        let db = self.0.lock();
        let mut each = || {
            db.execute_batch("CREATE INDEX IF NOT EXISTS by_base ON uses (pack, slot)")?;
            let mut query = db.prepare(
                "SELECT pack, slot, max(cost) + sum(gain) FROM uses GROUP BY pack, slot",
            )?;
            let mut rows = query.query([])?;
            while let Some(row) = rows.next()? {
                found(
                    PackId(row.get(0)?),
                    row.get::<_, u32>(1)? as usize,
                    row.get(2)?,
                );
            }
            Ok(())
        };
        each().map_err(failed)
    }

    fn select(&self, column: &str, pack: PackId, slot: u32) -> Result<Vec<[u8; 32]>> {
        let db = self.0.lock();
        let sql = format!("SELECT {column} FROM uses WHERE pack = ? AND slot = ? ORDER BY rowid");
        let mut query = db.prepare_cached(&sql).map_err(failed)?;
        query
            .query_map(params![pack.0, slot], |row| row.get(0))
            .and_then(Iterator::collect)
            .map_err(failed)
    }

    /// A base's deltas, in the order in which they were noted.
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
