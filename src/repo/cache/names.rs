//! The names of the cache's files and folders.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use crate::crypto::id::is_hex;

/// How many processes can each have a lasting index of one repository at once.
pub(super) const INDEX_SLOTS: usize = 4;
pub(super) const TAG_FILE: &str = "CACHEDIR.TAG";
pub(super) const TAG: &str =
    "Signature: 8a477f597d28d172789f06886806bc55\n# The cache of `backup`. It is safe to delete.\n";

/// How the names begin of all that belongs to a repository at this location.
pub(super) fn location_name(location: &str) -> String {
    blake3::hash(location.as_bytes()).to_hex()[..16].to_owned()
}

/// Whether this is the name of a repository's cache, or of a marker.
pub(super) fn is_own_name(name: &OsStr) -> bool {
    let parts = name.to_str().and_then(|name| name.split_once(['-', '.']));
    parts.is_some_and(|(location, rest)| {
        is_hex(location, 16) && (rest == "encrypted" || is_hex(rest, 32))
    })
}

pub(super) fn lock_file(folder: &Path, slot: usize) -> PathBuf {
    folder.join(format!("index-{slot}.lock"))
}
