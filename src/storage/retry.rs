//! Trying again, with growing pauses, what failed in a way that may pass.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::options::RetryListener;
use super::pace::Cancel;
use super::{Distance, Listed, Reach, Storage, StorageOptions};
use crate::error::{ErrorKind, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// A server that has never answered is more likely mistyped than busy.
const FIRST_CONTACT_BUDGET: Duration = Duration::from_secs(5);
/// From this size, looking whether a failed write arrived after all is cheaper than sending it
/// again.
const WORTH_A_LOOK: usize = 1 << 20;

/// When to try again, shared by all calls to one storage.
pub(super) struct Backoff {
    budget: Duration,
    cancel: Cancel,
    on_retry: Option<RetryListener>,
    server: Mutex<Server>,
}

#[derive(Clone, Copy)]
enum Server {
    NeverAnswered,
    Answering,
    GivenUp(Instant),
}

impl Backoff {
    pub fn new(options: &StorageOptions) -> Arc<Self> {
        Arc::new(Self {
            budget: options.retry_budget,
            cancel: Cancel::new(options),
            on_retry: options.on_retry.clone(),
            server: Mutex::new(Server::NeverAnswered),
        })
    }

    /// Like `run`, but does not even start once cancelled.
    pub fn unless_cancelled<T>(&self, attempt: impl FnMut() -> Result<T>) -> Result<T> {
        self.cancel.check()?;
        self.run(attempt)
    }

    /// Repeats `attempt` while it fails as `Unavailable` and the budget lasts.
    fn run<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut first_failure = None;
        let mut pause = FIRST_PAUSE;
        loop {
            let error = match attempt() {
                Err(error) if error.is(ErrorKind::Unavailable) => error,
                outcome => {
                    *self.server.lock() = Server::Answering;
                    return outcome;
                }
            };
            let spent = first_failure.get_or_insert_with(Instant::now).elapsed();
            let Some(left) = self.time_left(spent) else {
                return Err(match error.hint() {
                    Some(_) => error,
                    None => error
                        .with_hint("check the address, the network and the server, then try again"),
                });
            };
            self.cancel.check()?;
            if let Some(listener) = &self.on_retry {
                listener(&error);
            }
            self.cancel
                .sleep_until(Instant::now() + jittered(pause).min(left))?;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    fn time_left(&self, spent: Duration) -> Option<Duration> {
        let mut server = self.server.lock();
        let budget = match *server {
            Server::NeverAnswered => self.budget.min(FIRST_CONTACT_BUDGET),
            // Calls queued behind the one that gave up must not each wait as long again.
            Server::GivenUp(when) if when.elapsed() < self.budget => return None,
            Server::Answering | Server::GivenUp(_) => self.budget,
        };
        if spent >= budget {
            *server = Server::GivenUp(Instant::now());
            return None;
        }
        Some(budget - spent)
    }
}

/// Between half and all of `pause`, so that hosts which failed together do not return together.
fn jittered(pause: Duration) -> Duration {
    pause * (512 + RandomState::new().hash_one(()) as u32 % 512) / 1024
}

/// Retries around a remote storage, which has neither locks nor a local path.
pub(super) struct Retrying {
    inner: Arc<dyn Storage>,
    backoff: Arc<Backoff>,
}

impl Retrying {
    pub fn new(inner: impl Storage + 'static, backoff: Arc<Backoff>) -> Self {
        Self {
            inner: Arc::new(inner),
            backoff,
        }
    }

    /// Repeats a write that may have arrived although its reply did not. Credentials that cannot
    /// overwrite are refused then, and the file's content tells.
    fn write_again(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let arrived = || match self.inner.read(name, 0, bytes.len() + 1) {
            Ok(stored) => Ok(stored == bytes),
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::Unavailable | ErrorKind::Interrupted
                ) =>
            {
                Err(error)
            }
            Err(_) => Ok(false),
        };
        if bytes.len() >= WORTH_A_LOOK && arrived()? {
            return Ok(());
        }
        match self.inner.write(name, bytes) {
            Err(error) if error.is(ErrorKind::Denied) && arrived()? => Ok(()),
            outcome => outcome,
        }
    }
}

impl Storage for Retrying {
    fn location(&self) -> String {
        self.inner.location()
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.backoff.unless_cancelled(|| self.inner.list(folder))
    }

    fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.backoff
            .unless_cancelled(|| self.inner.read(name, offset, length))
    }

    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let mut tried = false;
        self.backoff
            .unless_cancelled(|| match std::mem::replace(&mut tried, true) {
                false => self.inner.write(name, bytes),
                true => self.write_again(name, bytes),
            })
    }

    /// Gets one short try even when cancelled, so that an interrupted run can withdraw its
    /// announcement.
    fn remove(&self, name: &str) -> Result<()> {
        self.backoff.run(|| self.inner.remove(name))
    }

    fn sync(&self, folder: &str, reach: Reach) -> Result<()> {
        self.backoff
            .unless_cancelled(|| self.inner.sync(folder, reach))
    }

    fn remove_leftovers(&self) -> Result<()> {
        self.backoff
            .unless_cancelled(|| self.inner.remove_leftovers())
    }

    fn lock_scope(&self) -> Option<String> {
        self.inner.lock_scope()
    }

    fn listing_lag(&self) -> Duration {
        self.inner.listing_lag()
    }

    fn tied(&self) -> Option<Arc<dyn Storage>> {
        Some(Arc::new(Self {
            inner: self.inner.tied()?,
            backoff: self.backoff.clone(),
        }))
    }

    fn distance(&self) -> Distance {
        self.inner.distance()
    }
}
