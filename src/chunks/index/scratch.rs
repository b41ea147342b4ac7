//! Tables for one run's bookkeeping, where that could outgrow memory.

use rusqlite::{Connection, Result};

/// An empty database that keeps 16 MB in memory, and the rest in a temporary file.
pub(crate) fn scratch_database() -> Result<Connection> {
    let db = Connection::open("")?;
    db.execute_batch("PRAGMA journal_mode = OFF; PRAGMA cache_size = -16000; BEGIN")?;
    Ok(db)
}
