//! Removing the caches of repositories that have not been used for months.
//!
//! The markers of encrypted locations stay. They are empty, and guard against a downgrade however
//! long it has been.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::names::{INDEX_SLOTS, TAG, TAG_FILE, is_own_name, lock_file};
use super::private::open_private;

/// Longer than the pause of a job that runs once a quarter.
const UNUSED_FOR: Duration = Duration::from_secs(100 * 24 * 3600);
/// Its time is that of the last use, and each process that uses the cache holds a shared lock on
/// it.
const IN_USE: &str = "in-use.lock";

/// Records a use of the cache in `folder`, which lasts until the result is dropped.
pub(super) fn mark_in_use(folder: &Path) -> Option<File> {
    let file = open_private(&folder.join(IN_USE))?;
    let _ = file.set_modified(SystemTime::now());
    file.try_lock_shared().ok().map(|()| file)
}

pub(super) fn remove_unused(root: &Path) {
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        let is_folder = entry.file_type().is_ok_and(|kind| kind.is_dir());
        if is_folder && is_own_name(&entry.file_name()) {
            // What cannot be examined or locked stays.
            let _ = remove_if_unused(&entry.path());
        }
    }
}

fn remove_if_unused(folder: &Path) -> io::Result<()> {
    if !is_old(folder)? || fs::read(folder.join(TAG_FILE))? != TAG.as_bytes() {
        return Ok(());
    }
    let _locks = lock_out_users(folder)?;
    fs::remove_dir_all(folder)
}

/// The first release marks no use, but leaves its traces on the files at the top.
fn is_old(folder: &Path) -> io::Result<bool> {
    for entry in fs::read_dir(folder)? {
        if !entry?
            .metadata()?
            .modified()?
            .elapsed()
            .is_ok_and(|age| age > UNUSED_FOR)
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Takes each lock that a process using the cache may hold, and fails if one does.
fn lock_out_users(folder: &Path) -> io::Result<Vec<File>> {
    let mut locks = Vec::new();
    for path in (0..INDEX_SLOTS)
        .map(|slot| lock_file(folder, slot))
        .chain([folder.join(IN_USE)])
    {
        let file = match File::options().write(true).open(path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => continue,
            opened => opened?,
        };
        file.try_lock()?;
        locks.push(file);
    }
    Ok(locks)
}
