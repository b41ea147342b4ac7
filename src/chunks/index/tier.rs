//! One tier of the index: a table of chunks, a table of features, and a filter in front of each.

use std::fmt::Display;

use rusqlite::{Connection, Result, params};

use super::failure::corrupt;
use super::filter::{Filter, Room};

/// How many of the packs that share a feature are considered.
const CANDIDATES: usize = 16;

pub(super) struct Tier {
    number: usize,
    pub capacity: i64,
    count: i64,
    /// How many chunks the filters were made for.
    filtered: i64,
    chunk_filter: Filter,
    feature_filter: Filter,
    room: Room,
    find_chunk: String,
    find_feature: String,
}

/// Filters take keys that are spread over all 64 bits, in the order of their tables.
fn chunk_key(prefix: i64) -> u64 {
    prefix.cast_unsigned() ^ (1 << 63)
}

fn feature_key(feature: i64) -> u64 {
    feature.cast_unsigned() << 16
}

fn chunk_filter(tier: usize, chunks: i64, room: &Room) -> Filter {
    Filter::new(2 * tier, chunks, room)
}

/// A chunk has two features.
fn feature_filter(tier: usize, chunks: i64, room: &Room) -> Filter {
    Filter::new(2 * tier + 1, chunks.saturating_mul(2), room)
}

impl Tier {
    pub fn open(db: &Connection, number: usize, capacity: i64, room: &Room) -> Result<Self> {
        // An empty tier is never searched, so a count that a power cut left behind is not taken for
        // that.
        let query = format!(
            "SELECT max(count, EXISTS (SELECT 1 FROM chunks_{number})), filtered FROM tiers \
             WHERE number = {number}"
        );
        let (count, filtered) = db.query_row(&query, [], |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(Self {
            number,
            capacity,
            count,
            filtered,
            chunk_filter: chunk_filter(number, filtered, room),
            feature_filter: feature_filter(number, filtered, room),
            room: room.clone(),
            find_chunk: format!("SELECT pack, slot, place FROM chunks_{number} WHERE prefix = ?"),
            find_feature: format!(
                "SELECT pack, prefix FROM features_{number} WHERE feature = ? ORDER BY pack DESC \
                 LIMIT {CANDIDATES}"
            ),
        })
    }

    pub fn is_full(&self) -> bool {
        self.count > self.capacity
    }

    fn save(&self, db: &Connection) -> Result<()> {
        let mut update =
            db.prepare_cached("UPDATE tiers SET count = ?, filtered = ? WHERE number = ?")?;
        update
            .execute(params![self.count, self.filtered, self.number as i64])
            .map(drop)
    }

    fn size_filters_for(&mut self, chunks: i64) {
        self.filtered = chunks;
        self.chunk_filter = chunk_filter(self.number, chunks, &self.room);
        self.feature_filter = feature_filter(self.number, chunks, &self.room);
    }

    /// Takes note of new rows, which the filters so far do not know.
    pub fn grow(&mut self, db: &Connection, added: i64) -> Result<()> {
        self.count = self.count.saturating_add(added);
        if self.filtered != 0 {
            self.chunk_filter.delete(db)?;
            self.feature_filter.delete(db)?;
            self.size_filters_for(0);
        }
        self.save(db)
    }

    /// Adds the rows of the tables whose names end in `source`.
    pub fn take_from(&mut self, db: &Connection, source: impl Display) -> Result<()> {
        let own = self.number;
        let added = db.execute(
            &format!("INSERT INTO chunks_{own} SELECT * FROM chunks_{source} ORDER BY 1, 2, 3"),
            [],
        )?;
        db.execute(
            &format!(
                "INSERT OR IGNORE INTO features_{own} SELECT * FROM features_{source} ORDER BY 1, 2"
            ),
            [],
        )?;
        self.grow(db, added as i64)
    }

    pub fn clear(&mut self, db: &Connection) -> Result<()> {
        db.execute_batch(&format!(
            "DELETE FROM chunks_{0}; DELETE FROM features_{0}",
            self.number
        ))?;
        self.count = 0;
        self.grow(db, 0)
    }

    /// Drops the rows of packs that are gone. The filters still hold for the rest.
    pub fn sweep(&mut self, db: &Connection) -> Result<()> {
        let sweep = |table: &str| {
            let number = self.number;
            db.execute(
                &format!(
                    "DELETE FROM {table}_{number} WHERE pack NOT IN (SELECT number FROM packs)"
                ),
                [],
            )
        };
        sweep("features")?;
        self.count = self.count.saturating_sub(sweep("chunks")? as i64);
        self.save(db)
    }

    pub fn build_filters(&mut self, db: &Connection) -> Result<()> {
        // The stored count has no checksum, and would decide how much is written.
        self.count = db.query_row(
            &format!("SELECT count(*) FROM chunks_{}", self.number),
            [],
            |row| row.get(0),
        )?;
        self.size_filters_for(self.count);
        let build = |filter: &Filter, column: &str, table: &str, key: fn(i64) -> u64| {
            let mut query = db.prepare(&format!(
                "SELECT {column} FROM {table}_{} ORDER BY 1",
                self.number
            ))?;
            filter.build(db, query.query_map([], |row| row.get(0).map(key))?)
        };
        build(&self.chunk_filter, "prefix", "chunks", chunk_key)?;
        build(&self.feature_filter, "feature", "features", feature_key)?;
        self.save(db)
    }

    /// Calls `found` with the pack, slot and place of each row that has this prefix.
    pub fn copies(
        &self,
        db: &Connection,
        prefix: i64,
        mut found: impl FnMut(i64, u32, &[u8]) -> Result<()>,
    ) -> Result<()> {
        if self.count == 0 || !self.chunk_filter.may_hold(db, chunk_key(prefix))? {
            return Ok(());
        }
        let mut query = db.prepare_cached(&self.find_chunk)?;
        let mut rows = query.query([prefix])?;
        while let Some(row) = rows.next()? {
            found(
                row.get(0)?,
                row.get(1)?,
                row.get_ref(2)?.as_blob().map_err(|_| corrupt())?,
            )?;
        }
        Ok(())
    }

    /// The newest pack that `wanted` takes and that has the feature, and the prefix of its chunk
    /// that does.
    pub fn sharing(
        &self,
        db: &Connection,
        feature: i64,
        wanted: impl Fn(i64) -> bool,
    ) -> Result<Option<(i64, i64)>> {
        if self.count == 0 || !self.feature_filter.may_hold(db, feature_key(feature))? {
            return Ok(None);
        }
        let mut query = db.prepare_cached(&self.find_feature)?;
        let mut rows = query.query_map([feature], |row| Ok((row.get(0)?, row.get(1)?)))?;
        rows.find(|row| row.as_ref().map_or(true, |&(pack, _)| wanted(pack)))
            .transpose()
    }
}
