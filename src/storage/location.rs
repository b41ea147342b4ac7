//! Where a repository is, as a user writes it.

use std::ffi::OsStr;
use std::fmt;
use std::net::Ipv6Addr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::retry::{Backoff, Retrying};
use super::sftp::SftpStorage;
use super::throttle::Throttled;
use super::{LocalStorage, Storage, StorageOptions};
use crate::error::{Error, Result};
use crate::text::escape_path;

const FORMS: &str = "a repository is a path, sftp://[user@]host[:port]/path, s3://bucket/prefix, \
                     az://container/prefix or gs://bucket/prefix";

/// A folder, an SFTP server or a bucket. It never holds credentials, so it is safe to display.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Location(Place);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Place {
    Local(PathBuf),
    Sftp(SftpAddress),
    Bucket(BucketAddress),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct SftpAddress {
    pub user: Option<String>,
    pub host: String,
    pub port: Option<u16>,
    /// Folders from the server's root, or from the user's home if the first is `~`.
    pub path: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct BucketAddress {
    pub cloud: Cloud,
    pub bucket: String,
    /// Without a slash at either end. May be empty.
    pub prefix: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cloud {
    S3,
    Azure,
    Google,
}

impl Location {
    /// Reads a path, `sftp://[user@]host[:port]/path`, `s3://bucket/prefix`, `az://container/prefix` or
    /// `gs://bucket/prefix`. The caller expands `~` in a local path.
    ///
    /// A mistyped address must not become a local folder, so a path with a colon before its first slash is
    /// refused unless it starts with `./`.
    pub fn parse(text: &OsStr) -> Result<Self> {
        let lossy = text.to_string_lossy();
        if lossy.is_empty() {
            return Err(malformed("it is empty"));
        }
        let first = lossy.split('/').next().unwrap_or_default();
        let Some((scheme, _)) = first.split_once(':') else {
            let known = ["sftp", "s3", "az", "gs"].iter().any(|scheme| first.eq_ignore_ascii_case(scheme));
            if known && lossy[first.len()..].starts_with("//") {
                return Err(malformed(format!("a colon is missing after `{first}`")));
            }
            return Ok(Self::from(PathBuf::from(text)));
        };
        // Messages never quote the text, which may hold a password.
        let Some(rest) = lossy[scheme.len()..].strip_prefix("://") else {
            return Err(malformed("it looks like an address, but has no `://` after its scheme")
                .with_hint(format!("{FORMS}. Put `./` before a local folder with a colon in its name")));
        };
        if text.to_str().is_none() || rest.contains(char::is_control) {
            return Err(malformed("an address must be UTF-8 without control characters"));
        }
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let place = match scheme.to_ascii_lowercase().as_str() {
            "sftp" => Place::Sftp(SftpAddress::parse(authority, path)?),
            "s3" => Place::Bucket(BucketAddress::parse(Cloud::S3, authority, path)?),
            "az" => Place::Bucket(BucketAddress::parse(Cloud::Azure, authority, path)?),
            "gs" => Place::Bucket(BucketAddress::parse(Cloud::Google, authority, path)?),
            _ => return Err(malformed(format!("the scheme `{}` is unknown", scheme.escape_debug()))),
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

    /// The storage here, with retries and rate limits. Nothing is contacted or created before its first use.
    pub fn open(&self, options: &StorageOptions) -> Result<Arc<dyn Storage>> {
        let limited = options.upload_limit.or(options.download_limit).is_some();
        Ok(match &self.0 {
            Place::Local(path) => {
                let folder = Arc::new(LocalStorage::with_syncing(path, options.syncing()));
                if limited { Arc::new(Throttled::new(folder, options)) } else { folder }
            }
            Place::Sftp(address) => {
                Arc::new(Retrying::new(SftpStorage::new(address, options), Backoff::new(options)))
            }
            #[cfg(feature = "cloud")]
            Place::Bucket(address) => {
                let backoff = Backoff::new(options);
                let bucket = super::cloud::CloudStorage::new(address, options, backoff.clone())
                    .map_err(|error| error.context(format!("cannot open {self}")))?;
                Arc::new(Retrying::new(bucket, backoff))
            }
            #[cfg(not(feature = "cloud"))]
            Place::Bucket(_) => {
                return Err(Error::new(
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

impl SftpAddress {
    fn parse(authority: &str, path: &str) -> Result<Self> {
        let (user, server) =
            authority.rsplit_once('@').map_or((None, authority), |(user, at)| (Some(user), at));
        if user.is_some_and(|user| user.contains(':')) {
            return Err(
                malformed("an SFTP address cannot hold a password").with_hint("use an SSH key or agent")
            );
        }
        let bracketed = server.strip_prefix('[').and_then(|server| server.split_once(']'));
        let (host, port) =
            bracketed.unwrap_or_else(|| server.split_at(server.find(':').unwrap_or(server.len())));
        // ssh hands these to a shell when a ProxyCommand names them.
        let host_is_plain = match bracketed {
            Some(_) => host.parse::<Ipv6Addr>().is_ok(),
            None => is_name(host, "-._"),
        };
        if !host_is_plain || !user.is_none_or(|user| is_name(user, "-._@+")) {
            return Err(malformed(
                "a host or user has letters, digits, `.`, `_` and `-`, and cannot start with `-`",
            ));
        }
        let port = match port {
            "" => None,
            _ => Some(
                port.strip_prefix(':')
                    .and_then(|port| port.parse().ok())
                    .filter(|&port| port != 0)
                    .ok_or_else(|| {
                        malformed("only a port from 1 to 65535 may follow the host and a colon")
                    })?,
            ),
        };
        let path = tidy(path)?;
        if path.is_empty() {
            return Err(malformed("a folder must follow the host")
                .with_hint("write sftp://host/srv/repo, or sftp://host/~/repo for a folder in your home"));
        }
        Ok(Self { user: user.map(str::to_owned), host: host.to_owned(), port, path })
    }
}

impl BucketAddress {
    fn parse(cloud: Cloud, bucket: &str, prefix: &str) -> Result<Self> {
        if !is_name(bucket, "-._") || !bucket.is_ascii() || bucket.starts_with('.') {
            return Err(malformed("the name of a bucket must follow `://`").with_hint(
                "credentials and the server's address go in variables such as AWS_ACCESS_KEY_ID and AWS_ENDPOINT_URL",
            ));
        }
        Ok(Self { cloud, bucket: bucket.to_owned(), prefix: tidy(prefix)? })
    }
}

fn is_name(name: &str, punctuation: &str) -> bool {
    !name.is_empty()
        && !name.starts_with('-')
        && name.chars().all(|c| c.is_alphanumeric() || punctuation.contains(c))
}

/// Gives each remote folder one spelling.
fn tidy(path: &str) -> Result<String> {
    let parts: Vec<_> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    if parts.contains(&"..") {
        return Err(malformed("an address cannot hold `..`"));
    }
    Ok(parts.join("/"))
}

fn malformed(why: impl fmt::Display) -> Error {
    Error::invalid(format!("cannot understand the repository's location: {why}")).with_hint(FORMS)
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

impl fmt::Display for SftpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        let host = if self.host.contains(':') { format!("[{}]", self.host) } else { self.host.clone() };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        write!(f, "sftp://{user}{host}{port}/{}", self.path)
    }
}

impl fmt::Display for BucketAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.cloud {
            Cloud::S3 => "s3",
            Cloud::Azure => "az",
            Cloud::Google => "gs",
        };
        let slash = if self.prefix.is_empty() { "" } else { "/" };
        write!(f, "{scheme}://{}{slash}{}", self.bucket, self.prefix)
    }
}
