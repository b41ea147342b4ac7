//! This process's announcement under `running/`, and what it learns there of the others.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender};

pub(crate) use super::census::{Census, Peer};
use super::pulse::{Access, Pulse};
pub(crate) use super::traces::Role;
use super::traces::Trace;
use super::{small_files, unfinished};
use crate::crypto::PackId;
use crate::error::{Error, ErrorKind, Result};
use crate::format::paths::RUNNING;
use crate::storage::{Hold, Reach, Storage};

/// So that a few may fail or be late.
const BEATS_PER_LEASE: u32 = 5;

/// Whether any process, running or dead, may have been stopped between a small file and its spare.
pub(crate) fn any_announced(storage: &dyn Storage) -> Result<bool> {
    Ok(Trace::list(storage)?.values().any(|trace| !trace.is_done()))
}

/// This process's announcement. It is kept fresh, and withdrawn when dropped.
pub(crate) struct Announcement {
    pulse: Arc<Pulse>,
    abandoned: AtomicBool,
    beating: Option<(Sender<()>, JoinHandle<()>)>,
    _hold: Option<Hold>,
}

impl Announcement {
    /// `seen` are the retirements that this process knows of.
    pub(super) fn new(
        storage: &Arc<dyn Storage>,
        role: Role,
        seen: &HashSet<PackId>,
        lease: Duration,
        access: Access,
    ) -> Result<Self> {
        let content: Vec<_> = seen.iter().flat_map(|pack| pack.0).collect();
        let (pulse, hold) = Pulse::start(storage, role, &content, lease, access)?;
        let pulse = Arc::new(pulse);
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let beating = pulse.clone();
        let thread = crate::parallel::spawn(move || {
            while stopped.recv_timeout(lease / BEATS_PER_LEASE) == Err(RecvTimeoutError::Timeout) {
                // Missed beats can only get this process taken for dead, which it finds out before
                // it commits.
                let _ = beating.beat();
            }
        });
        // Made first, so that it is withdrawn if there is no thread.
        let mut announcement = Self {
            pulse,
            abandoned: AtomicBool::new(false),
            beating: None,
            _hold: hold,
        };
        announcement.beating = Some((stop, thread?));
        Ok(announcement)
    }

    /// Whether no pruner has taken this process for dead. The beat comes first: a pruner removes
    /// the announcement and then looks for beats, so one of the two always notices the other.
    pub fn renew(&self) -> Result<bool> {
        self.pulse.beat()?;
        self.stands()
    }

    pub fn stands(&self) -> Result<bool> {
        small_files::exists(&*self.pulse.storage, &self.pulse.name)
    }

    /// Changes small files. If that fails or power is lost halfway, the announcement stays to
    /// explain it.
    pub fn covering<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.pulse.storage.sync(RUNNING, Reach::Folder)?;
        let outcome = change();
        if outcome.is_err() {
            self.abandon();
        }
        outcome
    }

    /// Leaves the announcement to lapse, as a killed process would.
    pub fn abandon(&self) {
        self.abandoned.store(true, Ordering::Relaxed);
    }

    /// Says that this writer's packs belong to no snapshot yet.
    pub fn note_unfinished(&self) -> Result<()> {
        let (own, _) = self.look_around()?;
        unfinished::note(&*self.pulse.storage, &own, own.last_sign())
    }

    /// This process's trace, whose last sign tells the storage's time, and those of the others.
    fn look_around(&self) -> Result<(Trace, BTreeMap<String, Trace>)> {
        // If this process sleeps between the beat and the listing, another may clear its files
        // away.
        for _ in 0..3 {
            match self.pulse.beat() {
                // An older sign tells an earlier time, which only makes others look younger.
                Err(error) if error.is(ErrorKind::NoSpace) => {}
                other => other?,
            }
            let mut traces = Trace::list(&*self.pulse.storage)?;
            if let Some(own) = traces.remove(&self.pulse.name) {
                return Ok((own, traces));
            }
        }
        Err(Error::new(
            ErrorKind::Unavailable,
            "the storage does not list a new file",
        ))
    }

    /// The other running processes, allowing for the storage's own lag.
    pub fn peers(&self) -> Result<Vec<Peer>> {
        Ok(self.census(self.pulse.storage.listing_lag())?.peers)
    }

    /// Finds the other running processes, whose signs of life may be listed up to `lag` late. The
    /// dead are cleared away, which tells any that only slept.
    pub fn census(&self, lag: Duration) -> Result<Census> {
        let (own, others) = self.look_around()?;
        let now = own.last_sign();
        Census::take(
            &*self.pulse.storage,
            others.into_values(),
            lag,
            now,
            self.pulse.access,
        )
    }

    /// The retirements that a writer has seen; none, if its announcement has just gone.
    pub fn seen_by(&self, peer: &Peer) -> Result<HashSet<PackId>> {
        match self
            .pulse
            .storage
            .read(&peer.name, 0, small_files::MAX_LENGTH)
        {
            Ok(bytes) => Ok(bytes.as_chunks().0.iter().copied().map(PackId).collect()),
            Err(error) if error.is_loss() => Ok(HashSet::new()),
            Err(error) => Err(error),
        }
    }
}

impl Drop for Announcement {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.beating.take() {
            drop(stop);
            let _ = thread.join();
        }
        if !*self.abandoned.get_mut() {
            // What cannot be withdrawn lapses by itself.
            let _ = self.pulse.withdraw();
        }
    }
}
