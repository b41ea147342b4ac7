//! Finding a config that can be trusted and the keys that go with it, whatever has become of their files.

use super::files::{InitOptions, OpenOptions};
use super::{cache, small_files};
use crate::crypto::keys::Purpose;
use crate::crypto::{Keys, PackId, key_file};
use crate::error::{Error, ErrorKind, Result};
use crate::format::config::Config;
use crate::format::pack::Trailer;
use crate::format::{config, parity};
use crate::remedy::Remedy;
use crate::storage::Storage;
use crate::text::escape_path;

/// How many snapshots, and how many packs, are tried to show that keys are the right ones.
const SAMPLES: usize = 16;

pub(crate) struct Opened {
    pub config: Config,
    /// The config as it is stored, unless both copies are lost.
    pub file: Option<Vec<u8>>,
    /// The key file that the password opened, and its keys.
    pub key: Option<(String, Keys)>,
}

pub(crate) enum Found {
    /// No repository, not even a damaged one.
    Nothing,
    Config(small_files::Fetched),
    /// A repository with no sound copy of its config.
    Remains,
}

fn holds_data(storage: &dyn Storage) -> Result<bool> {
    Ok(!small_files::list(storage, "snapshots")?.is_empty()
        || storage.list("packs")?.iter().any(|file| PackId::from_name(&file.name).is_some()))
}

pub(crate) fn find(storage: &dyn Storage) -> Result<Found> {
    match small_files::read(storage, config::FILE) {
        // The spare is written first, so alone it is what an unfinished `init` leaves.
        Ok(file)
            if file.damage.is_some()
                && !small_files::exists(storage, config::FILE)?
                && !holds_data(storage)? =>
        {
            Ok(Found::Nothing)
        }
        Ok(file) => Ok(Found::Config(file)),
        Err(error) if !error.is_loss() => Err(error),
        Err(_)
            if holds_data(storage)?
                || small_files::exists(storage, &small_files::spare_of(config::FILE))? =>
        {
            Ok(Found::Remains)
        }
        Err(_) => Ok(Found::Nothing),
    }
}

pub(crate) fn open(storage: &dyn Storage, options: &OpenOptions) -> Result<Opened> {
    let file = match find(storage)? {
        Found::Config(file) => file,
        Found::Remains => return without_config(storage, options),
        Found::Nothing => {
            let message = format!("there is no repository at {}", storage.location());
            return Err(Error::new(ErrorKind::NoRepository, message).with_remedy(Remedy::Init));
        }
    };
    file.damage.iter().for_each(|damage| options.observer.warn(damage));
    let failure = match with_config(storage, options, &file.bytes) {
        Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::WrongPassword) => error,
        other => return other,
    };
    // A config that was forged, or is another repository's, has a good checksum.
    let spare = small_files::read_copy(storage, config::FILE, &small_files::spare_of(config::FILE));
    let Some(spare) = spare.ok().filter(|spare| *spare != file.bytes) else { return Err(failure) };
    let opened = with_config(storage, options, &spare)
        .map_err(|error| if error.is(ErrorKind::WrongPassword) { error } else { failure })?;
    let warning = Error::damaged("config was changed or replaced; its spare copy was used");
    options.observer.warn(&warning.with_remedy(Remedy::RepairFromSpare));
    Ok(opened)
}

fn with_config(storage: &dyn Storage, options: &OpenOptions, file: &[u8]) -> Result<Opened> {
    let config = Config::decode(file)?;
    let key = unlock(storage, options, config.encrypted, |keys| Config::authenticate(file, keys))?;
    Ok(Opened { config, file: Some(file.to_vec()), key })
}

/// Reading needs nothing from the config, so losing it must not cost the data.
fn without_config(storage: &dyn Storage, options: &OpenOptions) -> Result<Opened> {
    let lost = || Error::damaged("the config and its spare copy are both lost or damaged");
    let prove = |keys: &Keys| match opens_data(storage, keys)? {
        true => Ok(()),
        false => Err(lost().with_hint("put `config` and `keys/` back from a copy of the repository")),
    };
    let encrypted = !small_files::list(storage, "keys")?.is_empty();
    if !encrypted {
        prove(&Keys::plain())?;
    }
    let key = unlock(storage, options, encrypted, prove)?;
    let heads = storage.list("parity")?.into_iter().take(SAMPLES);
    let mut heads = heads.filter_map(|file| storage.read(&file.name, 0, parity::HEAD).ok());
    let parity = heads.find_map(|head| parity::percentage(&head)).unwrap_or(0);
    options.observer.warn(&lost().with_remedy(Remedy::RepairConfig));
    Ok(Opened {
        config: Config::new(&InitOptions { parity, ..Default::default() }, encrypted)?,
        file: None,
        key,
    })
}

/// Whether some snapshot or pack was sealed with these keys.
fn opens_data(storage: &dyn Storage, keys: &Keys) -> Result<bool> {
    let snapshots = small_files::list(storage, "snapshots")?.into_iter().take(SAMPLES).map(|name| {
        small_files::read(storage, &name)
            .and_then(|mut file| keys.open(Purpose::Snapshot, &mut file.bytes))
            .map(drop)
    });
    let packs = storage.list("packs")?.into_iter().take(SAMPLES).map(|file| {
        Trailer::read(keys, file.size, |offset, length| storage.read(&file.name, offset, length)).map(drop)
    });
    let mut outcomes = snapshots.chain(packs);
    Ok(outcomes.find(|outcome| !outcome.as_ref().is_err_and(Error::is_loss)).transpose()?.is_some())
}

fn unlock(
    storage: &dyn Storage,
    options: &OpenOptions,
    encrypted: bool,
    accept: impl Fn(&Keys) -> Result<()>,
) -> Result<Option<(String, Keys)>> {
    match &options.password {
        _ if !encrypted => refuse_downgrade(storage, options).map(|()| None),
        Some(password) => key_file::unlock(storage, &*options.observer, password, accept).map(Some),
        None => Err(Error::new(
            ErrorKind::WrongPassword,
            "the repository is encrypted, and no password was given",
        )
        .with_remedy(Remedy::GivePassword)),
    }
}

fn refuse_downgrade(storage: &dyn Storage, options: &OpenOptions) -> Result<()> {
    let downgraded =
        || Error::damaged("this repository was encrypted, but its config now says that it is plain");
    if !small_files::list(storage, "keys")?.is_empty() {
        return Err(downgraded().with_hint("it may have been tampered with; put `config` back from a copy"));
    }
    let marker = options.cache_dir.as_ref().map(|root| cache::encryption_marker(root, &storage.location()));
    match marker.filter(|marker| marker.exists()) {
        Some(marker) => {
            Err(downgraded()
                .with_hint(format!("if you replaced it yourself, delete {}", escape_path(&marker))))
        }
        None => Ok(()),
    }
}
