//! The files of this process's own announcement: the announcement itself, and its signs of life.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::traces::{DONE, NO_LOCK, Role};
use crate::crypto::keys::random;
use crate::error::Result;
use crate::format::paths::RUNNING;
use crate::storage::{Hold, Storage};

/// What this process may do to the repository's files.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Full,
    /// It may add files, but never delete or overwrite one.
    AppendOnly,
}

pub(super) struct Pulse {
    pub storage: Arc<dyn Storage>,
    /// The announcement's file.
    pub name: String,
    pub access: Access,
    beats: Mutex<u64>,
}

impl Pulse {
    /// Writes an announcement, and locks it if the storage can.
    pub fn start(
        storage: &Arc<dyn Storage>,
        role: Role,
        content: &[u8],
        lease: Duration,
        access: Access,
    ) -> Result<(Self, Option<Hold>)> {
        let write = |scope: &str| -> Result<_> {
            let id = hex::encode(random::<16>()?);
            let name = format!("{RUNNING}/{id}-{}-{scope}-{}", role.name(), lease.as_secs());
            let hold = storage.write_held(&name, content)?;
            Ok((
                Self {
                    storage: storage.clone(),
                    name,
                    access,
                    beats: Mutex::new(0),
                },
                hold,
            ))
        };
        let Some(scope) = storage.lock_scope() else {
            return write(NO_LOCK);
        };
        let (pulse, hold) = write(&scope)?;
        if hold.is_none() && storage.is_held(&pulse.name) == Some(false) {
            // The lock was refused, and its being free would be taken for this process's death.
            pulse.withdraw()?;
            return write(NO_LOCK);
        }
        Ok((pulse, hold))
    }

    fn file(&self, suffix: impl std::fmt::Display) -> String {
        format!("{}.{suffix}", self.name)
    }

    /// Gives a sign of life.
    pub fn beat(&self) -> Result<()> {
        let mut beats = self.beats.lock();
        *beats += 1;
        self.storage.write(&self.file(*beats), &[])?;
        // Two are kept, so that a listing made meanwhile finds at least one.
        if *beats > 2 && self.access == Access::Full {
            self.storage.remove(&self.file(*beats - 2))?;
        }
        Ok(())
    }

    /// Tells the others that this process has ended.
    pub fn withdraw(&self) -> Result<()> {
        if self.access == Access::AppendOnly {
            return self.storage.write(&self.file(DONE), &[]);
        }
        let last = *self.beats.lock();
        let first_kept = last.saturating_sub(1).max(1);
        for beat in first_kept..=last {
            self.storage.remove(&self.file(beat))?;
        }
        self.storage.remove(&self.name)
    }
}
