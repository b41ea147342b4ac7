//! Numbers that are added to what a delta's steps have made.
//!
//! A relinked program differs from the last in thousands of addresses, most of which have moved by
//! one of a few amounts. A copy runs across them, and a correction to each adds that amount. The
//! places are kept apart from the amounts, since each compresses better among its like.

use super::compare::common_prefix;
use crate::error::Result;
use crate::format::wire::{Fields, Put};

/// How many bytes a correction covers, unless the chunk ends before.
const WORD: usize = 4;

/// The number that starts `bytes`, lowest byte first.
fn read_word(bytes: &[u8]) -> u32 {
    let word = bytes.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; WORD];
        padded[..bytes.len()].copy_from_slice(bytes);
        padded
    });
    u32::from_le_bytes(word)
}

/// Writes the corrections that turn `draft` into `chunk`, which is as long.
pub(super) fn write(draft: &[u8], chunk: &[u8], payload: &mut Vec<u8>) {
    let mut places = Vec::new();
    let mut amounts = Vec::new();
    let mut last_amount = 0;
    let mut done = 0;
    while done < chunk.len() {
        let skipped = common_prefix(&draft[done..], &chunk[done..]);
        let at = done + skipped;
        if at == chunk.len() {
            break;
        }
        let amount = read_word(&chunk[at..]).wrapping_sub(read_word(&draft[at..])) as i32;
        let is_repeated = amount == last_amount;
        places.put_number(2 * skipped as u64 + u64::from(is_repeated));
        if !is_repeated {
            amounts.put_signed(amount.into());
        }
        last_amount = amount;
        done = at + WORD;
    }
    payload.put_bytes(&places);
    payload.extend(amounts);
}

/// Calls `correct` with the bytes of `output` from each correction on, and with its amount.
fn for_each(
    fields: &mut Fields,
    output: &mut [u8],
    mut correct: impl FnMut(&mut [u8], u32),
) -> Result<()> {
    let mut places = Fields::new(fields.bytes()?, "delta");
    let mut amount = 0;
    let mut done = 0;
    while !places.is_empty() {
        let place = places.at_most(2 * output.len())?;
        let at = done + place / 2;
        places.require(at < output.len())?;
        let is_repeated = place % 2 == 1;
        if !is_repeated {
            amount = i32::try_from(fields.signed()?).map_err(|_| fields.malformed())?;
        }
        correct(&mut output[at..], amount as u32);
        done = at + WORD;
    }
    Ok(())
}

pub(super) fn apply(fields: &mut Fields, chunk: &mut [u8]) -> Result<()> {
    for_each(fields, chunk, |rest, amount| {
        let sum = read_word(rest).wrapping_add(amount).to_le_bytes();
        match rest.first_chunk_mut() {
            Some(word) => *word = sum,
            None => rest.copy_from_slice(&sum[..rest.len()]),
        }
    })
}

/// Marks the bytes that a carry from a marked byte may reach.
pub(super) fn spread_marks(fields: &mut Fields, marks: &mut [u8]) -> Result<()> {
    for_each(fields, marks, |rest, _| {
        for index in 1..WORD.min(rest.len()) {
            rest[index] |= rest[index - 1];
        }
    })
}
