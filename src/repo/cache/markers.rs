//! What the cache remembers of a location, whichever repository is there now.

use std::fs;
use std::path::{Path, PathBuf};

use super::names::location_name;
use super::private::{create_folder, open_private};

/// A file whose presence says that the repository at `location` has been seen encrypted.
pub(crate) fn encryption_marker(root: &Path, location: &str) -> PathBuf {
    root.join(format!("{}.encrypted", location_name(location)))
}

pub(crate) fn remember_encryption(root: &Path, location: &str) {
    if create_folder(root).is_some() {
        open_private(&encryption_marker(root, location));
    }
}

pub(crate) fn forget_encryption(root: &Path, location: &str) {
    let _ = fs::remove_file(encryption_marker(root, location));
}

/// Whether the cache has been used for any repository at `location`.
pub(crate) fn has_seen(root: &Path, location: &str) -> bool {
    let name = location_name(location);
    let mut files = fs::read_dir(root).into_iter().flatten().flatten();
    files.any(|file| {
        file.file_name()
            .as_encoded_bytes()
            .starts_with(name.as_bytes())
    })
}
