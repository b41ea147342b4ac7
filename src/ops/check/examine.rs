//! Reads packs in full, and checks every byte and every chunk of them.

use std::collections::HashMap;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::chunks::base_order::{self, Stored, by_root};
use crate::chunks::{ChunkStore, Place};
use crate::crypto::PackId;
use crate::crypto::keys::Purpose;
use crate::error::{Error, ErrorKind, Result, unless_lost};
use crate::format::pack::Trailer;
use crate::format::{block, parity};
use crate::parallel;
use crate::repo::PackFile;

/// How much memory the deltas that wait for their bases may take.
const WAITING_BYTES: usize = 16 << 20;
/// A pack that waits weighs this share of its size, so that an interrupted check has little to read
/// again.
const PACK_WEIGHT_SHARE: u64 = 64;

pub(crate) enum Health {
    Sound,
    /// A prune deleted it after it was listed.
    Gone,
    /// The pack, which is given, is sound, but its parity is not.
    BadParity(Vec<u8>),
    /// The pack is damaged, and this is what parity made of it.
    Mendable(Vec<u8>),
    /// The pack has been retired, and the store knows which of its chunks are lost.
    Damaged(Error),
}

/// Examines packs on several threads, and tells `found` of each once.
pub(crate) fn examine_all(
    store: &ChunkStore,
    packs: &[PackFile],
    found: impl Fn(PackId, Health) -> Result<()> + Sync,
) -> Result<()> {
    let repo = &store.repo;
    if !packs.is_empty() {
        repo.observer.stage(
            "Reading packs",
            packs.len() as u64,
            packs.iter().map(|pack| pack.size).sum(),
        );
    }
    let examiner = Examiner {
        store,
        waiting: Mutex::default(),
        undecided: Mutex::default(),
    };
    let report_decided = || {
        examiner
            .decided()
            .into_iter()
            .try_for_each(|(id, health)| found(id, health))
    };
    // Each holds a whole pack in memory.
    parallel::for_each(repo.readers().min(repo.threads.max(3)), packs, |pack| {
        repo.observer.check_cancelled()?;
        examiner
            .examine(pack.id)?
            .map_or(Ok(()), |health| found(pack.id, health))?;
        report_decided()?;
        repo.observer.advance(1, pack.size);
        Ok(())
    })?;
    examiner.apply(std::mem::take(&mut examiner.waiting.lock().0))?;
    report_decided()
}

fn unreadable(lost: usize) -> String {
    format!("{lost} of its chunks cannot be read")
}

fn condemn(store: &ChunkStore, id: PackId, problem: impl Into<String>) -> Health {
    store.condemn(id);
    Health::Damaged(Error::damaged(problem.into()))
}

/// When a pack's deltas are applied.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Deltas {
    MayWait,
    /// Its verdict needs its file, which is not kept in memory.
    AtOnce,
}

/// A pack that is sound if its deltas are.
#[derive(Default)]
struct Undecided {
    is_read: bool,
    waiting: usize,
    lost: usize,
}

struct Examiner<'a> {
    store: &'a ChunkStore,
    /// Deltas not yet applied, and their weight.
    waiting: Mutex<(Vec<Stored>, usize)>,
    undecided: Mutex<HashMap<PackId, Undecided>>,
}

impl Examiner<'_> {
    /// Gives nothing if the pack is [`Undecided`].
    fn examine(&self, id: PackId) -> Result<Option<Health>> {
        let (store, repo) = (self.store, &self.store.repo);
        let file = match repo.read_pack(id) {
            Err(error) if error.is(ErrorKind::NotFound) => return Ok(Some(Health::Gone)),
            file => file?,
        };
        let is_intact = PackId::of(&file) == id;
        let mended = if is_intact {
            None
        } else {
            repo.mend(id, &file)?
        };
        if !is_intact && mended.is_none() {
            store.condemn(id);
        }
        let seems_sound = is_intact
            && (repo.config.parity == 0
                || repo.read_parity(id)? == Some(parity::encode(&file, repo.config.parity)?));
        let deltas = if seems_sound {
            Deltas::MayWait
        } else {
            Deltas::AtOnce
        };
        let lost = self.check_chunks(id, mended.as_ref().unwrap_or(&file), deltas)?;
        if let Some(pack) = self.undecided.lock().get_mut(&id) {
            pack.is_read = true;
            pack.lost += lost.unwrap_or(0);
            return Ok(None);
        }
        Ok(Some(match (lost, mended) {
            (Some(0), Some(mended)) => Health::Mendable(mended),
            (Some(0), None) if seems_sound => Health::Sound,
            (Some(0), None) if is_intact => Health::BadParity(file),
            (Some(0), None) => condemn(
                store,
                id,
                "it is not the file that was written under this name",
            ),
            (Some(lost), _) => condemn(store, id, unreadable(lost)),
            (None, _) => condemn(store, id, "its trailer cannot be read"),
        }))
    }

    /// Takes the packs whose last delta has been applied.
    fn decided(&self) -> Vec<(PackId, Health)> {
        let done: Vec<_> = self
            .undecided
            .lock()
            .extract_if(|_, pack| pack.is_read && pack.waiting == 0)
            .collect();
        let health = |id, lost| {
            if lost == 0 {
                Health::Sound
            } else {
                condemn(self.store, id, unreadable(lost))
            }
        };
        done.into_iter()
            .map(|(id, pack)| (id, health(id, pack.lost)))
            .collect()
    }

    /// How many of a pack's chunks are lost, or `None` if its trailer is.
    fn check_chunks(&self, id: PackId, file: &[u8], deltas: Deltas) -> Result<Option<usize>> {
        let store = self.store;
        let (Some(pack), Ok(trailer)) = (store.pack(id), Trailer::of_file(&store.repo.keys, file))
        else {
            return Ok(None);
        };
        let places: Vec<_> = trailer
            .into_slots()
            .into_iter()
            .map(|slot| Place {
                pack: pack.clone(),
                slot,
            })
            .collect();
        let mut lost = 0;
        for places in places.chunk_by(|a, b| a.slot.block == b.slot.block) {
            let extent = places[0].slot.block;
            let record = file[extent.offset as usize..][..extent.length as usize].to_vec();
            let block = block::decode(&store.repo.keys, Purpose::Block, record);
            for place in places {
                store.repo.observer.check_cancelled()?;
                match block
                    .as_ref()
                    .ok()
                    .and_then(|block| store.cut_from(block, place).ok())
                {
                    Some(stored) if deltas == Deltas::MayWait && !place.is_whole() => {
                        self.defer(place, &stored)?
                    }
                    Some(stored) if is_readable(store, place, &stored)? => {}
                    _ => {
                        store.note_unsound(place);
                        lost += 1;
                    }
                }
            }
        }
        Ok(Some(lost))
    }

    fn defer(&self, place: &Place, stored: &[u8]) -> Result<()> {
        let mut pack_weight = 0;
        let first = || {
            pack_weight = (place.pack.size / PACK_WEIGHT_SHARE) as usize;
            Undecided::default()
        };
        self.undecided
            .lock()
            .entry(place.pack.id)
            .or_insert_with(first)
            .waiting += 1;
        // The other threads wait while a batch is applied, which bounds the memory.
        let (deltas, weight) = &mut *self.waiting.lock();
        deltas.push((place.clone(), Bytes::copy_from_slice(stored)));
        *weight += pack_weight + base_order::weight(place, stored);
        if *weight >= WAITING_BYTES {
            *weight = 0;
            self.apply(std::mem::take(deltas))?;
        }
        Ok(())
    }

    /// Applies deltas in the order in which their chains begin, so that each block is
    /// read once.
    fn apply(&self, deltas: Vec<Stored>) -> Result<()> {
        let store = self.store;
        parallel::for_each(store.repo.readers(), by_root(store, deltas)?, |group| {
            for (delta, stored) in &group {
                store.repo.observer.check_cancelled()?;
                let is_lost = !is_readable(store, delta, stored)?;
                self.undecided
                    .lock()
                    .entry(delta.pack.id)
                    .and_modify(|pack| {
                        pack.waiting -= 1;
                        pack.lost += usize::from(is_lost);
                    });
            }
            Ok(())
        })
    }
}

/// A delta whose base is lost is not at fault itself. If a snapshot needs it, the survey says so.
fn is_readable(store: &ChunkStore, place: &Place, stored: &Bytes) -> Result<bool> {
    if store.route_through(place)?.is_none() {
        return Ok(true);
    }
    let Some(sources) = unless_lost(store.read_sources(place))? else {
        return Ok(store.is_sound(place));
    };
    Ok(store.assemble(place, stored.clone(), &sources).is_ok())
}
