//! Storage on an SFTP server, through the system's `ssh`.
//!
//! All threads share one connection, so a password or a hardware key is asked for once.
//!
//! The protocol is written here because no crate fits. `ssh2` is its own SSH client, so the user's
//! `ssh` and its configuration would be passed over. `openssh-sftp-client` 0.15 and `russh-sftp`
//! 3.0 can talk through `ssh`, but need Tokio, which a build without `cloud` and `web` does not
//! have. Neither has a call for `lsetstat`, which sets an owner without following a link, and
//! `russh-sftp` has none for `posix-rename` and alters names that are not UTF-8. The parser of
//! replies is fuzzed.
//!
//! `packet` is the wire format, `session` matches replies to requests, and `transfer` and `folders`
//! build on those. It may use the shared files of `storage`, and what they may.

mod folders;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod handle;
mod packet;
mod session;
mod sharing;
mod ssh;
mod top;
mod transfer;

use std::ffi::OsString;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use self::folders::join;
use self::packet::{Request, if_present};
use self::session::Session;
use self::ssh::Ssh;
use self::top::Top;
use self::transfer::Transfers;
use super::address::SftpAddress;
use super::landmark::Sighting;
use super::local::{ABANDONED_AFTER, UNFINISHED};
use super::pace::{Cancel, TICK};
use super::{Distance, Listed, Reach, Storage, StorageOptions, Syncing, UNKNOWN_LAG};
use crate::error::{Error, ErrorKind, Result};

/// When the last attempt to connect ended, and how.
type Connection = Option<(Instant, Result<Arc<Session>>)>;

#[derive(Clone)]
pub(super) struct SftpStorage {
    address: SftpAddress,
    /// The repository's folder as the server spells it.
    root: String,
    ssh_command: Vec<OsString>,
    hidden_variables: Vec<OsString>,
    stall_timeout: Duration,
    cancel: Cancel,
    syncing: Syncing,
    transfers: Arc<Transfers>,
    connection: Arc<Mutex<Connection>>,
    /// Present in a [tied](Storage::tied) storage.
    landmark: Option<Arc<Sighting>>,
}

impl SftpStorage {
    pub fn new(address: &SftpAddress, options: &StorageOptions) -> Self {
        // A server takes relative paths from the user's home.
        let root = match address.path.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => format!(".{rest}"),
            _ => format!("/{}", address.path),
        };
        Self {
            address: address.clone(),
            root,
            ssh_command: options.ssh_command.clone(),
            hidden_variables: options.hidden_variables.clone(),
            stall_timeout: options.stall_timeout,
            cancel: Cancel::new(options),
            syncing: options.syncing(),
            transfers: Arc::new(Transfers::new(options)),
            connection: Arc::default(),
            landmark: None,
        }
    }

    fn session(&self) -> Result<Arc<Session>> {
        let asked = Instant::now();
        let mut connection = self.connection.lock();
        match &*connection {
            Some((_, Ok(session))) if session.is_alive() => return Ok(session.clone()),
            // Threads that waited for one attempt share its failure: servers ban a host for many
            // bad logins.
            Some((ended, Err(error))) if *ended + TICK > asked => return Err(error.clone()),
            _ => *connection = None,
        }
        self.cancel.check()?;
        let session = Ssh::start(&self.address, &self.ssh_command, &self.hidden_variables)
            .and_then(|ssh| Session::start(ssh, self.stall_timeout, self.cancel.clone()))
            .map(Arc::new);
        *connection = Some((Instant::now(), session.clone()));
        session
    }

    fn attempt<T>(
        &self,
        verb: &str,
        name: &str,
        work: impl FnOnce(&Top) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.session().and_then(|session| {
            let top = Top {
                session: &session,
                path: &self.root,
                location: self.location(),
                had_landmark: self
                    .landmark
                    .as_ref()
                    .is_some_and(|landmark| landmark.has_happened()),
                syncing: self.syncing,
            };
            match work(&top) {
                // Something is missing only if the repository itself is not.
                Err(error) if error.is(ErrorKind::NotFound) => top.confirm().and(Err(error)),
                outcome => outcome,
            }
        });
        outcome.map_err(|error| {
            let place = join(&self.location(), name);
            match error.kind() {
                ErrorKind::Interrupted | ErrorKind::NoRepository => error,
                // Only a read looks for a file. Elsewhere this is a folder that is in the way or
                // went away.
                ErrorKind::NotFound if verb != "read" => Error::new(
                    ErrorKind::Other,
                    format!("cannot {verb} {place}: its folder is not there"),
                ),
                _ => error.context(format!("cannot {verb} {place}")),
            }
        })
    }

    fn note_existing(&self, name: &str) {
        if let Some(landmark) = &self.landmark {
            landmark.note(name);
        }
    }

    /// The time by the clock that dates the server's files, which a new file shows.
    fn server_time(&self) -> Result<Option<SystemTime>> {
        let probe = Self::unfinished_name()?;
        self.write(&probe, &[])?;
        let listed = self
            .list(UNFINISHED)?
            .into_iter()
            .find(|file| file.name == probe);
        self.remove(&probe)?;
        Ok(listed.map(|file| file.modified))
    }

    fn unfinished_name() -> Result<String> {
        let random = ring::rand::generate::<[u8; 16]>(&ring::rand::SystemRandom::new())
            .map_err(|_| Error::new(ErrorKind::Other, "the system gives no random numbers"))?;
        Ok(format!(
            "{UNFINISHED}/.sftp-{}",
            hex::encode(random.expose())
        ))
    }
}

impl Storage for SftpStorage {
    fn location(&self) -> String {
        self.address.to_string()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.attempt("list", folder, |top| {
            let files = folders::list(top.session, top.path, folder)?;
            top.confirm().map(|()| files)
        })
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let read = |top: &Top| {
            self.transfers
                .read(top.session, &join(top.path, name), offset, length)
        };
        let bytes = self.attempt("read", name, read)?;
        self.note_existing(name);
        Ok(bytes)
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let unfinished = join(&self.root, &Self::unfinished_name()?);
        let write = |top: &Top| {
            self.transfers
                .write(top, &unfinished, &join(top.path, name), bytes)
        };
        self.attempt("write", name, write)?;
        self.note_existing(name);
        Ok(())
    }

    fn remove(&self, name: &str) -> Result<()> {
        self.attempt("remove", name, |top| {
            let reply = top.session.call(Request::remove(&join(top.path, name)))?;
            match if_present(reply.done())? {
                Some(()) => Ok(()),
                // It was gone already, unless the repository itself is.
                None => top.confirm(),
            }
        })
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        self.attempt("sync", folder, |top| {
            if top.syncing == Syncing::On {
                folders::sync(top.session, top.path, folder, reach)?;
            }
            top.confirm()
        })
    }

    fn remove_leftovers(&self) -> Result<()> {
        let files = self.list(UNFINISHED)?;
        if files.is_empty() {
            return Ok(());
        }
        let Some(now) = self.server_time()? else {
            return Ok(());
        };
        for file in files {
            if file.modified + ABANDONED_AFTER < now {
                self.remove(&file.name)?;
            }
        }
        Ok(())
    }

    fn lock_scope(&self) -> Option<String> {
        None
    }

    fn listing_lag(&self) -> Duration {
        if self.session().is_ok_and(|session| session.is_openssh()) {
            Duration::ZERO
        } else {
            UNKNOWN_LAG
        }
    }

    fn tied(&self) -> Option<Arc<dyn Storage>> {
        Some(Arc::new(Self {
            landmark: Some(Arc::default()),
            ..self.clone()
        }))
    }

    fn distance(&self) -> Distance {
        Distance::Remote
    }
}
