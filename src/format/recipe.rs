//! A recipe's item: a header that names its parts, and then the body that `deflate` understands.

use super::MAX_CHUNK;
use super::wire::{Fields, Put};
use crate::crypto::ChunkId;
use crate::error::Result;

pub(crate) const MAX_PARTS: usize = 128;
/// The most bytes that a recipe's parts have together.
pub(crate) const MAX_PLAIN: usize = 16 << 20;
/// No delta begins with this byte.
const MARK: u8 = 0x80;

/// The run of a file's chunks that a recipe was made from: those of its gzip file or zip member,
/// from the first one to the last that the parts reach into.
///
/// Parts reach beyond their recipe's chunk, into the text of its neighbours. If only a file without
/// that run still needs the chunk, they may thus hold text of a file that is meant to be gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Origin {
    /// How many of the run's chunks come before the recipe's own.
    pub before: u32,
    /// How many come after it.
    pub ahead: u32,
    pub sum: u64,
}

impl Origin {
    /// A recipe that reaches further counts as made from a file that is gone.
    pub const MAX_AHEAD: u32 = 1024;
}

/// Some chunks in a row, summed up.
#[derive(Clone, Copy, Default)]
pub(crate) struct Run {
    count: u32,
    sum: u64,
}

const SUM_FACTOR: u64 = 3;

fn add(sum: u64, id: ChunkId) -> u64 {
    let number = u64::from_le_bytes(id.prefix());
    sum.wrapping_mul(SUM_FACTOR).wrapping_add(number)
}

impl Run {
    pub fn push(&mut self, id: ChunkId) {
        self.count = self.count.saturating_add(1);
        self.sum = add(self.sum, id);
    }

    /// As the origin of the chunk that lies `ahead` before its last.
    pub fn origin(self, ahead: u32) -> Origin {
        Origin {
            before: self.count.saturating_sub(ahead + 1),
            ahead,
            sum: self.sum,
        }
    }
}

/// A file's chunks, summed up so that the sum of any run of them is had at once.
pub(crate) struct FileSums(Vec<u64>);

impl Default for FileSums {
    fn default() -> Self {
        Self(vec![0])
    }
}

impl FileSums {
    pub fn push(&mut self, id: ChunkId) {
        self.0.push(add(self.0[self.count()], id));
    }

    pub fn count(&self) -> usize {
        self.0.len() - 1
    }

    /// The sum of the run that lies around the chunk with this number as `origin` says, if the file
    /// has that many chunks.
    pub fn sum_around(&self, number: usize, origin: Origin) -> Option<u64> {
        let start = number.checked_sub(origin.before as usize)?;
        let end = number + origin.ahead as usize + 1;
        let length = u32::try_from(end - start).ok()?;
        let (through_run, before_run) = (self.0.get(end)?, self.0[start]);
        Some(through_run.wrapping_sub(before_run.wrapping_mul(SUM_FACTOR.wrapping_pow(length))))
    }

    /// Whether the chunk with this number lies in the run that its recipe was made from.
    pub fn has(&self, number: usize, origin: Origin) -> bool {
        origin.ahead <= Origin::MAX_AHEAD && self.sum_around(number, origin) == Some(origin.sum)
    }
}

pub(crate) struct Recipe<'a> {
    /// How the parts' ids begin, which finds them when the pack's trailer is lost.
    pub part_prefixes: &'a [[u8; 8]],
    /// The length of the chunk that it makes.
    pub length: usize,
    pub body: &'a [u8],
}

impl<'a> Recipe<'a> {
    pub fn is_in(item: &[u8]) -> bool {
        item.first() == Some(&MARK)
    }

    pub fn encode(parts: &[ChunkId], length: usize, body: &[u8]) -> Vec<u8> {
        let mut item = vec![MARK];
        item.put_number(parts.len() as u64);
        item.extend(parts.iter().flat_map(|part| part.prefix()));
        item.put_number(length as u64);
        item.extend(body);
        item
    }

    pub fn decode(item: &'a [u8]) -> Result<Self> {
        let mut fields = Fields::new(item, "recipe");
        let mark = fields.byte()?;
        fields.require(mark == MARK)?;
        let count = fields.at_most(MAX_PARTS)?;
        Ok(Self {
            part_prefixes: fields.take(8 * count)?.as_chunks().0,
            length: fields.at_most(MAX_CHUNK)?,
            body: fields.rest(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_known_wherever_in_a_file_it_lies_but_not_with_another_chunk_in_it() {
        let id = |number: u8| ChunkId([number; 32]);
        let mut run = Run::default();
        [1, 2, 3, 4]
            .into_iter()
            .for_each(|number| run.push(id(number)));
        let origin_of_the_third = run.origin(1);
        let has = |chunks: &[u8]| {
            let mut file = FileSums::default();
            chunks.iter().for_each(|number| file.push(id(*number)));
            let third = chunks.iter().position(|number| *number == 3).unwrap();
            file.has(third, origin_of_the_third)
        };
        assert!(has(&[1, 2, 3, 4]) && has(&[9, 8, 1, 2, 3, 4, 7]));
        assert!(!has(&[2, 3, 4]) && !has(&[1, 2, 3]));
        assert!(!has(&[9, 2, 3, 4]) && !has(&[2, 1, 3, 4]) && !has(&[1, 2, 3, 9]));
    }
}
