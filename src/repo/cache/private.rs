//! Making files and folders that only the cache's owner can read.

use std::fs::{DirBuilder, File, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use crate::storage::as_owner_of;

pub(super) fn create_folder(path: &Path) -> Option<()> {
    as_owner_of(path, || {
        DirBuilder::new().recursive(true).mode(0o700).create(path)
    })
    .ok()
}

pub(super) fn open_private(path: &Path) -> Option<File> {
    let open = || {
        OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .open(path)
    };
    as_owner_of(path, open).ok()
}
