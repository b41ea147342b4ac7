//! Finding a config that can be trusted and the keys that go with it, whatever has become of their
//! files.

use super::cache::markers;
use super::key_files::{self, Unlocked};
use super::options::OpenOptions;
use super::small_files;
use crate::crypto::keys::Purpose;
use crate::crypto::{Keys, PackId};
use crate::error::{Error, ErrorKind, Result, unless_lost};
use crate::format::config::{Config, Encryption, InitOptions};
use crate::format::pack::Trailer;
use crate::format::{parity, paths};
use crate::remedy::Remedy;
use crate::storage::Storage;
use crate::text::escape_path;

/// How many snapshots, and how many packs, are tried to show that keys are the right ones.
const SAMPLES: usize = 16;

pub(super) struct Opened {
    pub config: Config,
    /// The config as it is stored, unless both copies are lost.
    pub file: Option<Vec<u8>>,
    /// The key file that the password opened, and its keys.
    pub key: Option<Unlocked>,
}

pub(super) enum Found {
    /// No repository, not even a damaged one.
    Nothing,
    Config(small_files::Fetched),
    /// A repository with no sound copy of its config.
    Remains,
}

fn holds_data(storage: &dyn Storage) -> Result<bool> {
    Ok(!small_files::list(storage, paths::SNAPSHOTS)?.is_empty()
        || storage
            .list(paths::PACKS)?
            .iter()
            .any(|file| PackId::from_name(&file.name).is_some()))
}

pub(super) fn find(storage: &dyn Storage) -> Result<Found> {
    let Some(file) = unless_lost(small_files::read(storage, paths::CONFIG))? else {
        let spare = small_files::spare_of(paths::CONFIG);
        let has_remains = holds_data(storage)? || small_files::exists(storage, &spare)?;
        return Ok(if has_remains {
            Found::Remains
        } else {
            Found::Nothing
        });
    };
    // The spare is written first, so alone it is what an unfinished creation leaves.
    let is_spare_alone = file.damage.is_some() && !small_files::exists(storage, paths::CONFIG)?;
    if is_spare_alone && !holds_data(storage)? {
        return Ok(Found::Nothing);
    }
    Ok(Found::Config(file))
}

pub(super) fn open(storage: &dyn Storage, options: &OpenOptions) -> Result<Opened> {
    let file = match find(storage)? {
        Found::Config(file) => file,
        Found::Remains => return without_config(storage, options),
        Found::Nothing => {
            let message = format!("there is no repository at {}", storage.location());
            return Err(Error::new(ErrorKind::NoRepository, message).with_remedy(Remedy::Init));
        }
    };
    if let Some(damage) = &file.damage {
        options.observer.warn(damage);
    }
    match with_config(storage, options, &file.bytes) {
        Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::WrongPassword) => {
            with_spare_config(storage, options, &file.bytes, error)
        }
        other => other,
    }
}

/// A config that was forged, or is another repository's, has a good checksum. So after the
/// `failure` of the `original`, a spare that differs from it is tried too.
fn with_spare_config(
    storage: &dyn Storage,
    options: &OpenOptions,
    original: &[u8],
    failure: Error,
) -> Result<Opened> {
    let spare_name = small_files::spare_of(paths::CONFIG);
    let spare = match small_files::read_copy(storage, paths::CONFIG, &spare_name) {
        Ok(spare) if spare != original => spare,
        _ => return Err(failure),
    };
    let opened = match with_config(storage, options, &spare) {
        Ok(opened) => opened,
        Err(error) if error.is(ErrorKind::WrongPassword) => return Err(error),
        Err(_) => return Err(failure),
    };
    let warning = Error::damaged("config was changed or replaced; its spare copy was used");
    options
        .observer
        .warn(&warning.with_remedy(Remedy::RepairFromSpare));
    Ok(opened)
}

fn with_config(storage: &dyn Storage, options: &OpenOptions, file: &[u8]) -> Result<Opened> {
    let config = Config::decode(file)?;
    let key = unlock(storage, options, config.encryption(), |keys| {
        Config::authenticate(file, keys)
    })?;
    Ok(Opened {
        config,
        file: Some(file.to_vec()),
        key,
    })
}

/// Reading needs nothing from the config, so losing it must not cost the data.
fn without_config(storage: &dyn Storage, options: &OpenOptions) -> Result<Opened> {
    let lost = || Error::damaged("the config and its spare copy are both lost or damaged");
    let prove = |keys: &Keys| {
        if opens_data(storage, keys)? {
            return Ok(());
        }
        Err(lost().with_hint("put `config` and `keys/` back from a copy of the repository"))
    };
    let encryption = if has_key_files(storage)? {
        Encryption::Encrypted
    } else {
        Encryption::Plain
    };
    // The key files may have been lost too.
    if encryption == Encryption::Plain {
        prove(&Keys::plain())?;
    }
    let key = unlock(storage, options, encryption, prove)?;
    let settings = InitOptions {
        parity: parity_in_use(storage)?,
        // Any pack may hold an extension, which the first release would take for damage.
        compatible: false,
        ..Default::default()
    };
    options
        .observer
        .warn(&lost().with_remedy(Remedy::RepairConfig));
    Ok(Opened {
        config: Config::new(&settings, encryption)?,
        file: None,
        key,
    })
}

fn has_key_files(storage: &dyn Storage) -> Result<bool> {
    Ok(!small_files::list(storage, paths::KEYS)?.is_empty())
}

/// The percentage that the parity files say they were made with.
fn parity_in_use(storage: &dyn Storage) -> Result<u8> {
    for file in storage.list(paths::PARITY)?.iter().take(SAMPLES) {
        if let Ok(head) = storage.read(&file.name, 0, parity::HEAD)
            && let Some(percentage) = parity::percentage(&head)
        {
            return Ok(percentage);
        }
    }
    Ok(0)
}

/// Whether some snapshot or pack was sealed with these keys.
fn opens_data(storage: &dyn Storage, keys: &Keys) -> Result<bool> {
    let records = small_files::list(storage, paths::SNAPSHOTS)?;
    let packs = storage.list(paths::PACKS)?;
    for name in records.iter().take(SAMPLES) {
        let Some(mut file) = unless_lost(small_files::read(storage, name))? else {
            continue;
        };
        if unless_lost(keys.open(Purpose::Snapshot, &mut file.bytes))?.is_some() {
            return Ok(true);
        }
    }
    for file in packs.iter().take(SAMPLES) {
        let range = |offset, length| storage.read(&file.name, offset, length);
        if unless_lost(Trailer::read(keys, file.size, range))?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn unlock(
    storage: &dyn Storage,
    options: &OpenOptions,
    encryption: Encryption,
    accept: impl Fn(&Keys) -> Result<()>,
) -> Result<Option<Unlocked>> {
    if encryption == Encryption::Plain {
        refuse_downgrade(storage, options)?;
        return Ok(None);
    }
    let Some(password) = &options.password else {
        let message = "the repository is encrypted, and no password was given";
        return Err(Error::new(ErrorKind::WrongPassword, message).with_remedy(Remedy::GivePassword));
    };
    key_files::unlock(storage, &*options.observer, password, accept).map(Some)
}

/// Whoever can write to the storage could otherwise have later snapshots stored in the clear.
fn refuse_downgrade(storage: &dyn Storage, options: &OpenOptions) -> Result<()> {
    let downgraded = || {
        Error::damaged("this repository was encrypted, but its config now says that it is plain")
    };
    if has_key_files(storage)? {
        return Err(
            downgraded().with_hint("it may have been tampered with; put `config` back from a copy")
        );
    }
    let Some(root) = &options.cache_dir else {
        return Ok(());
    };
    let marker = markers::encryption_marker(root, &storage.location());
    if marker.exists() {
        let hint = format!(
            "if you replaced it yourself, delete {}",
            escape_path(&marker)
        );
        return Err(downgraded().with_hint(hint));
    }
    Ok(())
}
