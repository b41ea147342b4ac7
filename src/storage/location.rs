//! Where a repository is, as a user writes it.

use std::ffi::OsStr;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::address::{BucketAddress, Cloud, FORMS, SftpAddress, malformed};
use super::retry::{Backoff, Retrying};
use super::sftp::SftpStorage;
use super::throttle::Throttled;
use super::{LocalStorage, Storage, StorageOptions};
use crate::error::Result;
use crate::text::escape_path;

/// A folder, an SFTP server or a bucket. It never holds credentials, so it is safe to display.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location(Place);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Local(PathBuf),
    Sftp(SftpAddress),
    Bucket(BucketAddress),
}

impl Location {
    /// Reads a path, `sftp://[user@]host[:port]/path`, `s3://bucket/prefix`,
    /// `az://container/prefix` or `gs://bucket/prefix`. The caller expands `~` in a local path.
    ///
    /// A mistyped address must not become a local folder, so a path with a colon before its first
    /// slash is refused unless it starts with `./`.
    pub fn parse(text: &OsStr) -> Result<Self> {
        let lossy = text.to_string_lossy();
        if lossy.is_empty() {
            return Err(malformed("it is empty"));
        }
        let first = lossy.split('/').next().unwrap_or_default();
        let Some((scheme, _)) = first.split_once(':') else {
            let known = ["sftp", "s3", "az", "gs"]
                .iter()
                .any(|scheme| first.eq_ignore_ascii_case(scheme));
            if known && lossy[first.len()..].starts_with("//") {
                return Err(malformed(format!("a colon is missing after `{first}`")));
            }
            return Ok(Self::from(PathBuf::from(text)));
        };
        // Messages never quote the text, which may hold a password.
        let Some(rest) = lossy[scheme.len()..].strip_prefix("://") else {
            return Err(
                malformed("it looks like an address, but has no `://` after its scheme").with_hint(
                    format!("{FORMS}. Put `./` before a local folder with a colon in its name"),
                ),
            );
        };
        if text.to_str().is_none() || rest.contains(char::is_control) {
            return Err(malformed(
                "an address must be UTF-8 without control characters",
            ));
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let place = match scheme.to_ascii_lowercase().as_str() {
            "sftp" => Place::Sftp(SftpAddress::parse(authority, path)?),
            "s3" => Place::Bucket(BucketAddress::parse(Cloud::S3, authority, path)?),
            "az" => Place::Bucket(BucketAddress::parse(Cloud::Azure, authority, path)?),
            "gs" => Place::Bucket(BucketAddress::parse(Cloud::Google, authority, path)?),
            _ => {
                return Err(malformed(format!(
                    "the scheme `{}` is unknown",
                    scheme.escape_debug()
                )));
            }
        };
        Ok(Self(place))
    }

    /// Whether it is reached over a network protocol rather than through the file system.
    pub fn is_remote(&self) -> bool {
        self.local_path().is_none()
    }

    /// The folder, unless it is remote.
    pub fn local_path(&self) -> Option<&Path> {
        match &self.0 {
            Place::Local(path) => Some(path),
            _ => None,
        }
    }

    /// The storage here, with retries and rate limits. Nothing is contacted or created before its
    /// first use.
    pub fn open(&self, options: &StorageOptions) -> Result<Arc<dyn Storage>> {
        let limited = options.upload_limit.or(options.download_limit).is_some();
        Ok(match &self.0 {
            Place::Local(path) => {
                let folder = Arc::new(LocalStorage::with_syncing(path, options.syncing()));
                if limited {
                    Arc::new(Throttled::new(folder, options))
                } else {
                    folder
                }
            }
            Place::Sftp(address) => Arc::new(Retrying::new(
                SftpStorage::new(address, options),
                Backoff::new(options),
            )),
            #[cfg(feature = "cloud")]
            Place::Bucket(address) => {
                let backoff = Backoff::new(options);
                let bucket = super::cloud::CloudStorage::new(address, options, backoff.clone())
                    .map_err(|error| error.context(format!("cannot open {self}")))?;
                Arc::new(Retrying::new(bucket, backoff))
            }
            #[cfg(not(feature = "cloud"))]
            Place::Bucket(_) => {
                return Err(crate::error::Error::new(
                    crate::error::ErrorKind::Unsupported,
                    format!("this build cannot reach {self}"),
                )
                .with_hint("build it with the `cloud` feature"));
            }
        })
    }
}

/// A local folder, whatever its name looks like.
impl From<PathBuf> for Location {
    fn from(path: PathBuf) -> Self {
        Self(Place::Local(path))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Place::Local(path) => f.write_str(&escape_path(path)),
            Place::Sftp(address) => address.fmt(f),
            Place::Bucket(address) => address.fmt(f),
        }
    }
}
