//! The SQLite tables that say where each chunk is. They are never the authority, and may be thrown away.

use std::path::Path;

use rusqlite::{Connection, params};

use super::features::Features;
use super::pack::{Extent, Form, Item, Kind, Slot, Trailer};
use super::wire::{Fields, Put};
use super::{ChunkId, PackId};

type Result<T> = rusqlite::Result<T>;

const MIGRATIONS: [&str; 1] = [include_str!("../../migrations/0001_index.sql")];
/// Recent rows move to the large tables when there are this many.
const MAX_RECENT: i64 = 200_000;
const CHECKSUM: usize = 8;

/// Where the tables are kept.
#[derive(Clone, Copy)]
pub(super) enum Home<'a> {
    /// A file that only this process uses while it runs.
    File(&'a Path),
    /// A temporary file, made only if the tables outgrow SQLite's page cache.
    Temporary,
    Memory,
}

/// A row of `packs`.
#[derive(Clone, Copy)]
pub(super) struct PackRow {
    pub number: i64,
    pub id: PackId,
    pub size: u64,
    pub kind: Kind,
    pub count: u32,
}

pub(super) struct Index {
    db: Connection,
    keeps_features: bool,
    /// Rows that wait in the unsorted tables, while packs are added in bulk.
    staged: Option<i64>,
}

/// A scratch database for one run's bookkeeping, whose memory is bounded.
pub(crate) fn scratch_database() -> Result<Connection> {
    let db = Connection::open("")?;
    db.execute_batch("PRAGMA journal_mode = OFF; PRAGMA cache_size = -16000; BEGIN")?;
    Ok(db)
}

fn checksum(pack: PackId, prefix: i64, slot: u32, place: &[u8]) -> [u8; CHECKSUM] {
    let mut hasher = blake3::Hasher::new_keyed(&pack.0);
    let hash = hasher.update(&prefix.to_le_bytes()).update(&slot.to_le_bytes()).update(place).finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

fn encode_place(pack: PackId, slot: &Slot, place: &mut Vec<u8>) {
    place.clear();
    place.extend(&slot.item.id.0[8..]);
    for number in [slot.block.offset, slot.block.length, slot.start, slot.share, slot.item.stored] {
        place.put_number(number.into());
    }
    match slot.item.form {
        Form::Whole(_) => Form::Whole(None).encode(place),
        ref delta => delta.encode(place),
    }
    place.extend(checksum(pack, i64::from_be_bytes(slot.item.id.prefix()), slot.number, place));
}

fn decode_place(pack: PackId, prefix: i64, number: u32, place: &[u8]) -> Option<Slot> {
    let (place, claimed) = place.split_last_chunk()?;
    let mut fields = Fields::new(place, "index row");
    let mut decode = || {
        fields.require(checksum(pack, prefix, number, place) == *claimed)?;
        let mut id = ChunkId([0; 32]);
        id.0[..8].copy_from_slice(&prefix.to_be_bytes());
        id.0[8..].copy_from_slice(fields.take(24)?);
        let block = Extent { offset: fields.small()?, length: fields.small()? };
        let (start, share, stored) = (fields.small()?, fields.small()?, fields.small()?);
        Ok::<_, crate::Error>(Slot {
            number,
            block,
            start,
            share,
            item: Item { id, stored, form: Form::decode(&mut fields)? },
        })
    };
    decode().ok()
}

fn corrupt() -> rusqlite::Error {
    rusqlite::Error::SqliteFailure(rusqlite::ffi::Error::new(rusqlite::ffi::SQLITE_CORRUPT), None)
}

impl Index {
    /// Opens the tables, with a transaction that lasts until [`commit`](Self::commit).
    pub fn open(home: Home, keeps_features: bool) -> Result<Self> {
        let (db, settings) = match home {
            // Nothing is synced: what a power cut garbles fails its checksum, and is rebuilt.
            Home::File(path) => {
                (Connection::open(path)?, "PRAGMA synchronous = OFF; PRAGMA journal_mode = TRUNCATE")
            }
            Home::Temporary => (Connection::open("")?, "PRAGMA journal_mode = OFF"),
            Home::Memory => (Connection::open_in_memory()?, "PRAGMA temp_store = MEMORY"),
        };
        db.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA cache_size = -20000; PRAGMA cell_size_check = ON",
        )?;
        db.execute_batch(settings)?;
        db.execute_batch("BEGIN")?;
        let version: u32 = db.pragma_query_value(None, "user_version", |row| row.get(0))?;
        let pending = MIGRATIONS.get(version as usize..).ok_or_else(corrupt)?;
        if !pending.is_empty() {
            pending.iter().try_for_each(|migration| db.execute_batch(migration))?;
            db.pragma_update(None, "user_version", MIGRATIONS.len() as u32)?;
        }
        Ok(Self { db, keeps_features, staged: None })
    }

    pub fn commit(&self) -> Result<()> {
        self.db.execute_batch("COMMIT; BEGIN")
    }

    pub fn packs(&self) -> Result<Vec<PackRow>> {
        let mut query = self.db.prepare("SELECT number, id, size, kind, count FROM packs")?;
        let rows = query.query_map([], |row| {
            let kind = if row.get(3)? { Kind::Metadata } else { Kind::Data };
            let size = row.get::<_, u32>(2)?.into();
            Ok(PackRow { number: row.get(0)?, id: PackId(row.get(1)?), size, kind, count: row.get(4)? })
        })?;
        rows.collect()
    }

    pub fn forget(&self, pack: &PackRow) -> Result<()> {
        self.db.prepare_cached("DELETE FROM packs WHERE number = ?")?.execute([pack.number])?;
        self.db.prepare_cached("UPDATE tallies SET dead = dead + ?")?.execute([pack.count]).map(drop)
    }

    /// Drops the rows of forgotten packs, once they are many.
    pub fn sweep(&self) -> Result<()> {
        let due = "SELECT dead > 0 AND dead > (SELECT total(count) / 2 FROM packs) FROM tallies";
        if self.db.query_row(due, [], |row| row.get(0))? {
            for table in ["chunks", "recent_chunks", "features", "recent_features"] {
                self.db.execute(
                    &format!("DELETE FROM {table} WHERE pack NOT IN (SELECT number FROM packs)"),
                    [],
                )?;
            }
            self.db.execute("UPDATE tallies SET dead = 0", [])?;
        }
        Ok(())
    }

    /// Packs added from here to [`end_bulk`](Self::end_bulk) are sorted once, and not found before that.
    pub fn begin_bulk(&mut self) -> Result<()> {
        self.staged = Some(0);
        self.db.execute_batch(
            "CREATE TEMP TABLE staged_chunks (prefix, pack, slot, place);
             CREATE TEMP TABLE staged_features (feature, pack, prefix)",
        )
    }

    pub fn end_bulk(&mut self) -> Result<()> {
        let staged = self.staged.take().unwrap_or(0);
        let tier = if staged > MAX_RECENT / 4 { "" } else { "recent_" };
        self.db.execute_batch(&format!(
            "INSERT INTO {tier}chunks SELECT * FROM staged_chunks ORDER BY 1, 2, 3;
             INSERT OR IGNORE INTO {tier}features SELECT * FROM staged_features ORDER BY 1, 2;
             DROP TABLE staged_chunks; DROP TABLE staged_features"
        ))?;
        self.note_recent(if tier.is_empty() { 0 } else { staged })
    }

    fn note_recent(&self, added: i64) -> Result<()> {
        let update = "UPDATE tallies SET recent = recent + ? RETURNING recent";
        if self.db.query_row(update, [added], |row| row.get::<_, i64>(0))? > MAX_RECENT {
            self.db.execute_batch(
                "INSERT INTO chunks SELECT * FROM recent_chunks; DELETE FROM recent_chunks;
                 INSERT OR IGNORE INTO features SELECT * FROM recent_features; DELETE FROM recent_features;
                 UPDATE tallies SET recent = 0",
            )?;
            self.commit()?;
        }
        Ok(())
    }

    pub fn add(&mut self, id: PackId, size: u64, trailer: Trailer) -> Result<PackRow> {
        let (kind, count) = (trailer.kind, trailer.count() as u32);
        self.db
            .prepare_cached("INSERT INTO packs (id, size, kind, count) VALUES (?, ?, ?, ?)")?
            .execute(params![id.0, size as i64, kind as u8, count])?;
        let number = self.db.last_insert_rowid();
        let tier = if self.staged.is_some() { "staged" } else { "recent" };
        let mut chunks = self.db.prepare_cached(&format!("INSERT INTO {tier}_chunks VALUES (?, ?, ?, ?)"))?;
        let mut features =
            self.db.prepare_cached(&format!("INSERT OR IGNORE INTO {tier}_features VALUES (?, ?, ?)"))?;
        let mut place = Vec::new();
        for slot in trailer.into_slots() {
            let prefix = i64::from_be_bytes(slot.item.id.prefix());
            encode_place(id, &slot, &mut place);
            chunks.execute(params![prefix, number, slot.number, place])?;
            if let (Form::Whole(Some(found)), true) = (&slot.item.form, self.keeps_features) {
                found
                    .numbers()
                    .iter()
                    .try_for_each(|&feature| features.execute([feature, number, prefix]).map(drop))?;
            }
        }
        match &mut self.staged {
            Some(staged) => *staged += i64::from(count),
            None => self.note_recent(count.into())?,
        }
        Ok(PackRow { number, id, size, kind, count })
    }

    /// Calls `found` with each copy whose id starts with `prefix`, in the packs that `pack` knows by number.
    pub fn find<P>(
        &self,
        prefix: [u8; 8],
        pack: impl Fn(i64) -> Option<(PackId, P)>,
        mut found: impl FnMut(P, Slot),
    ) -> Result<()> {
        let prefix = i64::from_be_bytes(prefix);
        let mut query = self.db.prepare_cached(
            "SELECT pack, slot, place FROM chunks WHERE prefix = ?1
             UNION ALL SELECT pack, slot, place FROM recent_chunks WHERE prefix = ?1",
        )?;
        let mut rows = query.query([prefix])?;
        while let Some(row) = rows.next()? {
            if let Some((id, pack)) = pack(row.get(0)?) {
                let place = row.get_ref(2)?.as_blob().map_err(|_| corrupt())?;
                found(pack, decode_place(id, prefix, row.get(1)?, place).ok_or_else(corrupt)?);
            }
        }
        Ok(())
    }

    /// For each feature, the id prefix of a chunk that shares it, from the newest pack that `wanted` takes.
    pub fn resembling(&self, features: Features, wanted: impl Fn(i64) -> bool) -> Result<Vec<[u8; 8]>> {
        let mut query = self.db.prepare_cached(
            "SELECT pack, prefix FROM features WHERE feature = ?1
             UNION ALL SELECT pack, prefix FROM recent_features WHERE feature = ?1 ORDER BY 1 DESC LIMIT 16",
        )?;
        let mut prefixes = Vec::new();
        for feature in features.numbers() {
            let mut rows = query.query([feature])?;
            while let Some(row) = rows.next()? {
                if wanted(row.get(0)?) {
                    prefixes.push(row.get::<_, i64>(1)?.to_be_bytes());
                    break;
                }
            }
        }
        prefixes.dedup();
        Ok(prefixes)
    }
}
