//! Refuses a snapshot of a source that has become empty. It is mostly a disk that is not mounted,
//! and retention would in time replace every good snapshot with an empty one.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use crate::chunks::ChunkStore;
use crate::error::{Error, ErrorKind, Result};
use crate::fs::sources::{Source, Sources};
use crate::remedy::Remedy;
use crate::text::escape_path;
use crate::tree::{Browser, Snapshot};

pub(super) fn emptied(what: &str) -> Error {
    Error::new(
        ErrorKind::Refused,
        format!("{what} is empty, but was not in an earlier snapshot"),
    )
    .with_remedy(Remedy::MountOrForce)
}

/// Looks at each source before any work is done.
pub(super) fn refuse_emptied_sources(
    store: &Arc<ChunkStore>,
    sources: &Sources,
    earlier: &[Snapshot],
) -> Result<()> {
    for source in &sources.present {
        let leads_nowhere = source.target.is_none() && !source.is_nested;
        if (leads_nowhere || source.holds_files == Some(false)) && had_files(store, source, earlier)
        {
            let what = if leads_nowhere { "the target of " } else { "" };
            return Err(emptied(&format!("{what}{}", escape_path(&source.real))));
        }
    }
    Ok(())
}

/// Looks at a source in which the scan found no file, although the first look did: all that it
/// holds is excluded.
pub(super) fn refuse_excluded_source(
    store: &Arc<ChunkStore>,
    source: &Source,
    earlier: &[Snapshot],
) -> Result<()> {
    if source.holds_files == Some(true) && had_files(store, source, earlier) {
        return Err(emptied(&format!(
            "{}, after exclusions,",
            escape_path(&source.real)
        )));
    }
    Ok(())
}

fn had_files(store: &Arc<ChunkStore>, source: &Source, earlier: &[Snapshot]) -> bool {
    let browser = Browser {
        store: store.clone(),
    };
    earlier.iter().any(|snapshot| {
        let Ok(below) = source.path.strip_prefix(&snapshot.root) else {
            return false;
        };
        let old = browser.lookup(snapshot, below.as_os_str().as_bytes());
        old.is_ok_and(|old| old.contents.files > 0 || old.size() > 0)
    })
}

/// Looks at the result, which catches patterns that exclude everything too.
pub(super) fn refuse_emptied_snapshot(snapshot: &Snapshot, earlier: &[Snapshot]) -> Result<()> {
    let is_emptied = snapshot.totals.files == 0
        && snapshot.is_complete()
        && earlier.iter().any(|other| other.totals.files > 0);
    if is_emptied {
        Err(emptied("the source, after exclusions,"))
    } else {
        Ok(())
    }
}
