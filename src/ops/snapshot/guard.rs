//! Refuses a snapshot of a source that has become empty. It is mostly a disk that is not mounted, and retention
//! would in time replace every good snapshot with an empty one.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use crate::error::{Error, ErrorKind, Result};
use crate::live::sources::Sources;
use crate::store::Store;
use crate::text::escape_path;
use crate::{Browser, Snapshot};

pub(super) fn emptied(what: &str) -> Error {
    Error::new(ErrorKind::Refused, format!("{what} is empty, but was not in an earlier snapshot"))
        .with_hint("check that its disk is mounted; if it really is empty now, use --force")
}

/// Whether a folder holds nothing but a few empty folders, as a mount point may.
fn holds_no_file(path: &std::path::Path) -> bool {
    const MOST_FOLDERS: usize = 64;
    let mut entries = walkdir::WalkDir::new(path).min_depth(1).into_iter();
    let only_folders =
        entries.by_ref().take(MOST_FOLDERS).all(|entry| entry.is_ok_and(|entry| entry.file_type().is_dir()));
    only_folders && entries.next().is_none()
}

/// Looks at each source before any work is done.
pub(super) fn refuse_emptied_sources(
    store: &Arc<Store>,
    sources: &Sources,
    earlier: &[&Snapshot],
) -> Result<()> {
    let browser = Browser { store: store.clone() };
    for (real, path) in sources.present.iter().filter(|(real, _)| !earlier.is_empty() && real.is_dir()) {
        let had_files = |snapshot: &&Snapshot| {
            // Sources within sources are not recorded, and come and go with what holds them.
            snapshot.paths.contains(path)
                && browser
                    .lookup(snapshot, path.as_os_str().as_bytes())
                    .is_ok_and(|old| old.contents.files > 0)
        };
        if earlier.iter().any(had_files) && holds_no_file(real) {
            return Err(emptied(&escape_path(real)));
        }
    }
    Ok(())
}

/// Looks at the result, which catches patterns that exclude everything too.
pub(super) fn refuse_emptied_snapshot(snapshot: &Snapshot, earlier: &[&Snapshot]) -> Result<()> {
    let is_emptied = snapshot.totals.files == 0
        && snapshot.is_complete()
        && earlier.iter().any(|other| other.totals.files > 0);
    if is_emptied { Err(emptied("the source, after exclusions,")) } else { Ok(()) }
}
