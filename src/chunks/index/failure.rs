//! Damage that the index finds in its own rows is reported as SQLite would report it.

use rusqlite::{Error, ffi};

pub(super) fn corrupt() -> Error {
    Error::SqliteFailure(ffi::Error::new(ffi::SQLITE_CORRUPT), None)
}
