//! Every file below a folder.

use std::io;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, FileType, Stat};

use super::is_absent;
use super::top::{Top, kind};
use crate::storage::Listed;

/// A loop of links ends in an error, since the kernel follows only so many in one name.
pub(super) fn list(top: &Top, folder: &str) -> io::Result<Vec<Listed>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for (name, status) in top.entries(&folder)? {
            match kind(&status) {
                FileType::RegularFile => {
                    files.push(Listed::new(name, status.st_size as u64, modified(&status)))
                }
                FileType::Directory => folders.push(name),
                _ => {}
            }
        }
    }
    if files.is_empty() && is_broken_link(top, folder) {
        return Err(io::Error::other(
            "it is a link to a folder that is not there; check that its disk is mounted",
        ));
    }
    Ok(files)
}

fn is_broken_link(top: &Top, name: &str) -> bool {
    top.status(name).is_err_and(|cause| is_absent(&cause))
        && rustix::fs::statat(top, name, AtFlags::SYMLINK_NOFOLLOW)
            .is_ok_and(|status| kind(&status) == FileType::Symlink)
}

fn modified(status: &Stat) -> SystemTime {
    let since_1970 = Duration::new(u64::try_from(status.st_mtime).unwrap_or(0), status.st_mtime_nsec as u32);
    SystemTime::UNIX_EPOCH.checked_add(since_1970).unwrap_or(SystemTime::UNIX_EPOCH)
}
