//! Finds out, before any work is done, which sources and mounts hold files, so that it shows if one
//! is emptied.

use std::io;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::exclude::{Exclusions, FolderView, Rules, Scope, read_start};
use super::folder::{Cursor, Folder};
use super::sources::{Source, Sources, mounts_below};
use super::watch::holds_no_file;
use crate::error::Result;
use crate::sys::status::Status;
use crate::tree::walk::{names, push_name};

/// A folder on disk that has not been listed.
struct Unlisted<'a>(BorrowedFd<'a>);

impl FolderView for Unlisted<'_> {
    fn has(&self, name: &[u8]) -> bool {
        Status::at(self.0, name).is_ok()
    }

    fn read_start(&self, name: &[u8], limit: usize) -> io::Result<Vec<u8>> {
        read_start(self.0, name, limit)
    }
}

/// The folder at a path below a source, unless it is left out or cannot be reached. It is not
/// touched itself.
fn reach(rules: &Rules, source: &Source, below: &[u8]) -> Option<Arc<Folder>> {
    let (mut cursor, mut scope) = (Cursor::default(), Scope::default());
    let mut folder = Folder::at(source.real_bytes());
    let mut path = source.path.as_os_str().as_bytes().to_vec();
    for name in names(below) {
        // The scan will warn of whatever is wrong with an ignore file.
        scope = rules.enter(&scope, &path, &Unlisted(cursor.open(&folder).ok()?), &drop);
        push_name(&mut path, name);
        if rules.leaves_out_by_name(&scope, &path, true) {
            return None;
        }
        folder = folder.child(name);
    }
    Some(folder)
}

impl Sources {
    /// Whether a folder at this path of the snapshot would be stored, if it were there. Nothing
    /// that is left out is touched, and neither is the folder itself.
    pub fn would_take(&self, exclusions: &Exclusions, wanted: &Path) -> Result<bool> {
        let rules = Rules::new(exclusions, self.anchors())?;
        // The innermost, since a source is taken even where it lies in what another leaves out.
        let Some(source) = self
            .present
            .iter()
            .rfind(|source| wanted.starts_with(&source.path))
        else {
            return Ok(false);
        };
        let mut cursor = Cursor::default();
        let mut scope = Scope::default();
        let mut folder = Folder::at(source.real_bytes());
        let mut path = source.path.as_os_str().as_bytes().to_vec();
        for name in wanted.strip_prefix(&source.path).unwrap_or(wanted) {
            // A folder that has gone has no ignore file, but those above it still apply.
            if let Ok(handle) = cursor.open(&folder) {
                scope = rules.enter(&scope, &path, &Unlisted(handle), &drop);
            }
            push_name(&mut path, name.as_bytes());
            if rules.leaves_out_by_name(&scope, &path, true) {
                return Ok(false);
            }
            folder = folder.child(name.as_bytes());
        }
        Ok(true)
    }

    /// Whatever fails here is left for the scan to report.
    pub fn look_inside(
        &mut self,
        exclusions: &Exclusions,
        is_stopped: &dyn Fn() -> bool,
    ) -> Result<()> {
        let rules = Rules::new(exclusions, self.anchors())?;
        for source in self.present.iter_mut().take_while(|_| !is_stopped()) {
            // A source within another comes and goes with that, unless it has to be named for being
            // another disk.
            if !source.is_folder() || (source.is_nested && !exclusions.one_file_system) {
                continue;
            }
            let mounts = mounts_below(&self.mounts, source);
            let mut off_limits = Vec::new();
            for (below, mount) in mounts.all() {
                let wanted = (!exclusions.one_file_system)
                    .then(|| reach(&rules, source, below))
                    .flatten();
                let Some(folder) = wanted else {
                    off_limits.push(below.to_vec());
                    continue;
                };
                if matches!(
                    holds_no_file(&folder, &mounts.within(below).paths()),
                    Ok(false)
                ) {
                    self.filled_mounts.insert(mount.id);
                }
            }
            let is_bare = holds_no_file(&Folder::at(source.real_bytes()), &off_limits);
            source.holds_files = is_bare.ok().map(|is_bare| !is_bare);
        }
        Ok(())
    }
}
