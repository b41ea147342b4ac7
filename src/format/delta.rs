//! A chunk as copy and insert steps against other chunks, its bases, which are taken as joined end to end.

use super::MAX_CHUNK;
use super::pack::MAX_BASES;
use super::wire::{Fields, Put};
use crate::crypto::ChunkId;
use crate::error::Result;

/// Bytes hashed to find a match somewhere new.
const WINDOW: usize = 16;
/// Bytes compared to resume where the last copy left off, as after a value changed in place.
const RESUME: usize = 8;
/// How far to look for that before paying for a table of the bases.
const PATIENCE: usize = 192;
/// Shorter matches in large bases are mostly chance, and cost more than their bytes would compressed.
const MIN_FAR_MATCH: usize = 24;
/// Bases up to this size are indexed densely, since edits to listings leave only short runs alone.
const SMALL_BASES: usize = 32 << 10;

/// Takes `length` bytes at `from` in one base for the bytes at `to` in the chunk.
#[derive(Clone, Copy)]
struct Copy {
    to: usize,
    base: usize,
    from: usize,
    length: usize,
}

/// An encoded delta.
pub(crate) struct Delta {
    pub payload: Vec<u8>,
    /// Which of the offered bases it uses, in the order in which they are joined.
    pub used: Vec<usize>,
    /// Whether the chunk ends as one of its bases does, so that their next cuts are likely to match too.
    pub ends_with_base: bool,
}

/// Finds deltas. It keeps its table between them, to save allocating it.
#[derive(Default)]
pub(crate) struct DeltaEncoder {
    /// For each hash of a window: one more than its position, with its base's number in the top bits.
    table: Vec<u32>,
    copies: Vec<Copy>,
}

const BASE_SHIFT: u32 = 28;

fn word(bytes: &[u8], at: usize) -> Option<u64> {
    bytes.get(at..)?.first_chunk().map(|word| u64::from_le_bytes(*word))
}

fn hash(window: &[u8; WINDOW], bits: u32) -> usize {
    let both = u128::from_le_bytes(*window);
    let mixed = (both as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(29) ^ (both >> 64) as u64;
    (mixed.wrapping_mul(0xd6e8_feb8_6659_fd93) >> (64 - bits)) as usize
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let pairs = a.as_chunks::<32>().0.iter().zip(b.as_chunks::<32>().0);
    let equal = 32 * pairs.take_while(|(a, b)| a == b).count();
    equal + a[equal..].iter().zip(&b[equal..]).take_while(|(a, b)| a == b).count()
}

fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    a.iter().rev().zip(b.iter().rev()).take_while(|(a, b)| a == b).count()
}

impl DeltaEncoder {
    /// The delta of `chunk` against up to [`MAX_BASES`] bases, unless it would exceed `limit` bytes.
    pub fn encode(&mut self, chunk: &[u8], bases: &[(ChunkId, &[u8])], limit: usize) -> Option<Delta> {
        self.find_copies(chunk, bases, limit)?;
        let used: Vec<_> =
            (0..bases.len()).filter(|base| self.copies.iter().any(|copy| copy.base == *base)).collect();
        let mut starts = [0; MAX_BASES];
        used.iter().fold(0, |start, &base| {
            starts[base] = start;
            start + bases[base].1.len()
        });
        let mut payload = vec![used.len() as u8];
        payload.extend(used.iter().flat_map(|&base| bases[base].0.prefix()));
        payload.put_number(chunk.len() as u64);
        let (mut done, mut expected) = (0, 0);
        for copy in &self.copies {
            let from = starts[copy.base] + copy.from;
            payload.put_bytes(&chunk[done..copy.to]);
            payload.put_number(copy.length as u64);
            payload.put_signed(from as i64 - (expected + copy.to - done) as i64);
            (done, expected) = (copy.to + copy.length, from + copy.length);
        }
        if done < chunk.len() {
            payload.put_bytes(&chunk[done..]);
        }
        let last = self.copies.last()?;
        let ends_with_base = done == chunk.len() && last.from + last.length == bases[last.base].1.len();
        (payload.len() <= limit).then_some(Delta { payload, used, ends_with_base })
    }

    fn find_copies(&mut self, chunk: &[u8], bases: &[(ChunkId, &[u8])], limit: usize) -> Option<()> {
        let total: usize = bases.iter().map(|(_, base)| base.len()).sum();
        let (stride, min_match) = if total <= SMALL_BASES { (4, WINDOW) } else { (16, MIN_FAR_MATCH) };
        let bits = (2 * total / stride).max(64).next_power_of_two().trailing_zeros();
        self.copies.clear();
        self.table.clear();
        // The last long copy, whose continuation is tried first. Chunks often start as their first base does.
        let mut guide = Copy { to: 0, base: 0, from: 0, length: 0 };
        let (mut done, mut at, mut inserted) = (0, 0, 0);
        loop {
            let exhausted = at + RESUME > chunk.len();
            if self.table.is_empty() && (at - done > PATIENCE || exhausted && chunk.len() - done > 2 * WINDOW)
            {
                self.index(bases, stride, bits);
                at = done;
            } else if exhausted {
                return Some(());
            } else if inserted + at - done > limit + PATIENCE {
                return None;
            }
            let extend = |base: usize, from: usize| {
                let source = bases[base].1;
                let back = common_suffix(&chunk[done..at], &source[..from]);
                let length = back + common_prefix(&chunk[at..], &source[from..]);
                Copy { to: at - back, base, from: from - back, length }
            };
            let resumed = guide.from + (at - guide.to);
            let found = if word(bases.get(guide.base)?.1, resumed) == word(chunk, at) {
                // Runs of one byte, or of spaces, match anywhere: only a fair length says the guide is right.
                let copy = extend(guide.base, resumed);
                (copy.length >= WINDOW || at - done <= WINDOW && done == guide.to + guide.length)
                    .then_some(copy)
            } else {
                None
            };
            let found = found.or_else(|| {
                let entry = self.table.get(hash(chunk[at..].first_chunk()?, bits))?.checked_sub(1)?;
                let (base, from) =
                    ((entry >> BASE_SHIFT) as usize, (entry & ((1 << BASE_SHIFT) - 1)) as usize);
                let copy = (word(bases[base].1, from) == word(chunk, at)).then(|| extend(base, from))?;
                (copy.length >= min_match).then_some(copy)
            });
            let Some(copy) = found else {
                at += 1;
                continue;
            };
            inserted += copy.to - done;
            (done, at) = (copy.to + copy.length, copy.to + copy.length);
            if copy.length >= 2 * min_match {
                guide = copy;
            }
            self.push(copy, chunk, bases);
        }
    }

    /// Adds a copy, and lets it take over the ones before it if it matches there as well.
    fn push(&mut self, mut copy: Copy, chunk: &[u8], bases: &[(ChunkId, &[u8])]) {
        while let Some(last) = self.copies.last() {
            let reach = copy.to - last.to;
            let source = &bases[copy.base].1[..copy.from];
            if reach > copy.length || common_suffix(&chunk[last.to..copy.to], source) < reach {
                break;
            }
            copy = Copy { to: last.to, from: copy.from - reach, length: copy.length + reach, ..copy };
            self.copies.pop();
        }
        self.copies.push(copy);
    }

    fn index(&mut self, bases: &[(ChunkId, &[u8])], stride: usize, bits: u32) {
        self.table.resize(1 << bits, 0);
        // Backwards, so that the first base and the start of a repeated run win.
        for (number, (_, base)) in bases.iter().enumerate().rev() {
            for from in (0..base.len()).step_by(stride).rev() {
                if let Some(window) = base[from..].first_chunk() {
                    self.table[hash(window, bits)] = ((number as u32) << BASE_SHIFT | from as u32) + 1;
                }
            }
        }
    }
}

/// How the ids of a delta's bases begin, which finds them when the pack's trailer is lost.
pub(crate) fn base_prefixes(payload: &[u8]) -> Result<&[[u8; 8]]> {
    let mut fields = Fields::new(payload, "delta");
    let count = fields.at_most(MAX_BASES)?;
    Ok(fields.take(8 * count)?.as_chunks().0)
}

/// Replaces `chunk` with what `payload` makes of `bases`.
pub(crate) fn apply(payload: &[u8], bases: &[impl AsRef<[u8]>], chunk: &mut Vec<u8>) -> Result<()> {
    let mut fields = Fields::new(payload, "delta");
    let count = fields.at_most(MAX_BASES)?;
    fields.require(count == bases.len())?;
    fields.take(8 * count)?;
    let size = fields.at_most(MAX_CHUNK)?;
    chunk.clear();
    chunk.reserve_exact(size);
    let mut expected = 0_i64;
    while chunk.len() < size {
        let inserted = fields.at_most(size - chunk.len())?;
        chunk.extend_from_slice(fields.take(inserted)?);
        if chunk.len() == size {
            break;
        }
        let length = fields.at_most(size - chunk.len())?;
        let from = (expected + inserted as i64).saturating_add(fields.signed()?);
        let mut skip = usize::try_from(from).map_err(|_| fields.malformed())?;
        let end = chunk.len() + length;
        for base in bases.iter().map(AsRef::as_ref) {
            let rest = base.get(skip..).unwrap_or_default();
            chunk.extend_from_slice(&rest[..rest.len().min(end - chunk.len())]);
            skip = skip.saturating_sub(base.len());
        }
        fields.require(length > 0 && chunk.len() == end)?;
        expected = from + length as i64;
    }
    fields.require(fields.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(random: &mut fastrand::Rng, length: usize, alphabet: u8) -> Vec<u8> {
        std::iter::repeat_with(|| random.u8(..=alphabet)).take(length).collect()
    }

    fn round_trip(chunk: &[u8], bases: &[&[u8]], limit: usize) -> Option<Delta> {
        let offered: Vec<_> = bases.iter().map(|base| (ChunkId([0; 32]), *base)).collect();
        let delta = DeltaEncoder::default().encode(chunk, &offered, limit)?;
        let mut applied = Vec::new();
        apply(&delta.payload, &delta.used.iter().map(|&used| bases[used]).collect::<Vec<_>>(), &mut applied)
            .unwrap();
        assert!(applied == chunk && delta.payload.len() <= limit);
        Some(delta)
    }

    #[test]
    fn edited_chunks_come_back_and_cost_about_their_edits() {
        let mut random = fastrand::Rng::with_seed(4);
        for _ in 0..400 {
            let alphabet = [0, 1, 3, 255, 255, 255][random.usize(..6)];
            let length = random.usize(2000..90_000);
            let old = bytes(&mut random, length, alphabet);
            let (mut chunk, mut allowance) = (old.clone(), 200);
            for _ in 0..random.usize(..12) {
                let start = random.usize(..chunk.len());
                let end = chunk.len().min(start + random.usize(..150));
                let length = if random.bool() { end - start } else { random.usize(..400) };
                chunk.splice(start..end, bytes(&mut random, length, 255));
                allowance += length + 100;
            }
            let (first, second) = old.split_at(random.usize(..old.len()));
            let delta = round_trip(&chunk, &[second, b"unrelated", first], 2 * chunk.len()).unwrap();
            assert!(
                alphabet < 255 || delta.payload.len() <= allowance,
                "{} > {allowance}",
                delta.payload.len()
            );
        }
    }

    #[test]
    fn unrelated_content_has_no_delta_and_unused_bases_are_dropped() {
        let mut random = fastrand::Rng::with_seed(5);
        let (one, other) = (bytes(&mut random, 50_000, 255), bytes(&mut random, 50_000, 255));
        assert!(round_trip(&one, &[&other], 25_000).is_none());
        assert!(round_trip(&one, &[], 25_000).is_none());
        let delta = round_trip(&one[100..], &[&other, &one], 100).unwrap();
        assert_eq!((delta.used, delta.ends_with_base), (vec![1], true));
    }

    #[test]
    fn a_changed_payload_is_refused_or_stays_within_its_size() {
        let mut random = fastrand::Rng::with_seed(6);
        let base = bytes(&mut random, 3000, 255);
        let payload =
            round_trip(&[&base[1500..], b"new", &base[..1400]].concat(), &[&base], 999).unwrap().payload;
        let mut chunk = Vec::new();
        for _ in 0..5000 {
            let mut changed = payload.clone();
            changed[random.usize(..payload.len())] = random.u8(..);
            assert!(apply(&changed, &[&base], &mut chunk).is_err() || chunk.len() == 2903);
            assert!(apply(&payload[..random.usize(..payload.len())], &[&base], &mut chunk).is_err());
        }
    }
}
