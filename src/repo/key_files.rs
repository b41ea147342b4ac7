//! The files under `keys/`: naming a new one, and finding the one that a password opens.

use super::small_files;
use crate::crypto::key_file::KeyFile;
use crate::crypto::keys::Secret;
use crate::crypto::{Keys, Password};
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths;
use crate::observer::Observer;
use crate::storage::Storage;

/// Opening tries every key, so their number is bounded.
pub(crate) const MAX_KEYS: usize = 64;

/// A key file that has been opened.
pub(super) struct Unlocked {
    pub name: String,
    pub keys: Keys,
}

/// The name and content of a new key file, which the caller writes.
pub(crate) fn make(master: &Secret, password: &Password) -> Result<(String, Vec<u8>)> {
    let file = KeyFile::create(master, password)?;
    let name = paths::key_file(&small_files::digest(&file));
    Ok((name, file))
}

/// Finds the key file that `password` opens and whose keys `accept` takes for this repository's.
pub(super) fn unlock(
    storage: &dyn Storage,
    observer: &dyn Observer,
    password: &Password,
    accept: impl Fn(&Keys) -> Result<()>,
) -> Result<Unlocked> {
    let names = small_files::list(storage, paths::KEYS)?;
    if names.is_empty() || names.len() > MAX_KEYS {
        let message = format!(
            "the repository has {} keys, and must have from 1 to {MAX_KEYS}",
            names.len()
        );
        return Err(
            Error::damaged(message).with_hint("put `keys/` back from a copy of the repository")
        );
    }
    let mut failure = Error::new(
        ErrorKind::WrongPassword,
        "wrong password: it opens none of the keys",
    );
    for name in names {
        match try_key(storage, observer, &name, password, &accept) {
            Ok(Some(keys)) => return Ok(Unlocked { name, keys }),
            Ok(None) => {}
            // It was removed after the listing.
            Err(error) if error.is(ErrorKind::NotFound) => {}
            // The password may be right, for this very file.
            Err(error) if error.is(ErrorKind::Damaged) => failure = with_some_hint(error),
            Err(error) => return Err(error),
        }
    }
    Err(failure)
}

/// Nothing if the file is not for this password.
fn try_key(
    storage: &dyn Storage,
    observer: &dyn Observer,
    name: &str,
    password: &Password,
    accept: impl Fn(&Keys) -> Result<()>,
) -> Result<Option<Keys>> {
    let file = small_files::read(storage, name)?;
    if let Some(damage) = &file.damage {
        observer.warn(damage);
    }
    let Some(keys) = KeyFile::open(&file.bytes, password)? else {
        return Ok(None);
    };
    accept(&keys)?;
    Ok(Some(keys))
}

fn with_some_hint(error: Error) -> Error {
    if error.hint().is_some() {
        return error;
    }
    error.with_hint("try another password, or put the file back from a copy")
}
