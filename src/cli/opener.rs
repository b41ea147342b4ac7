//! From settings to an open repository.

use std::ffi::{OsStr, OsString};
use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backup::storage::{Location, Storage, StorageOptions, as_owner_of};
use backup::{Error, ErrorKind, InitOptions, OpenOptions, Password, Repository, Result};
use parking_lot::Mutex;

use crate::limits;
use crate::settings::files::{self, Base};
use crate::settings::{Access, PasswordSource};
use crate::terminal::Output;

/// Many requests fail together when a server goes away, and one note speaks for them all.
const BETWEEN_RETRY_NOTES: Duration = Duration::from_secs(30);

/// A repository that is about to be opened or created.
#[derive(Clone)]
pub struct Opener {
    pub storage: Arc<dyn Storage>,
    /// Once it is open, these hold the password that opened it.
    pub options: OpenOptions,
    /// What the flags for its password start with, such as `to-`.
    role: &'static str,
    /// Whether it is the one in the home folder, which nobody named.
    is_default: bool,
}

impl Opener {
    pub fn new(
        access: &Access,
        out: &Arc<Output>,
        location: &Location,
        password: Option<Password>,
        role: &'static str,
    ) -> Result<Self> {
        let mut options = OpenOptions::default();
        options.password = password;
        options.cache_dir = access
            .cache_dir
            .clone()
            .or_else(|| Base::Cache.own_folder());
        options.cache_size = access.cache_size.unwrap_or(options.cache_size);
        options.lease = access.lease.unwrap_or(options.lease);
        options.threads = access
            .threads
            .map_or_else(limits::default_threads, NonZeroUsize::get);
        options.observer = out.clone();
        if access.no_sync {
            out.note(format!(
                "{location} is not synced, so a power cut or a crash can lose or damage what was \
                 just written to it."
            ));
        }
        let is_default = role.is_empty() && access.repo.is_none();
        Ok(Self {
            storage: location.open(&storage_options(access, out))?,
            options,
            role,
            is_default,
        })
    }

    /// Opens it, asking for a password only if it needs one and none is set.
    pub fn open(&mut self) -> Result<Repository> {
        let mut opened = Repository::open(self.storage.clone(), &self.options);
        let is_locked = |error: &Error| error.kind() == ErrorKind::WrongPassword;
        if self.options.password.is_none() && opened.as_ref().is_err_and(is_locked) {
            let question = format!("Password for {}", self.storage.location());
            self.options.password = Some(PasswordSource::ask(&question, self.role)?);
            opened = Repository::open(self.storage.clone(), &self.options);
        }
        opened.map_err(|error| match is_locked(&error) && !self.role.is_empty() {
            true => error
                .context(self.storage.location())
                .with_hint(PasswordSource::advice(self.role)),
            false => error,
        })
    }

    /// Creates it without having been asked to, unless this machine has used a repository there
    /// before.
    pub fn create(&self, settings: &InitOptions) -> Result<Repository> {
        if self.options.has_seen(&*self.storage) {
            let message = format!(
                "there is no repository at {}, though there was one",
                self.storage.location()
            );
            return Err(Error::new(ErrorKind::NoRepository, message).with_hint(
                "check that its disk is mounted, or start a new one with `backup init`",
            ));
        }
        self.init(settings)
    }

    /// Creates it, encrypted if a password is set.
    pub fn init(&self, settings: &InitOptions) -> Result<Repository> {
        let init = || Repository::init(self.storage.clone(), settings, &self.options);
        let Some(folder) = self.storage.local_path().filter(|_| self.is_default) else {
            return init();
        };
        // The default repository is that of the home folder's owner, even if root is the first to
        // use it.
        match as_owner_of(folder, || Ok(init())) {
            Ok(created)
                if !created
                    .as_ref()
                    .is_err_and(|error| error.kind() == ErrorKind::Denied) =>
            {
                created
            }
            _ => init(),
        }
    }
}

fn storage_options(access: &Access, out: &Arc<Output>) -> StorageOptions {
    let mut options = StorageOptions::default();
    let text_only = |(name, value): (OsString, OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?))
    };
    options.variables = std::env::vars_os().filter_map(text_only).collect();
    options.home = files::home();
    options.upload_limit = access.limit_upload.and_then(NonZeroU64::new);
    options.download_limit = access.limit_download.and_then(NonZeroU64::new);
    options.metadata_credentials = access.metadata_credentials;
    options.no_sync = access.no_sync;
    options.cancel = out.cancel_flag().clone();
    options.on_retry = Some(Arc::new(retry_notes(out.clone())));
    if let Some(command) = &access.ssh_command {
        // The shell splits the user's words, and passes on the ones that are added without reading
        // them.
        let script = [OsStr::new("exec"), command, OsStr::new("\"$@\"")].join(OsStr::new(" "));
        options.ssh_command = vec!["/bin/sh".into(), "-c".into(), script, "ssh".into()];
    }
    options
}

/// Retries go on for minutes, which would look like a hang.
fn retry_notes(out: Arc<Output>) -> impl Fn(&Error) {
    let last = Mutex::new(None::<Instant>);
    move |error| {
        let mut last = last.lock();
        if last.is_none_or(|last| last.elapsed() >= BETWEEN_RETRY_NOTES) {
            *last = Some(Instant::now());
            out.note(format!("Trying again: {error}"));
        }
    }
}
