//! The addresses of SFTP servers and buckets: reading them, and showing them.

use std::fmt;
use std::net::Ipv6Addr;

use crate::error::{Error, Result};

pub(super) const FORMS: &str = "a repository is a path, sftp://[user@]host[:port]/path, s3://bucket/prefix, \
                     az://container/prefix or gs://bucket/prefix";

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

impl SftpAddress {
    pub fn parse(authority: &str, path: &str) -> Result<Self> {
        let (user, server) = authority
            .rsplit_once('@')
            .map_or((None, authority), |(user, at)| (Some(user), at));
        if user.is_some_and(|user| user.contains(':')) {
            return Err(malformed("an SFTP address cannot hold a password")
                .with_hint("use an SSH key or agent"));
        }
        let bracketed = server
            .strip_prefix('[')
            .and_then(|server| server.split_once(']'));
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
            return Err(malformed("a folder must follow the host").with_hint(
                "write sftp://host/srv/repo, or sftp://host/~/repo for a folder in your home",
            ));
        }
        Ok(Self {
            user: user.map(str::to_owned),
            host: host.to_owned(),
            port,
            path,
        })
    }
}

impl BucketAddress {
    pub fn parse(cloud: Cloud, bucket: &str, prefix: &str) -> Result<Self> {
        if !is_name(bucket, "-._") || !bucket.is_ascii() || bucket.starts_with('.') {
            return Err(malformed("the name of a bucket must follow `://`").with_hint(
                "credentials and the server's address go in variables such as AWS_ACCESS_KEY_ID \
                 and AWS_ENDPOINT_URL",
            ));
        }
        Ok(Self {
            cloud,
            bucket: bucket.to_owned(),
            prefix: tidy(prefix)?,
        })
    }
}

fn is_name(name: &str, punctuation: &str) -> bool {
    !name.is_empty()
        && !name.starts_with('-')
        && name
            .chars()
            .all(|c| c.is_alphanumeric() || punctuation.contains(c))
}

/// Gives each remote folder one spelling.
fn tidy(path: &str) -> Result<String> {
    let parts: Vec<_> = path
        .split('/')
        .filter(|part| !matches!(*part, "" | "."))
        .collect();
    if parts.contains(&"..") {
        return Err(malformed("an address cannot hold `..`"));
    }
    Ok(parts.join("/"))
}

pub(super) fn malformed(why: impl fmt::Display) -> Error {
    Error::invalid(format!(
        "cannot understand the repository's location: {why}"
    ))
    .with_hint(FORMS)
}

impl fmt::Display for SftpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let user = self
            .user
            .as_ref()
            .map(|user| format!("{user}@"))
            .unwrap_or_default();
        let host = if self.host.contains(':') {
            format!("[{}]", self.host)
        } else {
            self.host.clone()
        };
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
