//! The index's tables: one of packs, and tiers of chunks that grow tenfold from each to the next.

use std::path::Path;

use rusqlite::{Connection, Result, params};

use super::failure::corrupt;
use super::filter::Room;
use super::row;
use super::tier::Tier;
use crate::crypto::PackId;
use crate::format::features::Features;
use crate::format::pack::{Kind, Slot, Trailer};

const MIGRATIONS: [&str; 1] = [include_str!("../../../migrations/0001_index.sql")];
/// How many chunks each tier holds before they move on. The first fits SQLite's page cache.
const CAPACITIES: [i64; 4] = [125_000, 1_250_000, 12_500_000, i64::MAX];

/// Where the tables are kept.
#[derive(Clone, Copy)]
pub(crate) enum Home<'a> {
    /// A file that only this process uses while it runs.
    File(&'a Path),
    /// A temporary file, made only if the tables outgrow SQLite's page cache.
    Temporary,
    Memory,
}

/// Whom an index answers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Serves {
    Readers,
    /// Storing new chunks also takes features, and filters for the many chunks that are not there.
    Writers,
}

/// A row of `packs`.
#[derive(Clone, Copy)]
pub(crate) struct PackRow {
    pub number: i64,
    pub id: PackId,
    pub size: u64,
    pub kind: Kind,
    pub count: u32,
}

pub(crate) struct Index {
    pub(super) db: Connection,
    serves: Serves,
    pub(super) tiers: Vec<Tier>,
    /// Rows that wait in the unsorted tables, while packs are added in bulk.
    staged: Option<i64>,
}

fn connect(home: Home) -> Result<Connection> {
    let db = match home {
        Home::File(path) => Connection::open(path)?,
        Home::Temporary => Connection::open("")?,
        Home::Memory => Connection::open_in_memory()?,
    };
    db.execute_batch(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -20000; PRAGMA cell_size_check = ON",
    )?;
    db.execute_batch(match home {
        // Nothing is synced: what a power cut garbles fails its checksum, and is rebuilt.
        Home::File(_) => "PRAGMA synchronous = OFF; PRAGMA journal_mode = TRUNCATE",
        Home::Temporary => "PRAGMA journal_mode = OFF",
        Home::Memory => "PRAGMA temp_store = MEMORY",
    })?;
    Ok(db)
}

/// Tables from a later release count as damaged, and so are thrown away.
fn migrate(db: &Connection) -> Result<()> {
    let version: u32 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
    let pending = MIGRATIONS.get(version as usize..).ok_or_else(corrupt)?;
    if pending.is_empty() {
        return Ok(());
    }
    for migration in pending {
        db.execute_batch(migration)?;
    }
    db.pragma_update(None, "user_version", MIGRATIONS.len() as u32)
}

impl Index {
    /// Opens the tables, with a transaction that lasts until [`commit`](Self::commit).
    pub fn open(home: Home, serves: Serves) -> Result<Self> {
        let db = connect(home)?;
        db.execute_batch("BEGIN")?;
        migrate(&db)?;
        db.set_prepared_statement_cache_capacity(32);
        let room = Room::default();
        let mut tiers = Vec::new();
        for (number, capacity) in CAPACITIES.into_iter().enumerate() {
            tiers.push(Tier::open(&db, number, capacity, &room)?);
        }
        Ok(Self {
            db,
            serves,
            tiers,
            staged: None,
        })
    }

    /// Leaves most of the caching to the operating system, which is slower.
    pub fn shrink_page_cache(&self) -> Result<()> {
        self.db.execute_batch("PRAGMA cache_size = -2000")
    }

    pub fn commit(&self) -> Result<()> {
        self.db.execute_batch("COMMIT; BEGIN")
    }

    pub fn packs(&self) -> Result<Vec<PackRow>> {
        let mut query = self
            .db
            .prepare("SELECT number, id, size, kind, count FROM packs")?;
        let rows = query.query_map([], |row| {
            let kind = if row.get(3)? {
                Kind::Metadata
            } else {
                Kind::Data
            };
            let size = row.get::<_, u32>(2)?.into();
            Ok(PackRow {
                number: row.get(0)?,
                id: PackId(row.get(1)?),
                size,
                kind,
                count: row.get(4)?,
            })
        })?;
        rows.collect()
    }

    pub fn forget(&self, pack: &PackRow) -> Result<()> {
        self.db
            .prepare_cached("DELETE FROM packs WHERE number = ?")?
            .execute([pack.number])?;
        self.db
            .prepare_cached("UPDATE tallies SET dead = dead + ?")?
            .execute([pack.count])
            .map(drop)
    }

    /// Drops the rows of forgotten packs, once they are many.
    pub fn sweep(&mut self) -> Result<()> {
        let due = "SELECT dead > 0 AND dead > (SELECT total(count) / 2 FROM packs) FROM tallies";
        if self.db.query_row(due, [], |row| row.get(0))? {
            for tier in &mut self.tiers {
                tier.sweep(&self.db)?;
            }
            self.db.execute("UPDATE tallies SET dead = 0", [])?;
        }
        Ok(())
    }

    /// Packs added from here to [`end_bulk`](Self::end_bulk) are sorted once, and not found before
    /// that.
    pub fn begin_bulk(&mut self) -> Result<()> {
        self.staged = Some(0);
        self.db.execute_batch(
            "CREATE TEMP TABLE chunks_staged (prefix, pack, slot, place);
             CREATE TEMP TABLE features_staged (feature, pack, prefix)",
        )
    }

    pub fn end_bulk(&mut self) -> Result<()> {
        let staged = self.staged.take().unwrap_or(0);
        let number = self
            .tiers
            .iter()
            .take_while(|tier| staged > tier.capacity)
            .count();
        self.tiers[number].take_from(&self.db, "staged")?;
        self.db
            .execute_batch("DROP TABLE chunks_staged; DROP TABLE features_staged")?;
        self.spill_from(number)
    }

    /// Moves the rows of a tier that has grown on, as far as they must go.
    fn spill_from(&mut self, mut number: usize) -> Result<()> {
        while self.tiers[number].is_full() {
            self.tiers[number + 1].take_from(&self.db, number)?;
            self.tiers[number].clear(&self.db)?;
            number += 1;
        }
        if number > 0 && self.serves == Serves::Writers {
            self.tiers[number].build_filters(&self.db)?;
            self.commit()?;
        }
        Ok(())
    }

    pub fn add(&mut self, id: PackId, size: u64, trailer: Trailer) -> Result<PackRow> {
        let kind = trailer.kind;
        let count = trailer.count() as u32;
        self.db
            .prepare_cached("INSERT INTO packs (id, size, kind, count) VALUES (?, ?, ?, ?)")?
            .execute(params![id.0, size as i64, kind as u8, count])?;
        let number = self.db.last_insert_rowid();
        self.insert_chunks(id, number, trailer)?;
        match &mut self.staged {
            Some(staged) => *staged += i64::from(count),
            None => {
                self.tiers[0].grow(&self.db, count.into())?;
                self.spill_from(0)?;
            }
        }
        Ok(PackRow {
            number,
            id,
            size,
            kind,
            count,
        })
    }

    fn insert_chunks(&self, id: PackId, number: i64, trailer: Trailer) -> Result<()> {
        let tier = if self.staged.is_some() { "staged" } else { "0" };
        let insert_chunk = format!("INSERT INTO chunks_{tier} VALUES (?, ?, ?, ?)");
        let insert_feature = format!("INSERT OR IGNORE INTO features_{tier} VALUES (?, ?, ?)");
        let mut chunks = self.db.prepare_cached(&insert_chunk)?;
        let mut features = self.db.prepare_cached(&insert_feature)?;
        let mut place = Vec::new();
        for slot in trailer.into_slots() {
            let prefix = i64::from_be_bytes(slot.item.id.prefix());
            row::encode(id, &slot, &mut place);
            chunks.execute(params![prefix, number, slot.number, place])?;
            if self.serves == Serves::Writers
                && let Some(found) = slot.item.form.features()
            {
                for feature in found.numbers() {
                    features.execute([feature, number, prefix])?;
                }
            }
        }
        Ok(())
    }

    /// Calls `found` with each copy whose id starts with `prefix`, in the packs that `pack` knows
    /// by number.
    pub fn find<P>(
        &self,
        prefix: [u8; 8],
        pack: impl Fn(i64) -> Option<(PackId, P)>,
        mut found: impl FnMut(P, Slot),
    ) -> Result<()> {
        let prefix = i64::from_be_bytes(prefix);
        for tier in &self.tiers {
            tier.copies(&self.db, prefix, |number, slot, place| {
                if let Some((id, pack)) = pack(number) {
                    found(
                        pack,
                        row::decode(id, prefix, slot, place).ok_or_else(corrupt)?,
                    );
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// For each feature, the id prefix of a chunk that shares it, from the newest pack that
    /// `wanted` takes.
    pub fn resembling(
        &self,
        features: Features,
        wanted: impl Fn(i64) -> bool,
    ) -> Result<Vec<[u8; 8]>> {
        let mut prefixes = Vec::new();
        for feature in features.numbers() {
            let mut newest = None;
            for tier in &self.tiers {
                newest = newest.max(tier.sharing(&self.db, feature, &wanted)?);
            }
            prefixes.extend(newest.map(|(_, prefix)| prefix.to_be_bytes()));
        }
        prefixes.dedup();
        Ok(prefixes)
    }
}
