//! What a chunk's row holds beside its key: the rest of its id, where it lies, and a checksum.

use crate::crypto::{ChunkId, PackId};
use crate::format::item::{Form, Item};
use crate::format::pack::{Extent, Slot};
use crate::format::wire::{Fields, Put};

const CHECKSUM: usize = 8;

fn checksum(pack: PackId, prefix: i64, slot: u32, place: &[u8]) -> [u8; CHECKSUM] {
    let mut hasher = blake3::Hasher::new_keyed(&pack.0);
    let hash = hasher
        .update(&prefix.to_le_bytes())
        .update(&slot.to_le_bytes())
        .update(place)
        .finalize();
    std::array::from_fn(|index| hash.as_bytes()[index])
}

pub(super) fn encode(pack: PackId, slot: &Slot, place: &mut Vec<u8>) {
    place.clear();
    place.extend(&slot.item.id.0[8..]);
    for number in [
        slot.block.offset,
        slot.block.length,
        slot.start,
        slot.share,
        slot.item.stored,
    ] {
        place.put_number(number.into());
    }
    match slot.item.form {
        Form::Whole(_) => Form::Whole(None).encode(place),
        ref delta => delta.encode(place),
    }
    place.extend(checksum(
        pack,
        i64::from_be_bytes(slot.item.id.prefix()),
        slot.number,
        place,
    ));
}

pub(super) fn decode(pack: PackId, prefix: i64, number: u32, place: &[u8]) -> Option<Slot> {
    let (place, claimed) = place.split_last_chunk()?;
    let mut fields = Fields::new(place, "index row");
    let mut read = || {
        fields.require(checksum(pack, prefix, number, place) == *claimed)?;
        let mut id = ChunkId([0; 32]);
        id.0[..8].copy_from_slice(&prefix.to_be_bytes());
        id.0[8..].copy_from_slice(fields.take(24)?);
        let block = Extent {
            offset: fields.small()?,
            length: fields.small()?,
        };
        let start = fields.small()?;
        let share = fields.small()?;
        let stored = fields.small()?;
        Ok::<_, crate::error::Error>(Slot {
            number,
            block,
            start,
            share,
            item: Item {
                id,
                stored,
                form: Form::decode(&mut fields)?,
            },
        })
    };
    read().ok()
}
