//! Snapshots to and from tar archives.

mod export;
mod import;
mod tar;

pub use export::ExportReport;
pub use import::ImportOptions;

use crate::error::{Error, ErrorKind};

/// The error for a scratch database that has failed.
fn scratch_failed(cause: rusqlite::Error) -> Error {
    Error::new(ErrorKind::Other, format!("cannot keep a temporary list of the archive's members: {cause}"))
        .with_hint("set TMPDIR to a folder with free space")
}
