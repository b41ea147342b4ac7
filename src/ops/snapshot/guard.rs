//! Refuses a snapshot of a source that has become empty. It is mostly a disk that is not mounted, and retention
//! would in time replace every good snapshot with an empty one.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::sources::Sources;
use crate::remedy::Remedy;
use crate::text::escape_path;
use crate::tree::{Browser, Snapshot};

pub(super) fn emptied(what: &str) -> Error {
    Error::new(ErrorKind::Refused, format!("{what} is empty, but was not in an earlier snapshot"))
        .with_remedy(Remedy::MountOrForce)
}

pub(super) fn not_mounted() -> Error {
    Error::new(
        ErrorKind::Unavailable,
        "it is empty, and the disk that earlier snapshots found here is not mounted",
    )
    .with_remedy(Remedy::MountOrForget)
}

/// Looks at each source before any work is done.
pub(super) fn refuse_emptied_sources(
    store: &Arc<ChunkStore>,
    sources: &Sources,
    earlier: &[Snapshot],
) -> Result<()> {
    let browser = Browser { store: store.clone() };
    for source in &sources.present {
        let had_files = |snapshot: &Snapshot| {
            source.path.strip_prefix(&snapshot.root).is_ok_and(|below| {
                let old = browser.lookup(snapshot, below.as_os_str().as_bytes());
                old.is_ok_and(|old| old.contents.files > 0 || old.size() > 0)
            })
        };
        let leads_nowhere = source.target.is_none() && !source.is_nested;
        if (leads_nowhere || source.holds_files == Some(false)) && earlier.iter().any(had_files) {
            let what = if leads_nowhere { "the target of " } else { "" };
            return Err(emptied(&format!("{what}{}", escape_path(&source.real))));
        }
    }
    Ok(())
}

/// Looks at the result, which catches patterns that exclude everything too.
pub(super) fn refuse_emptied_snapshot(snapshot: &Snapshot, earlier: &[Snapshot]) -> Result<()> {
    let is_emptied = snapshot.totals.files == 0
        && snapshot.is_complete()
        && earlier.iter().any(|other| other.totals.files > 0);
    if is_emptied { Err(emptied("the source, after exclusions,")) } else { Ok(()) }
}
