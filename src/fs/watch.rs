//! Notices that a source, or a mount below it, has gone while it was read.
//!
//! A disk that is unmounted gives no error. Its files are just not found, as if each had been
//! deleted.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use super::folder::{Cursor, Folder};
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::sys::kind::Kind;
use crate::sys::listing::each_name;
use crate::sys::open;
use crate::sys::status::Status;

/// A bare mount point holds no more folders than this.
const MOST_FOLDERS: usize = 64;

/// The top folder of a source or mount, as it was when the scan entered it.
pub(crate) struct Watch {
    folder: Arc<Folder>,
    entered: Status,
    /// The paths of the mounts below it, which are not its own and may not be touched.
    mounts: Vec<Vec<u8>>,
    /// It is known to have held a file during the run.
    held_files: AtomicBool,
    /// Something in it was listed and then not found.
    lost_some: AtomicBool,
    /// Why it counts as gone. It stays so even if it comes back, since files were missed meanwhile.
    gone: OnceLock<Error>,
}

pub(super) fn went_away(how: &str) -> Error {
    Error::new(
        ErrorKind::Unavailable,
        format!("it was {how} during the snapshot"),
    )
}

impl Watch {
    pub(super) fn new(folder: Arc<Folder>, entered: Status, mounts: Vec<Vec<u8>>) -> Self {
        let (held_files, lost_some, gone) = Default::default();
        Self {
            folder,
            entered,
            mounts,
            held_files,
            lost_some,
            gone,
        }
    }

    pub(super) fn covers(&self, folder: &Status) -> bool {
        self.entered.is_on_same_mount(folder)
    }

    pub(super) fn expect_files(&self) {
        self.held_files.store(true, Ordering::Relaxed);
    }

    /// Hears that something in it was not found, and says whether that is because all of it has
    /// gone.
    pub(super) fn explains_absence(&self) -> bool {
        self.expect_files();
        self.lost_some.store(true, Ordering::Relaxed);
        self.confirm().is_err()
    }

    /// Fails if it has gone. To be called once everything in it has been read.
    pub fn confirm(&self) -> Result<()> {
        if let Some(error) = self.gone.get() {
            return Err(error.clone());
        }
        self.look()
            .map_err(|error| self.gone.get_or_init(|| error).clone())
    }

    fn look(&self) -> Result<()> {
        // A descriptor that is already open would still lead into a disk that was unmounted lazily.
        let now = Cursor::default().open(&self.folder).and_then(Status::of);
        let now = now.doing(|| "it went out of reach during the snapshot")?;
        if !now.is_on_same_mount(&self.entered) {
            return Err(went_away("unmounted"));
        }
        // Some file systems renumber what is not in use, so a new number alone means nothing.
        if now.identity != self.entered.identity && self.lost_some.load(Ordering::Relaxed) {
            return Err(went_away("replaced"));
        }
        if self.held_files.load(Ordering::Relaxed)
            && holds_no_file(&self.folder, &self.mounts).unwrap_or(false)
        {
            return Err(went_away("emptied"));
        }
        Ok(())
    }
}

/// Whether a folder holds nothing but a few empty folders, as a mount point may. The paths below it
/// that are `off_limits` are not touched, and count as content.
pub(crate) fn holds_no_file(top: &Arc<Folder>, off_limits: &[Vec<u8>]) -> io::Result<bool> {
    let (mut cursor, mut count) = (Cursor::default(), 0);
    let mut folders = vec![(top.clone(), Vec::new())];
    while let Some((folder, path)) = folders.pop() {
        let handle = cursor.open(&folder)?;
        let content = each_name(open::folder_quietly(handle, b".")?.as_fd(), |name, kind| {
            let mut path = path.clone();
            crate::tree::walk::push_name(&mut path, name);
            let is_folder = || match kind {
                Kind::Unknown => Status::at(handle, name).is_ok_and(|status| status.is_folder()),
                kind => kind == Kind::Folder,
            };
            count += 1;
            if count > MOST_FOLDERS || off_limits.contains(&path) || !is_folder() {
                return ControlFlow::Break(());
            }
            folders.push((folder.child(name), path));
            ControlFlow::Continue(())
        })?;
        if content.is_some() {
            return Ok(false);
        }
    }
    Ok(true)
}
