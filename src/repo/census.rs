//! Telling which other processes are running, and clearing up after the dead.

use std::time::{Duration, SystemTime};

use super::pulse::Access;
use super::traces::{Life, Role, Trace};
use super::{small_files, unfinished};
use crate::error::{ErrorKind, Result};
use crate::storage::Storage;

/// Another running process.
pub(crate) struct Peer {
    /// Its announcement's file.
    pub(super) name: String,
    pub role: Role,
    /// When it announced itself, by the storage's clock.
    pub since: SystemTime,
}

impl Peer {
    fn of(trace: Trace) -> Self {
        Self {
            role: trace.role,
            since: trace.first_sign(),
            name: trace.name,
        }
    }
}

/// What one look at `running/` showed.
pub(crate) struct Census {
    pub peers: Vec<Peer>,
    /// The storage's time, from before the look.
    pub now: SystemTime,
}

/// The traces of the other processes, by their [`Life`].
#[derive(Default)]
struct Others {
    running: Vec<Trace>,
    ended: Vec<Trace>,
    lapsed: Vec<Trace>,
}

impl Census {
    /// Judges the `traces` of other processes, whose signs of life may be listed up to `lag` late.
    pub(super) fn take(
        storage: &dyn Storage,
        traces: impl Iterator<Item = Trace>,
        lag: Duration,
        now: SystemTime,
        access: Access,
    ) -> Result<Self> {
        let mut others = Others::default();
        for trace in traces {
            match trace.life(storage, lag, now) {
                Life::Running => others.running.push(trace),
                Life::Ended => others.ended.push(trace),
                Life::Lapsed => others.lapsed.push(trace),
            }
        }
        if access == Access::Full {
            others.clear_away_the_dead(storage, now)?;
        }
        // Only now: a sleeper gives a sign of life and then looks for its announcement, so one of
        // the two always notices the other.
        let woken = others.woken(storage, lag, now)?;
        let peers = others
            .running
            .into_iter()
            .chain(woken)
            .map(Peer::of)
            .collect();
        Ok(Self { peers, now })
    }
}

impl Others {
    fn clear_away_the_dead(&self, storage: &dyn Storage, now: SystemTime) -> Result<()> {
        if self.ended.is_empty() && self.lapsed.is_empty() {
            return Ok(());
        }
        if !self.complete_spares(storage)? {
            // The traces stay to explain the missing spares.
            return self.dismiss_sleepers(storage);
        }
        for trace in self.ended.iter().chain(&self.lapsed) {
            unfinished::note(storage, trace, now)?;
            trace.remove(storage)?;
        }
        Ok(())
    }

    /// Writes the spares that the dead did not get to, and says whether none is missing now.
    fn complete_spares(&self, storage: &dyn Storage) -> Result<bool> {
        let names = small_files::without_spares(storage)?;
        if names.is_empty() {
            return Ok(true);
        }
        // A running process may be removing the file, and a new spare would bring it back.
        if !self.running.is_empty() {
            return Ok(false);
        }
        for name in &names {
            match small_files::renew_spare(storage, name) {
                Err(error) if error.is(ErrorKind::NoSpace) => return Ok(false),
                other => other?,
            }
        }
        Ok(true)
    }

    /// Removes only the announcements of the lapsed, so that those who only slept find out. They
    /// have left a beat if they changed any small file.
    fn dismiss_sleepers(&self, storage: &dyn Storage) -> Result<()> {
        for sleeper in &self.lapsed {
            if sleeper.role != Role::Keeper {
                storage.remove(&sleeper.name)?;
            }
        }
        Ok(())
    }

    /// Those of the lapsed that woke before their announcements were removed, and so have given a
    /// sign of life since.
    fn woken(&self, storage: &dyn Storage, lag: Duration, now: SystemTime) -> Result<Vec<Trace>> {
        let mut woken = Vec::new();
        if self.lapsed.is_empty() {
            return Ok(woken);
        }
        let mut traces = Trace::list(storage)?;
        for sleeper in &self.lapsed {
            if let Some(trace) = traces.remove(&sleeper.name)
                && !trace.is_silent(lag, now)
            {
                woken.push(trace);
            }
        }
        Ok(woken)
    }
}
