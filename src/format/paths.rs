//! The names of a repository's files and folders.
//!
//! Only `storage`, which lies below this layer, has names of its own: the folder for files that are
//! being written, and the two copies of the config, by which it tells that a disk is still there.

use crate::crypto::PackId;
use crate::crypto::id::is_hex;

/// The file with the lasting settings.
pub(crate) const CONFIG: &str = "config";
/// An empty file, which says that a config without the extensions is out of date.
pub(crate) const UPGRADED: &str = "upgraded";
/// A key file for each password.
pub(crate) const KEYS: &str = "keys";
/// A record for each revision of a snapshot.
pub(crate) const SNAPSHOTS: &str = "snapshots";
/// The second copies of the config, the key files and the records.
pub(crate) const SPARE: &str = "spare";
pub(crate) const PACKS: &str = "packs";
pub(crate) const PARITY: &str = "parity";
/// Which packs nothing new may rely on.
pub(crate) const RETIRED: &str = "retired";
/// The announcements of the processes that use the repository.
pub(crate) const RUNNING: &str = "running";
/// To the first release, a writer that has seen no retirement, with the longest lease there is.
pub(crate) const FENCE: &str = "running/00000000000000000000000000000000-fence-none-86400";
/// When writers ran that made no snapshot.
pub(crate) const UNFINISHED: &str = "unfinished";
/// Space that is set aside, so that a prune can work on a full disk.
pub(crate) const RESERVE: &str = "reserve";
pub(crate) const RESERVE_FILE: &str = "reserve/space";

/// The folder that holds a file. The top folder's name is empty.
pub(crate) fn folder_of(name: &str) -> &str {
    name.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// What follows `folder/` in a name, if it lies in that folder.
pub(crate) fn within<'a>(folder: &str, name: &'a str) -> Option<&'a str> {
    name.strip_prefix(folder)?.strip_prefix('/')
}

/// The key file with this id.
pub(crate) fn key_file(id: &str) -> String {
    format!("{KEYS}/{id}")
}

/// Packs and their parity are spread over 256 folders, by the first byte of their ids.
impl PackId {
    /// The pack that a file is named after. Stray files are named after none.
    pub fn from_name(name: &str) -> Option<Self> {
        let digits = name
            .rsplit('/')
            .next()
            .filter(|digits| is_hex(digits, 64))?;
        let mut id = [0; 32];
        hex::decode_to_slice(digits, &mut id).ok()?;
        Some(Self(id))
    }

    pub fn file(&self) -> String {
        format!("{PACKS}/{:02x}/{self}", self.0[0])
    }

    pub fn parity_file(&self) -> String {
        format!("{PARITY}/{:02x}/{self}", self.0[0])
    }

    pub fn retirement_file(&self) -> String {
        format!("{RETIRED}/{self}")
    }
}
