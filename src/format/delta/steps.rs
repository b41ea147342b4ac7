//! The steps of a delta: bytes to insert, and copies from the bases, taken as joined end to end.

use super::stretch::Stretch;
use crate::error::Result;
use crate::format::item::MAX_BASES;
use crate::format::wire::{Fields, Put};

/// Where each of the offered bases starts, once those that are used are joined.
pub(super) type Starts = [usize; MAX_BASES];

/// Writes a copy for each stretch, and the bytes between them. It fails as soon as `payload` is
/// longer than `limit`.
pub(super) fn write(
    chunk: &[u8],
    stretches: impl Iterator<Item = Stretch>,
    starts: Starts,
    limit: usize,
    payload: &mut Vec<u8>,
) -> Option<()> {
    let mut done = 0;
    let mut last_end = 0;
    for stretch in stretches {
        let inserted = &chunk[done..stretch.to];
        if payload.len() + inserted.len() > limit {
            return None;
        }
        let from = starts[stretch.base] + stretch.from;
        // Counted from where it would be if the inserted bytes had replaced as many, which mostly
        // makes it zero.
        let shift = from as i64 - (last_end + inserted.len()) as i64;
        payload.put_bytes(inserted);
        payload.put_number(stretch.length as u64);
        payload.put_signed(shift);
        done = stretch.end();
        last_end = from + stretch.length;
    }
    if done < chunk.len() {
        payload.put_bytes(&chunk[done..]);
    }
    (payload.len() <= limit).then_some(())
}

/// Replaces `output` with the `size` bytes that the steps make. `insert` appends a step's own bytes.
pub(super) fn follow(
    fields: &mut Fields,
    size: usize,
    bases: &[impl AsRef<[u8]>],
    output: &mut Vec<u8>,
    insert: impl Fn(&mut Vec<u8>, &[u8]),
) -> Result<()> {
    output.clear();
    output.reserve_exact(size);
    let mut expected = 0_i64;
    while output.len() < size {
        let inserted = fields.at_most(size - output.len())?;
        insert(output, fields.take(inserted)?);
        if output.len() == size {
            break;
        }
        let length = fields.at_most(size - output.len())?;
        let from = (expected + inserted as i64).saturating_add(fields.signed()?);
        let start = usize::try_from(from).map_err(|_| fields.malformed())?;
        let end = output.len() + length;
        copy_from_joined(bases, start, length, output);
        fields.require(length > 0 && output.len() == end)?;
        expected = from + length as i64;
    }
    Ok(())
}

/// Appends up to `length` bytes of the bases, as if they were joined, after the first `skip`.
fn copy_from_joined(
    bases: &[impl AsRef<[u8]>],
    mut skip: usize,
    mut length: usize,
    output: &mut Vec<u8>,
) {
    for base in bases.iter().map(AsRef::as_ref) {
        let rest = base.get(skip..).unwrap_or_default();
        let part = &rest[..rest.len().min(length)];
        output.extend_from_slice(part);
        length -= part.len();
        skip = skip.saturating_sub(base.len());
    }
}
