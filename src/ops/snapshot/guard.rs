//! Refuses a snapshot of a source that has become empty. It is mostly a disk that is not mounted, and retention
//! would in time replace every good snapshot with an empty one.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Dir, OFlags};

use crate::error::{Error, ErrorKind, Result};
use crate::live::folder::{Cursor, Folder, open_quietly};
use crate::live::sources::Sources;
use crate::live::status::Status;
use crate::store::Store;
use crate::text::escape_path;
use crate::{Browser, Exclusions, Snapshot};

pub(super) fn emptied(what: &str) -> Error {
    Error::new(ErrorKind::Refused, format!("{what} is empty, but was not in an earlier snapshot"))
        .with_hint("check that its disk is mounted; if it really is empty now, use --force")
}

/// Whether a folder holds nothing but a few empty folders, as a mount point may.
fn holds_no_file(path: &Path) -> io::Result<bool> {
    const MOST_FOLDERS: usize = 64;
    let (mut cursor, mut count) = (Cursor::default(), 0);
    let mut folders = vec![Folder::at(path.as_os_str().as_bytes())];
    while let Some(folder) = folders.pop() {
        let handle = cursor.open(&folder)?;
        for entry in Dir::new(open_quietly(handle, b".", OFlags::DIRECTORY)?)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if !matches!(name, b"." | b"..") {
                count += 1;
                if count > MOST_FOLDERS || !Status::at(handle, name)?.is_folder() {
                    return Ok(false);
                }
                folders.push(folder.child(name));
            }
        }
    }
    Ok(true)
}

/// Looks at each source before any work is done.
pub(super) fn refuse_emptied_sources(
    store: &Arc<Store>,
    sources: &Sources,
    exclusions: &Exclusions,
    earlier: &[&Snapshot],
) -> Result<()> {
    let browser = Browser { store: store.clone() };
    let mut outermost: Option<&Path> = None;
    for (real, path) in sources.present.iter().take_while(|_| !earlier.is_empty()) {
        store.vault.observer.check_cancelled()?;
        // A source within another comes and goes with that, unless it has to be named for being another disk.
        if outermost.is_none_or(|outer| !path.starts_with(outer)) {
            outermost = Some(path);
        } else if !exclusions.one_file_system {
            continue;
        }
        let had_files = |snapshot: &&Snapshot| {
            path.strip_prefix(&snapshot.root).is_ok_and(|below| {
                browser.lookup(snapshot, below.as_os_str().as_bytes()).is_ok_and(|old| old.contents.files > 0)
            })
        };
        if holds_no_file(real).unwrap_or(false) && earlier.iter().any(had_files) {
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
