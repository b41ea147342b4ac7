//! The `config` file: a line of JSON, a line that authenticates it, and a checksum of both.

use serde::{Deserialize, Serialize};

use super::extension::Extension;
use crate::chunker::Chunker;
use crate::crypto::Keys;
use crate::error::{Error, ErrorKind, Result};
use crate::remedy::Remedy;
use crate::text::escape;

const FORMAT: u32 = 1;
const PACK_SIZES: std::ops::RangeInclusive<usize> = 4 << 10..=64 << 20;
const COMPRESSION_LEVELS: std::ops::RangeInclusive<i32> = -7..=22;

/// The lasting settings of a new repository.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InitOptions {
    /// The chunker for snapshots that name none. By default it is `fastcdc:avg=256K`.
    pub chunker: Chunker,
    /// The zstd level, from -7 to 22; 0 stores everything raw.
    pub compression: i32,
    /// Parity as a percentage of each pack; 0 for none.
    pub parity: u8,
    /// About how long a pack is: 4 KiB to 64 MiB.
    pub pack_size: usize,
    /// Write only what the first release can read, which takes more space, until the repository
    /// is upgraded.
    pub compatible: bool,
}

impl Default for InitOptions {
    fn default() -> Self {
        Self {
            chunker: Chunker::for_new_repositories(),
            compression: 3,
            parity: 0,
            pack_size: 16 << 20,
            compatible: false,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Encryption {
    Plain,
    Encrypted,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Config {
    pub format: u32,
    #[serde(with = "hex")]
    pub id: [u8; 16],
    pub encrypted: bool,
    pub chunker: String,
    pub compression: i32,
    pub parity: u8,
    pub pack_size: usize,
    /// Features that a reader must know.
    #[serde(default)]
    pub requires: Vec<String>,
    /// It once let the first release in, so a process of that may still be at work.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub upgraded: bool,
}

/// What every format's config will have.
#[derive(Deserialize)]
struct Version {
    format: u64,
    #[serde(default)]
    requires: Vec<String>,
}

impl Version {
    /// What keeps this release from reading the repository, in words.
    fn first_unknown(&self) -> Option<String> {
        if self.format != u64::from(FORMAT) {
            return Some(format!("format version {}", self.format));
        }
        let is_unknown = |name: &&String| Extension::named(name).is_none();
        let feature = self.requires.iter().find(is_unknown)?;
        Some(format!("the feature \"{}\"", escape(feature.as_bytes())))
    }
}

/// Splits the last line, which is a hash, from the lines before it.
fn split_hash(file: &[u8]) -> Option<(&[u8], blake3::Hash)> {
    let (before, line) = file.split_last_chunk::<65>()?;
    let digits = std::str::from_utf8(line.strip_suffix(b"\n")?)
        .ok()
        .filter(|text| crate::crypto::id::is_hex(text, 64))?;
    Some((before, blake3::Hash::from_hex(digits).ok()?))
}

fn authenticator(keys: &Keys, json: &[u8]) -> blake3::Hash {
    blake3::keyed_hash(&keys.secret("config").unwrap_or_default(), json)
}

pub(crate) fn is_sound(file: &[u8]) -> bool {
    split_hash(file).is_some_and(|(before, hash)| blake3::hash(before) == hash)
}

impl Config {
    /// A config with a fresh id.
    pub fn new(settings: &InitOptions, encryption: Encryption) -> Result<Self> {
        settings.chunker.check_for_repository()?;
        let extensions: &[Extension] = if settings.compatible {
            &[]
        } else {
            &Extension::ALL
        };
        let config = Self {
            format: FORMAT,
            id: crate::crypto::keys::random()?,
            encrypted: encryption == Encryption::Encrypted,
            chunker: settings.chunker.to_string(),
            compression: settings.compression,
            parity: settings.parity,
            pack_size: settings.pack_size,
            requires: extensions.iter().map(|it| it.name().to_owned()).collect(),
            upgraded: false,
        };
        config.validate()?;
        Ok(config)
    }

    pub fn names(&self, extension: Extension) -> bool {
        self.requires.iter().any(|name| name == extension.name())
    }

    /// What an upgrade makes of it, unless it names every extension already.
    pub fn upgraded(&self) -> Option<Self> {
        let lacks_some = !Extension::ALL.into_iter().all(|known| self.names(known));
        lacks_some.then(|| Self {
            requires: Extension::ALL.map(|known| known.name().to_owned()).into(),
            upgraded: true,
            ..self.clone()
        })
    }

    pub fn encryption(&self) -> Encryption {
        if self.encrypted {
            Encryption::Encrypted
        } else {
            Encryption::Plain
        }
    }

    pub fn encode(&self, keys: &Keys) -> Vec<u8> {
        let mut file = serde_json::to_vec(self).expect("a config is plain data");
        file.push(b'\n');
        file.extend(format!("{}\n", authenticator(keys, &file)).bytes());
        file.extend(format!("{}\n", blake3::hash(&file)).bytes());
        file
    }

    /// Reads a config that is not yet to be trusted: see [`authenticate`](Self::authenticate).
    pub fn decode(file: &[u8]) -> Result<Self> {
        let json = file.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let malformed = |cause: serde_json::Error| {
            Error::damaged(format!(
                "the config is malformed: {}",
                escape(cause.to_string().as_bytes())
            ))
            .with_source(cause)
        };
        let version: Version = serde_json::from_slice(json).map_err(malformed)?;
        if let Some(unknown) = version.first_unknown() {
            let message =
                format!("the repository uses {unknown}, which this program does not know");
            return Err(
                Error::new(ErrorKind::Unsupported, message).with_hint("install a newer version")
            );
        }
        let config: Self = serde_json::from_slice(json).map_err(malformed)?;
        config.validate().map_err(|error| {
            Error::damaged(format!("the config is malformed: {error}")).with_source(error)
        })?;
        Ok(config)
    }

    pub fn authenticate(file: &[u8], keys: &Keys) -> Result<()> {
        match split_hash(file).and_then(|(before, _)| split_hash(before)) {
            Some((json, claimed)) if authenticator(keys, json) == claimed => Ok(()),
            _ => Err(Error::damaged(
                "the config was changed, or belongs to another repository",
            )),
        }
    }

    fn validate(&self) -> Result<()> {
        if !COMPRESSION_LEVELS.contains(&self.compression) {
            return Err(Error::invalid(
                "the compression level must be from -7 to 22, or 0 for none",
            ));
        }
        if self.parity > 100 {
            return Err(Error::invalid("parity must be from 0 to 100 percent"));
        }
        if !PACK_SIZES.contains(&self.pack_size) {
            return Err(Error::invalid("the pack size must be from 4 KiB to 64 MiB"));
        }
        Ok(())
    }

    /// Judged only when it is needed, so that a chunker from another release never keeps anyone
    /// from restoring.
    pub fn chunker(&self) -> Result<Chunker> {
        let suitable = |chunker: Chunker| chunker.check_for_repository().map(|()| chunker);
        self.chunker.parse().and_then(suitable).map_err(|cause| {
            Error::new(
                ErrorKind::Unsupported,
                format!("cannot use the repository's chunker: {cause}"),
            )
            .with_source(cause)
            .with_remedy(Remedy::NameChunker)
        })
    }
}
