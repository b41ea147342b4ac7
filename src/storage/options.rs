//! What the caller read from its surroundings, since the library reads nothing itself.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fmt;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::Syncing;
use crate::error::Error;

pub(super) type RetryListener = Arc<dyn Fn(&Error) + Send + Sync>;

/// How to reach a [`Location`](super::Location).
#[derive(Clone)]
#[non_exhaustive]
pub struct StorageOptions {
    /// Environment variables. Only those that start with `AWS_`, `AZURE_` or `GOOGLE_` are looked
    /// at, and `HTTPS_PROXY` and `NO_PROXY` in either case.
    pub variables: BTreeMap<String, String>,
    /// The user's home folder, which holds AWS profiles and Google's default credentials.
    pub home: Option<PathBuf>,
    /// The most bytes to write in a second, over all threads.
    pub upload_limit: Option<NonZeroU64>,
    /// The most bytes to read in a second, over all threads.
    pub download_limit: Option<NonZeroU64>,
    /// The program that makes SFTP connections, then its first arguments. It must take the options
    /// of `ssh`.
    pub ssh_command: Vec<OsString>,
    /// Variables, such as passwords, to remove from the environment of a child process.
    pub hidden_variables: Vec<OsString>,
    /// Whether to ask the cloud's metadata service for credentials when there are no others.
    pub metadata_credentials: bool,
    /// Never sync, for a folder or an SFTP server that cannot. A power cut or a crash there can
    /// then lose or damage what was reported as stored.
    pub no_sync: bool,
    /// How long to go on trying a request after its first failure.
    pub retry_budget: Duration,
    /// Told of each failure that is about to be retried, on the thread that met it.
    pub on_retry: Option<RetryListener>,
    /// How long a connection may move no byte before it is given up and the request tried again.
    pub stall_timeout: Duration,
    /// Setting this ends every wait and transfer within a second, as
    /// [`Interrupted`](crate::ErrorKind::Interrupted).
    pub cancel: Arc<AtomicBool>,
}

impl StorageOptions {
    pub(super) fn syncing(&self) -> Syncing {
        if self.no_sync {
            Syncing::Off
        } else {
            Syncing::On
        }
    }
}

impl Default for StorageOptions {
    fn default() -> Self {
        Self {
            variables: BTreeMap::new(),
            home: None,
            upload_limit: None,
            download_limit: None,
            ssh_command: vec!["ssh".into()],
            hidden_variables: Vec::new(),
            metadata_credentials: false,
            no_sync: false,
            retry_budget: Duration::from_secs(300),
            on_retry: None,
            stall_timeout: Duration::from_secs(60),
            cancel: Arc::default(),
        }
    }
}

/// Leaves out the values of variables, which are secrets.
impl fmt::Debug for StorageOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StorageOptions")
            .field("variables", &self.variables.keys())
            .field("home", &self.home)
            .field("upload_limit", &self.upload_limit)
            .field("download_limit", &self.download_limit)
            .field("metadata_credentials", &self.metadata_credentials)
            .field("no_sync", &self.no_sync)
            .field("retry_budget", &self.retry_budget)
            .field("stall_timeout", &self.stall_timeout)
            .finish_non_exhaustive()
    }
}
