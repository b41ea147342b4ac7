//! What the files under `running/` say of the processes that wrote them.
//!
//! An announcement is named `ID-ROLE-SCOPE-LEASE` and holds the retirements that its owner has
//! seen. Beside it are empty files: `.N` for each sign of life, and `.done` from an owner that may
//! not delete.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use crate::crypto::id::is_hex;
use crate::error::Result;
use crate::format::paths::{self, RUNNING};
use crate::storage::Storage;

pub(crate) const DONE: &str = "done";
/// The scope of a process that holds no lock on its announcement.
pub(crate) const NO_LOCK: &str = "none";
pub(crate) const MIN_LEASE: Duration = Duration::from_secs(1);
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Will commit a snapshot, and relies on every pack whose retirement it has not seen.
    Writer,
    /// Prunes, creates the repository or adds a key, and relies on no pack without checking it.
    Keeper,
    /// Removes a key, which only one may do at a time.
    KeyRemover,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Writer => "writer",
            Self::Keeper => "keeper",
            Self::KeyRemover => "keyremover",
        }
    }

    /// A role from a later version is taken for the one that needs most care.
    fn named(name: &str) -> Self {
        [Self::Keeper, Self::KeyRemover]
            .into_iter()
            .find(|role| role.name() == name)
            .unwrap_or(Self::Writer)
    }
}

/// What has become of a process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Life {
    Running,
    /// It has said so, or the lock that it took is free.
    Ended,
    /// It has given no sign of life for too long, but may only be asleep.
    Lapsed,
}

/// One process's files. Times are those of the storage's clock.
pub(crate) struct Trace {
    /// The announcement's.
    pub name: String,
    pub role: Role,
    scope: String,
    pub lease: Duration,
    /// The suffix and time of each file; the announcement itself has the empty suffix.
    files: BTreeMap<String, SystemTime>,
}

impl Trace {
    /// Every process's, running or dead, by the name of its announcement.
    pub fn list(storage: &dyn Storage) -> Result<BTreeMap<String, Self>> {
        let mut traces = BTreeMap::new();
        for file in storage.list(RUNNING)? {
            // It is there only to stop the first release.
            if file.name == paths::FENCE {
                continue;
            }
            let (name, suffix) = file.name.split_once('.').unwrap_or((&file.name, ""));
            let is_known_suffix =
                suffix == DONE || suffix.bytes().all(|byte| byte.is_ascii_digit());
            if let Some(blank) = Self::parse(name).filter(|_| is_known_suffix) {
                let trace = traces.entry(name.to_owned()).or_insert(blank);
                trace.files.insert(suffix.to_owned(), file.modified);
            }
        }
        Ok(traces)
    }

    fn parse(name: &str) -> Option<Self> {
        let parts: Vec<_> = paths::within(RUNNING, name)?.split('-').collect();
        let [id, role, scope, lease] = parts[..] else {
            return None;
        };
        let lease = Duration::from_secs(lease.parse().ok()?).min(MAX_LEASE);
        is_hex(id, 32).then(|| Self {
            name: name.to_owned(),
            role: Role::named(role),
            scope: scope.to_owned(),
            lease,
            files: BTreeMap::new(),
        })
    }

    pub fn first_sign(&self) -> SystemTime {
        self.files
            .values()
            .copied()
            .min()
            .unwrap_or(SystemTime::UNIX_EPOCH)
    }

    pub fn last_sign(&self) -> SystemTime {
        self.files
            .values()
            .copied()
            .max()
            .unwrap_or(SystemTime::UNIX_EPOCH)
    }

    pub fn is_done(&self) -> bool {
        self.files.contains_key(DONE)
    }

    /// Where listings lag, they may lack the signs of life of the last `lag`.
    pub fn is_silent(&self, lag: Duration, now: SystemTime) -> bool {
        now.duration_since(self.last_sign())
            .is_ok_and(|age| age > self.lease.saturating_add(lag))
    }

    pub fn life(&self, storage: &dyn Storage, lag: Duration, now: SystemTime) -> Life {
        if self.is_done() {
            return Life::Ended;
        }
        // A free lock proves nothing unless the process took it, and took it where this one can see
        // it.
        let shares_locks = storage
            .lock_scope()
            .is_some_and(|scope| scope == self.scope);
        let is_held = if shares_locks {
            storage.is_held(&self.name)
        } else {
            None
        };
        match is_held {
            Some(true) => Life::Running,
            Some(false) => Life::Ended,
            None if self.is_silent(lag, now) => Life::Lapsed,
            None => Life::Running,
        }
    }

    /// Removes the files. Whatever shows that their owner has ended goes last.
    pub fn remove(&self, storage: &dyn Storage) -> Result<()> {
        let name = &self.name;
        for beat in self
            .files
            .keys()
            .filter(|suffix| !suffix.is_empty() && *suffix != DONE)
        {
            storage.remove(&format!("{name}.{beat}"))?;
        }
        storage.remove(name)?;
        if self.is_done() {
            storage.remove(&format!("{name}.{DONE}"))?;
        }
        Ok(())
    }
}
