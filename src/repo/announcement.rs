//! This process's announcement under `running/`, and what it learns there of the others.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::traces::{DONE, Life, NO_LOCK, Trace};
pub(crate) use super::traces::{FOLDER, MAX_LEASE, Role};
use super::{small_files, unfinished};
use crate::crypto::PackId;
use crate::crypto::keys::random;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::{Hold, Reach, Storage};

const BEATS_PER_LEASE: u32 = 5;

/// Another live process.
pub(crate) struct Peer {
    name: String,
    pub role: Role,
    /// When it announced itself, by the storage's clock.
    pub since: SystemTime,
}

/// What one look at `running/` showed.
pub(crate) struct Census {
    pub peers: Vec<Peer>,
    /// The storage's time, from before the look.
    pub now: SystemTime,
}

/// Whether any process, live or dead, may have been stopped between a small file and its spare.
pub(crate) fn any_announced(storage: &dyn Storage) -> Result<bool> {
    Ok(Trace::list(storage)?.values().any(|trace| !trace.is_done()))
}

struct Pulse {
    storage: Arc<dyn Storage>,
    name: String,
    append_only: bool,
    beats: Mutex<u64>,
}

impl Pulse {
    fn file(&self, suffix: impl std::fmt::Display) -> String {
        format!("{}.{suffix}", self.name)
    }

    fn beat(&self) -> Result<()> {
        let mut beats = self.beats.lock();
        *beats += 1;
        self.storage.write(&self.file(*beats), &[])?;
        // Two are kept, so that a listing made meanwhile finds at least one.
        if *beats > 2 && !self.append_only { self.storage.remove(&self.file(*beats - 2)) } else { Ok(()) }
    }

    fn withdraw(&self) -> Result<()> {
        if self.append_only {
            return self.storage.write(&self.file(DONE), &[]);
        }
        let beats = *self.beats.lock();
        let last_two = (beats.saturating_sub(1).max(1)..=beats).map(|beat| self.file(beat));
        last_two.chain([self.name.clone()]).try_for_each(|file| self.storage.remove(&file))
    }
}

/// This process's announcement. It is kept fresh, and withdrawn when dropped.
pub(crate) struct Announcement {
    pulse: Arc<Pulse>,
    abandoned: AtomicBool,
    beating: Option<(Sender<()>, JoinHandle<()>)>,
    _hold: Option<Hold>,
}

impl Announcement {
    pub fn new(
        storage: &Arc<dyn Storage>,
        role: Role,
        seen: &HashSet<PackId>,
        lease: Duration,
        append_only: bool,
    ) -> Result<Self> {
        let content: Vec<_> = seen.iter().flat_map(|pack| pack.0).collect();
        let write = |scope: &str| -> Result<_> {
            let id = hex::encode(random::<16>()?);
            let name = format!("{FOLDER}/{id}-{}-{scope}-{}", role.name(), lease.as_secs());
            let hold = storage.write_held(&name, &content)?;
            Ok((Pulse { storage: storage.clone(), name, append_only, beats: Mutex::new(0) }, hold))
        };
        let scope = storage.lock_scope();
        let (mut pulse, mut hold) = write(scope.as_deref().unwrap_or(NO_LOCK))?;
        if scope.is_some() && hold.is_none() && storage.is_held(&pulse.name) == Some(false) {
            // The lock was refused, and its being free would be taken for this process's death.
            pulse.withdraw()?;
            (pulse, hold) = write(NO_LOCK)?;
        }
        let pulse = Arc::new(pulse);
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let beating = pulse.clone();
        let thread = crate::parallel::spawn(move || {
            while stopped.recv_timeout(lease / BEATS_PER_LEASE) == Err(RecvTimeoutError::Timeout) {
                // Missed beats can only get this process taken for dead, which it finds out before it commits.
                let _ = beating.beat();
            }
        });
        // Made first, so that it is withdrawn if there is no thread.
        let mut announcement = Self { pulse, abandoned: AtomicBool::new(false), beating: None, _hold: hold };
        announcement.beating = Some((stop, thread?));
        Ok(announcement)
    }

    /// Whether no pruner has taken this process for dead. The beat comes first: a pruner removes the
    /// announcement and then looks for beats, so one of the two always notices the other.
    pub fn renew(&self) -> Result<bool> {
        self.pulse.beat()?;
        self.stands()
    }

    pub fn stands(&self) -> Result<bool> {
        small_files::exists(&*self.pulse.storage, &self.pulse.name)
    }

    /// Changes small files. If that fails or power is lost halfway, the announcement stays to explain it.
    pub fn covering<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.pulse.storage.sync(FOLDER, Reach::Folder)?;
        change().inspect_err(|_| self.abandon())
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
        // If this process sleeps between the beat and the listing, another may clear its files away.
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
        Err(Error::new(ErrorKind::Unavailable, "the storage does not list a new file"))
    }

    /// The other live processes, allowing for the storage's own lag.
    pub fn peers(&self) -> Result<Vec<Peer>> {
        Ok(self.census(self.pulse.storage.listing_lag())?.peers)
    }

    /// Finds the other live processes, whose signs of life may be listed up to `lag` late. The dead are cleared
    /// away, which tells any that only slept.
    pub fn census(&self, lag: Duration) -> Result<Census> {
        let storage = &*self.pulse.storage;
        let (own, others) = self.look_around()?;
        let now = own.last_sign();
        let (mut live, mut ended, mut lapsed) = (Vec::new(), Vec::new(), Vec::new());
        for trace in others.into_values() {
            match trace.life(storage, lag, now) {
                Life::Live => live.push(trace),
                Life::Ended => ended.push(trace),
                Life::Lapsed => lapsed.push(trace),
            }
        }
        let has_dead = !ended.is_empty() || !lapsed.is_empty();
        if has_dead && !self.pulse.append_only {
            if self.complete_spares(&live)? {
                for trace in ended.iter().chain(&lapsed) {
                    unfinished::note(storage, trace, now)?;
                    trace.remove(storage)?;
                }
            } else {
                // The traces stay to explain the missing spares. But those who only slept must find out; they
                // have left a beat if they changed any small file.
                for sleeper in lapsed.iter().filter(|trace| trace.role != Role::Keeper) {
                    storage.remove(&sleeper.name)?;
                }
            }
        }
        if !lapsed.is_empty() {
            // One that woke before its announcement was removed has given a sign of life since.
            let mut again = Trace::list(storage)?;
            let woken = lapsed.iter().filter_map(|trace| again.remove(&trace.name));
            live.extend(woken.filter(|trace| !trace.is_silent(lag, now)));
        }
        let peer = |trace: Trace| Peer { role: trace.role, since: trace.first_sign(), name: trace.name };
        Ok(Census { peers: live.into_iter().map(peer).collect(), now })
    }

    /// Writes the spares that the dead did not get to, and says whether none is missing now.
    fn complete_spares(&self, live: &[Trace]) -> Result<bool> {
        let storage = &*self.pulse.storage;
        let names = small_files::without_spares(storage)?;
        // A live process may be removing the file, and a new spare would bring it back.
        if names.is_empty() || !live.is_empty() {
            return Ok(names.is_empty());
        }
        match names.iter().try_for_each(|name| small_files::renew_spare(storage, name)) {
            Err(error) if error.is(ErrorKind::NoSpace) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// The retirements that a writer has seen; none, if its announcement has just gone.
    pub fn seen_by(&self, peer: &Peer) -> Result<HashSet<PackId>> {
        match self.pulse.storage.read(&peer.name, 0, small_files::MAX_LENGTH) {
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
