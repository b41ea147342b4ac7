//! Reads a pack in full, and checks every byte and every chunk of it.

use bytes::Bytes;

use crate::error::{Error, ErrorKind, Result};
use crate::store::keys::Purpose;
use crate::store::pack::Trailer;
use crate::store::{PackId, Place, Store, block, parity};

pub(super) enum Health {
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

pub(super) fn examine(store: &Store, id: PackId) -> Result<Health> {
    let vault = &store.vault;
    let file = match vault.read_pack(id) {
        Err(error) if error.is(ErrorKind::NotFound) => return Ok(Health::Gone),
        file => file?,
    };
    let is_intact = PackId::of(&file) == id;
    let mended = if is_intact { None } else { vault.mend(id, &file)? };
    if !is_intact && mended.is_none() {
        store.condemn(id);
    }
    let lost = check_chunks(store, id, mended.as_ref().unwrap_or(&file))?;
    let problem = match (lost, mended) {
        (Some(0), Some(mended)) => return Ok(Health::Mendable(mended)),
        (Some(0), None) if is_intact => {
            let is_protected = vault.config.parity == 0
                || vault.read_parity(id)? == Some(parity::encode(&file, vault.config.parity)?);
            return Ok(if is_protected { Health::Sound } else { Health::BadParity(file) });
        }
        (Some(0), None) => "it is not the file that was written under this name".to_owned(),
        (Some(lost), _) => format!("{lost} of its chunks cannot be read"),
        (None, _) => "its trailer cannot be read".to_owned(),
    };
    store.condemn(id);
    Ok(Health::Damaged(Error::damaged(problem)))
}

/// How many of a pack's chunks are lost, or `None` if its trailer is.
fn check_chunks(store: &Store, id: PackId, file: &[u8]) -> Result<Option<usize>> {
    let (Some(pack), Ok(trailer)) = (store.pack(id), Trailer::of_file(&store.vault.keys, file)) else {
        return Ok(None);
    };
    let places: Vec<_> =
        trailer.into_slots().into_iter().map(|slot| Place { pack: pack.clone(), slot }).collect();
    let mut lost = 0;
    for places in places.chunk_by(|a, b| a.slot.block == b.slot.block) {
        let extent = places[0].slot.block;
        let record = file[extent.offset as usize..][..extent.length as usize].to_vec();
        let block = block::decode(&store.vault.keys, Purpose::Block, record);
        for place in places {
            store.vault.observer.check_cancelled()?;
            if !block.as_ref().map_or(Ok(false), |block| is_readable(store, place, block))? {
                store.note_unsound(place);
                lost += 1;
            }
        }
    }
    Ok(Some(lost))
}

/// A delta whose base is lost is not at fault itself. If a snapshot needs it, the survey says so.
fn is_readable(store: &Store, place: &Place, block: &Bytes) -> Result<bool> {
    let mut bases = Vec::new();
    for &base in place.bases() {
        if store.places(base)?.iter().all(Place::is_delta) {
            return Ok(true);
        }
        match store.read_base(base) {
            Err(error) if error.is_loss() => return Ok(true),
            base => bases.push(base?),
        }
    }
    Ok(store.cut_from(block, place).and_then(|stored| store.assemble(place, stored, &bases)).is_ok())
}
