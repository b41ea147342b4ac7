//! What the file system under a repository can be trusted with.

use std::os::fd::AsFd;

use super::top::Top;
use crate::storage::kernel_id;
use crate::sys::disks::FileSystem;

/// Whether the repository and each folder at its top, which may be a link or a mount, is on a local
/// disk.
pub(super) fn is_all_local(top: &Top) -> bool {
    let Ok(entries) = top.entries("") else {
        return false;
    };
    let mut folders = entries.iter().filter(|(_, status)| status.is_folder());
    is_on_local_disk(top, "") && folders.all(|(name, _)| is_on_local_disk(top, name))
}

pub(super) fn is_on_local_disk(top: &Top, folder: &str) -> bool {
    let file_system = top
        .folder(folder)
        .and_then(|folder| FileSystem::of(folder.as_fd()));
    match (file_system, top.status(folder)) {
        (Ok(file_system), Ok(status)) => file_system.is_local(status.device),
        _ => false,
    }
}

/// Names this kernel and the mounted file system. The same files seen through another one, such as
/// sshfs, bindfs or NFS, have another device and locks of their own.
pub(super) fn lock_scope(top: &Top) -> Option<String> {
    let device = top.status("").ok()?.device;
    let scope = format!("{} {device}", kernel_id()?);
    Some(blake3::hash(scope.as_bytes()).to_hex()[..16].to_owned())
}
