//! The files under `running/`, by which processes that change the repository know of each other.
//!
//! An announcement is named `ID-ROLE-KERNEL-LEASE` and holds the retirements that its owner has seen. Beside
//! it are empty files: `.N` for each sign of life, and `.done` from an owner that may not delete.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, SystemTime};

use crossbeam_channel::{RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::id::is_hex;
use super::keys::random;
use super::{PackId, spared};
use crate::error::{Error, ErrorKind, Result};
use crate::storage::{Hold, Listed, Reach, Storage, kernel_id};

pub(crate) const FOLDER: &str = "running";
const DONE: &str = "done";
pub(crate) const MAX_LEASE: Duration = Duration::from_secs(24 * 3600);
const BEATS_PER_LEASE: u32 = 5;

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
    fn name(self) -> &'static str {
        match self {
            Self::Writer => "writer",
            Self::Keeper => "keeper",
            Self::KeyRemover => "keyremover",
        }
    }
}

/// Another live process.
pub(crate) struct Peer {
    name: String,
    pub role: Role,
    /// When it announced itself, by the storage's clock.
    pub since: SystemTime,
}

/// One process's files.
struct Trace {
    role: Role,
    kernel: String,
    lease: Duration,
    /// The suffix and time of each file; the announcement itself has the empty suffix.
    files: BTreeMap<String, SystemTime>,
}

fn traces(listing: Vec<Listed>) -> BTreeMap<String, Trace> {
    let mut traces = BTreeMap::new();
    for file in listing {
        let (name, suffix) = file.name.split_once('.').unwrap_or((&file.name, ""));
        let parts: Vec<_> = name.trim_start_matches("running/").split('-').collect();
        let [id, role, kernel, lease] = parts[..] else { continue };
        let known_suffix = suffix == DONE || suffix.bytes().all(|byte| byte.is_ascii_digit());
        let Some(lease) = lease.parse().ok().filter(|_| is_hex(id, 32) && known_suffix) else { continue };
        // A role from a later version is taken for the one that needs more care.
        let role = [Role::Keeper, Role::KeyRemover]
            .into_iter()
            .find(|known| known.name() == role)
            .unwrap_or(Role::Writer);
        let lease = Duration::from_secs(lease).min(MAX_LEASE);
        let new = || Trace { role, kernel: kernel.to_owned(), lease, files: BTreeMap::new() };
        traces.entry(name.to_owned()).or_insert_with(new).files.insert(suffix.to_owned(), file.modified);
    }
    traces
}

/// Whether any process, live or dead, may have been stopped between a small file and its spare.
pub(crate) fn any_announced(storage: &dyn Storage) -> Result<bool> {
    Ok(traces(storage.list(FOLDER)?).values().any(|trace| !trace.files.contains_key(DONE)))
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
        let (id, kernel) = (hex::encode(random::<16>()?), kernel_id().unwrap_or("none"));
        let name = format!("{FOLDER}/{id}-{}-{kernel}-{}", role.name(), lease.as_secs());
        let hold = storage.write_held(&name, &seen.iter().flat_map(|pack| pack.0).collect::<Vec<_>>())?;
        let pulse = Arc::new(Pulse { storage: storage.clone(), name, append_only, beats: Mutex::new(0) });
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let beating = pulse.clone();
        let thread = std::thread::spawn(move || {
            while stopped.recv_timeout(lease / BEATS_PER_LEASE) == Err(RecvTimeoutError::Timeout) {
                // Missed beats can only get this process taken for dead, which it finds out before it commits.
                let _ = beating.beat();
            }
        });
        Ok(Self { pulse, abandoned: AtomicBool::new(false), beating: Some((stop, thread)), _hold: hold })
    }

    /// Whether no pruner has taken this process for dead. The beat comes first: a pruner removes the
    /// announcement and then looks for beats, so one of the two always notices the other.
    pub fn renew(&self) -> Result<bool> {
        self.pulse.beat()?;
        self.stands()
    }

    pub fn stands(&self) -> Result<bool> {
        spared::exists(&*self.pulse.storage, &self.pulse.name)
    }

    /// Changes small files. If that fails or power is lost halfway, the announcement stays to explain it.
    pub fn covering<T>(&self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.pulse.storage.sync(FOLDER, Reach::Folder)?;
        change().inspect_err(|_| self.abandoned.store(true, Ordering::Relaxed))
    }

    /// The other processes' files, and the storage's time.
    fn look_around(&self) -> Result<(BTreeMap<String, Trace>, SystemTime)> {
        // If this process sleeps between the beat and the listing, another may clear its files away.
        for _ in 0..3 {
            // Our own newest file tells the time. An older one only makes others look younger.
            match self.pulse.beat() {
                Err(error) if !error.is(ErrorKind::NoSpace) => return Err(error),
                _ => {}
            }
            let mut found = traces(self.pulse.storage.list(FOLDER)?);
            if let Some(now) = found.remove(&self.pulse.name).and_then(|own| own.files.into_values().max()) {
                return Ok((found, now));
            }
        }
        Err(Error::new(ErrorKind::Unavailable, "the storage does not list a new file"))
    }

    /// The other live processes. The dead are cleared away, which tells any that only slept.
    pub fn peers(&self) -> Result<Vec<Peer>> {
        let storage = &*self.pulse.storage;
        let (found, now) = self.look_around()?;
        let expired = |trace: &Trace| {
            trace.files.values().all(|&time| now.duration_since(time).is_ok_and(|age| age > trace.lease))
        };
        let (mut live, mut ended, mut lapsed) = (BTreeMap::new(), Vec::new(), Vec::new());
        for (name, trace) in found {
            let held = (Some(&trace.kernel[..]) == kernel_id()).then(|| storage.is_held(&name)).flatten();
            match held {
                _ if trace.files.contains_key(DONE) => ended.push((name, trace)),
                Some(false) => ended.push((name, trace)),
                None if expired(&trace) => lapsed.push((name, trace)),
                _ => drop(live.insert(name, trace)),
            }
        }
        if !self.pulse.append_only {
            self.clear(&ended, &lapsed, live.is_empty())?;
        }
        if !lapsed.is_empty() {
            let mut again = traces(storage.list(FOLDER)?);
            live.extend(
                lapsed.iter().filter_map(|(name, _)| again.remove_entry(name)).filter(|(_, t)| !expired(t)),
            );
        }
        let peer = |(name, trace): (String, Trace)| Peer {
            name,
            role: trace.role,
            since: trace.files.into_values().min().unwrap_or(now),
        };
        Ok(live.into_iter().map(peer).collect())
    }

    /// Writes the spares that the dead did not get to, and says whether none is missing now.
    fn complete_spares(&self, is_alone: bool) -> Result<bool> {
        let storage = &*self.pulse.storage;
        let names = spared::without_spares(storage)?;
        // A live process may be removing the file, and a new spare would bring it back.
        if names.is_empty() || !is_alone {
            return Ok(names.is_empty());
        }
        match names.iter().try_for_each(|name| spared::renew_spare(storage, name)) {
            Err(error) if error.is(ErrorKind::NoSpace) => Ok(false),
            other => other.map(|()| true),
        }
    }

    fn clear(&self, ended: &[(String, Trace)], lapsed: &[(String, Trace)], is_alone: bool) -> Result<()> {
        let storage = &*self.pulse.storage;
        if !(ended.is_empty() && lapsed.is_empty() || self.complete_spares(is_alone)?) {
            // Their traces stay to explain the missing spares. But those who only slept must find out; they
            // have left a beat if they changed any small file.
            let mut sleepers = lapsed.iter().filter(|(_, trace)| trace.role != Role::Keeper);
            return sleepers.try_for_each(|(name, _)| storage.remove(name));
        }
        for (name, trace) in ended.iter().chain(lapsed) {
            // Whatever shows that the owner has ended goes last.
            let beats = trace.files.keys().filter(|suffix| !["", DONE].contains(&&suffix[..]));
            beats.into_iter().try_for_each(|beat| storage.remove(&format!("{name}.{beat}")))?;
            storage.remove(name)?;
            if trace.files.contains_key(DONE) {
                storage.remove(&format!("{name}.{DONE}"))?;
            }
        }
        Ok(())
    }

    /// The retirements that a writer has seen; none, if its announcement has just gone.
    pub fn seen_by(&self, peer: &Peer) -> Result<HashSet<PackId>> {
        match self.pulse.storage.read(&peer.name, 0, spared::MAX_LENGTH) {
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
        // What cannot be withdrawn lapses by itself.
        let pulse = &self.pulse;
        if *self.abandoned.get_mut() {
        } else if pulse.append_only {
            let _ = pulse.storage.write(&pulse.file(DONE), &[]);
        } else {
            let beats = *pulse.beats.lock();
            let files = (beats.saturating_sub(1).max(1)..=beats).map(|beat| pulse.file(beat));
            let _ = files.chain([pulse.name.clone()]).try_for_each(|file| pulse.storage.remove(&file));
        }
    }
}
