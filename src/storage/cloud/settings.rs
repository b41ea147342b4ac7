//! What the three clouds' settings have in common.
//!
//! Only settings known by name reach `object_store`. Left to itself it would fall back on the
//! metadata service, read the environment or start other programs.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use object_store::list::PaginatedListStore;
use object_store::{ClientOptions, ObjectStore, RetryConfig};
use reqwest::Url;

use crate::error::{Error, ErrorKind, Result};
use crate::storage::StorageOptions;
use crate::text::escape;

pub trait ListableObjectStore: ObjectStore + PaginatedListStore {}

impl<T: ObjectStore + PaginatedListStore> ListableObjectStore for T {}

/// A client for one bucket, which has not yet made any connection.
pub struct Bucket {
    pub store: Box<dyn ListableObjectStore>,
    /// Tells it from buckets of the same name elsewhere. Holds no credentials.
    pub server: Option<String>,
    /// Whether the last good reply came from MinIO, whose listings are current.
    pub is_minio: Arc<AtomicBool>,
}

/// The caller's variables, trimmed, and without the empty ones.
pub struct Variables<'a>(BTreeMap<&'a str, &'a str>);

impl<'a> Variables<'a> {
    pub fn new(options: &'a StorageOptions) -> Self {
        let trimmed = options
            .variables
            .iter()
            .map(|(name, value)| (name.as_str(), value.trim()));
        Self(trimmed.filter(|(_, value)| !value.is_empty()).collect())
    }

    pub fn get(&self, name: &str) -> Option<&'a str> {
        self.0.get(name).copied()
    }

    pub fn first(&self, names: &[&str]) -> Option<&'a str> {
        names.iter().find_map(|name| self.get(name))
    }

    pub fn is_true(&self, name: &str) -> Result<bool> {
        match self.get(name).map(str::to_ascii_lowercase).as_deref() {
            Some("1" | "true" | "yes" | "on") => Ok(true),
            Some("0" | "false" | "no" | "off") | None => Ok(false),
            Some(_) => Err(Error::invalid(format!("{name} must be true or false"))),
        }
    }

    /// Checks the address of a server. `allow_http` names the variable that permits a plain
    /// connection.
    pub fn endpoint(&self, text: &str, allow_http: &str) -> Result<String> {
        let usable = |url: &Url| {
            let bare = url.username().is_empty() && url.password().is_none();
            let simple = url.query().is_none() && url.fragment().is_none();
            bare && simple
                && matches!(url.scheme(), "http" | "https")
                && url.as_str().parse::<http::Uri>().is_ok()
        };
        let Some(url) = Url::parse(text).ok().filter(usable) else {
            return Err(Error::invalid(
                "the endpoint is not of the form https://host[:port][/path]",
            ));
        };
        if url.scheme() == "http" && !self.is_true(allow_http)? {
            return Err(
                Error::invalid(format!("the endpoint {url} is not encrypted"))
                    .with_hint(format!("use https://, or set {allow_http}=true")),
            );
        }
        Ok(url.as_str().trim_end_matches('/').to_owned())
    }

    pub fn client_options(&self, allow_http: &str) -> Result<ClientOptions> {
        Ok(ClientOptions::new().with_allow_http(self.is_true(allow_http)?))
    }
}

/// Checks a value that goes into a header, where `object_store` would panic at a bad character.
pub fn printable<'a>(what: &str, value: &'a str) -> Result<&'a str> {
    if value.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Ok(value);
    }
    Err(Error::invalid(format!(
        "{what} holds a space, a line break or a character outside ASCII"
    )))
}

/// Checks a value that becomes part of a host's name.
pub fn label<'a>(what: &str, value: &'a str) -> Result<&'a str> {
    if value
        .bytes()
        .all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    {
        return Ok(value);
    }
    Err(Error::invalid(format!(
        "{what} may hold only letters, digits, `-`, `_` and `.`"
    )))
}

/// To be called when no credentials were found, before a client is built that would ask the
/// metadata service.
pub fn allow_metadata(options: &StorageOptions, advice: &str) -> Result<()> {
    if options.metadata_credentials {
        return Ok(());
    }
    Err(
        Error::new(ErrorKind::Denied, "no credentials were found").with_hint(format!(
            "{advice}. The cloud's metadata service is asked only if you opt in"
        )),
    )
}

/// Retrying is done around the storage, the same way for every back end.
pub fn no_retries() -> RetryConfig {
    RetryConfig {
        max_retries: 0,
        ..RetryConfig::default()
    }
}

pub fn unusable(error: object_store::Error) -> Error {
    Error::invalid(escape(error.to_string().as_bytes())).with_source(error)
}
