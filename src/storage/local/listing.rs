//! Every file below a folder.

use std::io;
use std::os::fd::AsFd;

use crate::sys::kind::Kind;
use crate::sys::stat::Stat;

use super::top::{Top, is_absent};
use crate::storage::Listed;

/// A loop of links ends in an error, since the kernel follows only so many in one name.
pub(super) fn list(top: &Top, folder: &str) -> io::Result<Vec<Listed>> {
    let (mut files, mut folders) = (Vec::new(), vec![folder.to_owned()]);
    while let Some(folder) = folders.pop() {
        for (name, status) in top.entries(&folder)? {
            match status.kind {
                Kind::File => files.push(Listed::new(name, status.size, status.modified)),
                Kind::Folder => folders.push(name),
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
        && Stat::at(top.as_fd(), name.as_bytes()).is_ok_and(|status| status.kind == Kind::Symlink)
}
