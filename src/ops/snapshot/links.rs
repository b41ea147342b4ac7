//! Remembers the files with several names that this run has read, so that each is read once. There
//! may be many millions, so they go into a scratch database. If that fails, the only cost is that
//! files are read again.

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};

use crate::chunks::scratch_database;
use crate::sys::status::Status;
use crate::tree::{Entry, FileTime};

/// One version of one file. Files that lie together on the disk have keys that lie together.
fn key(device: u64, (inode, size, modified, changed): (u64, u64, FileTime, FileTime)) -> Vec<u8> {
    let mut key = [device, inode, size].map(u64::to_be_bytes).concat();
    for time in [modified, changed] {
        key.extend(time.seconds.to_be_bytes());
        key.extend(time.nanoseconds.to_be_bytes());
    }
    key
}

#[derive(Default)]
enum Table {
    #[default]
    Unneeded,
    Open(Connection),
    Failed,
}

#[derive(Default)]
pub(super) struct Links(Mutex<Table>);

fn create() -> rusqlite::Result<Connection> {
    let db = scratch_database()?;
    db.execute_batch("CREATE TABLE file (key BLOB PRIMARY KEY, entry BLOB) WITHOUT ROWID")?;
    Ok(db)
}

impl Links {
    fn ask<T>(&self, query: impl FnOnce(&Connection) -> rusqlite::Result<T>) -> Option<T> {
        let mut table = self.0.lock();
        let Table::Open(db) = &*table else {
            return None;
        };
        query(db).inspect_err(|_| *table = Table::Failed).ok()
    }

    /// Takes note that a file is about to be read, and says whether that has happened under another
    /// name.
    pub fn is_repeat(&self, status: &Status) -> bool {
        if let table @ Table::Unneeded = &mut *self.0.lock() {
            *table = create().map_or(Table::Failed, Table::Open);
        }
        let key = key(status.identity.device, status.version());
        self.ask(|db| {
            db.prepare_cached("INSERT OR IGNORE INTO file VALUES (?, NULL)")?
                .execute([key])
        }) == Some(0)
    }

    /// Hears of each entry that is complete. One with a flaw has no change time, and so is not
    /// found again.
    pub fn note(&self, entry: &Entry) {
        let Some(link) = entry.link.filter(|_| entry.is_file()) else {
            return;
        };
        self.ask(|db| {
            let key = key(
                link.device,
                (entry.inode, entry.size(), entry.modified, entry.changed),
            );
            let mut record = Vec::new();
            entry.encode(&mut record);
            db.prepare_cached("UPDATE file SET entry = ? WHERE key = ? AND entry IS NULL")?
                .execute((record, key))
        });
    }

    /// The entry that this version of a file has under another name.
    pub fn find(&self, status: &Status) -> Option<Entry> {
        let key = key(status.identity.device, status.version());
        let record = self.ask(|db| {
            let mut query =
                db.prepare_cached("SELECT entry FROM file WHERE key = ? AND entry IS NOT NULL")?;
            query
                .query_row([key], |row| row.get::<_, Vec<u8>>(0))
                .optional()
        });
        Entry::decode(&record??).ok()
    }
}
