//! A chunk as copy and insert steps against other chunks, its bases, which are taken as joined end
//! to end.

use super::MAX_CHUNK;
use super::item::MAX_BASES;
use super::wire::{Fields, Put};
use crate::crypto::ChunkId;
use crate::error::Result;

/// Bytes hashed to find a match somewhere new.
const WINDOW: usize = 16;
/// Bytes compared to resume where the last copy left off, as after a value changed in place.
const RESUME: usize = 8;
/// How far to look for that before paying for a table of the bases.
const PATIENCE: usize = 192;
/// Shorter matches in large bases are mostly chance, and cost more than their bytes would
/// compressed.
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
    /// Whether the chunk ends as one of its bases does, so that their next cuts are likely to match
    /// too.
    pub ends_with_base: bool,
}

/// Finds deltas. It keeps its table between them, to save allocating it.
#[derive(Default)]
pub(crate) struct DeltaEncoder {
    /// For each hash of a window: one more than its position, with its base's number in the top
    /// bits.
    table: Vec<u32>,
    copies: Vec<Copy>,
}

/// A position in a base, which is a chunk, fits in the bits below these.
const BASE_SHIFT: u32 = 28;

fn word(bytes: &[u8], at: usize) -> Option<u64> {
    bytes
        .get(at..)?
        .first_chunk()
        .map(|word| u64::from_le_bytes(*word))
}

fn hash(window: &[u8; WINDOW], bits: u32) -> usize {
    let both = u128::from_le_bytes(*window);
    let mixed = (both as u64)
        .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        .rotate_left(29)
        ^ (both >> 64) as u64;
    (mixed.wrapping_mul(0xd6e8_feb8_6659_fd93) >> (64 - bits)) as usize
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let pairs = a.as_chunks::<32>().0.iter().zip(b.as_chunks::<32>().0);
    let equal = 32 * pairs.take_while(|(a, b)| a == b).count();
    equal
        + a[equal..]
            .iter()
            .zip(&b[equal..])
            .take_while(|(a, b)| a == b)
            .count()
}

fn common_suffix(a: &[u8], b: &[u8]) -> usize {
    a.iter()
        .rev()
        .zip(b.iter().rev())
        .take_while(|(a, b)| a == b)
        .count()
}

/// How finely the bases are searched.
#[derive(Clone, Copy)]
struct Density {
    /// Every so many bytes of a base, a window goes into the table.
    stride: usize,
    /// The shortest match from the table that is taken.
    min_match: usize,
    /// The table has two to the power of this many entries, about twice as many as are filled.
    bits: u32,
}

impl Density {
    fn of(bases: &[(ChunkId, &[u8])]) -> Self {
        let total: usize = bases.iter().map(|(_, base)| base.len()).sum();
        let is_small = total <= SMALL_BASES;
        let stride = if is_small { 4 } else { 16 };
        let min_match = if is_small { WINDOW } else { MIN_FAR_MATCH };
        let entries = (2 * total / stride).max(64).next_power_of_two();
        Self {
            stride,
            min_match,
            bits: entries.trailing_zeros(),
        }
    }
}

/// A pass over a chunk in search of copies.
struct Scan<'a> {
    chunk: &'a [u8],
    bases: &'a [(ChunkId, &'a [u8])],
    /// Where the last copy ended.
    done: usize,
    /// Where a match is being looked for.
    at: usize,
    /// The last long copy, whose continuation is tried first.
    guide: Copy,
}

impl<'a> Scan<'a> {
    fn new(chunk: &'a [u8], bases: &'a [(ChunkId, &'a [u8])]) -> Self {
        // Chunks often start as their first base does.
        let guide = Copy {
            to: 0,
            base: 0,
            from: 0,
            length: 0,
        };
        Self {
            chunk,
            bases,
            done: 0,
            at: 0,
            guide,
        }
    }

    fn unmatched(&self) -> usize {
        self.at - self.done
    }

    fn is_exhausted(&self) -> bool {
        self.at + RESUME > self.chunk.len()
    }

    /// Whether following the guide has failed for so long that a table of the bases is worth
    /// making.
    fn needs_table(&self) -> bool {
        let rest = self.chunk.len() - self.done;
        self.unmatched() > PATIENCE || (self.is_exhausted() && rest > 2 * WINDOW)
    }

    /// The longest copy that takes the bytes at `from` in a base for those at the current position.
    #[inline(always)]
    fn match_with(&self, base: usize, from: usize) -> Option<Copy> {
        let source = self.bases[base].1;
        if word(source, from) != word(self.chunk, self.at) {
            return None;
        }
        let back = common_suffix(&self.chunk[self.done..self.at], &source[..from]);
        let ahead = common_prefix(&self.chunk[self.at..], &source[from..]);
        Some(Copy {
            to: self.at - back,
            base,
            from: from - back,
            length: back + ahead,
        })
    }

    /// A copy that goes on where the guide would be by now.
    fn follow_guide(&self) -> Option<Copy> {
        let guide = self.guide;
        let copy = self.match_with(guide.base, guide.from + (self.at - guide.to))?;
        // Runs of one byte, or of spaces, match anywhere: only a fair length, or a small gap after
        // the guide itself, says that the guide is right.
        let is_right_after_guide =
            self.unmatched() <= WINDOW && self.done == guide.to + guide.length;
        (copy.length >= WINDOW || is_right_after_guide).then_some(copy)
    }

    /// A copy from wherever the table has seen the current window. An empty table finds none.
    fn look_up(&self, table: &[u32], density: Density) -> Option<Copy> {
        let window = self.chunk[self.at..].first_chunk()?;
        let entry = table.get(hash(window, density.bits))?.checked_sub(1)?;
        let base = (entry >> BASE_SHIFT) as usize;
        let from = (entry & ((1 << BASE_SHIFT) - 1)) as usize;
        let copy = self.match_with(base, from)?;
        (copy.length >= density.min_match).then_some(copy)
    }

    fn move_past(&mut self, copy: Copy, density: Density) {
        self.done = copy.to + copy.length;
        self.at = self.done;
        if copy.length >= 2 * density.min_match {
            self.guide = copy;
        }
    }
}

impl DeltaEncoder {
    /// The delta of `chunk` against up to [`MAX_BASES`] bases, unless it would exceed `limit`
    /// bytes.
    pub fn encode(
        &mut self,
        chunk: &[u8],
        bases: &[(ChunkId, &[u8])],
        limit: usize,
    ) -> Option<Delta> {
        if bases.is_empty() {
            return None;
        }
        self.find_copies(chunk, bases, limit)?;
        let last = self.copies.last()?;
        let ends_with_base = last.to + last.length == chunk.len()
            && last.from + last.length == bases[last.base].1.len();
        let is_used = |base: &usize| self.copies.iter().any(|copy| copy.base == *base);
        let used: Vec<_> = (0..bases.len()).filter(is_used).collect();
        let payload = self.payload(chunk, bases, &used);
        (payload.len() <= limit).then_some(Delta {
            payload,
            used,
            ends_with_base,
        })
    }

    /// Writes out the copies that were found, and the bytes between them.
    fn payload(&self, chunk: &[u8], bases: &[(ChunkId, &[u8])], used: &[usize]) -> Vec<u8> {
        let mut payload = vec![used.len() as u8];
        // Where each base starts, once those that are used are joined.
        let mut starts = [0; MAX_BASES];
        let mut joined = 0;
        for &number in used {
            let (id, base) = bases[number];
            payload.extend(id.prefix());
            starts[number] = joined;
            joined += base.len();
        }
        payload.put_number(chunk.len() as u64);

        let mut done = 0;
        let mut last_end = 0;
        for copy in &self.copies {
            let inserted = &chunk[done..copy.to];
            let from = starts[copy.base] + copy.from;
            // Counted from where it would be if the inserted bytes had replaced as many, which
            // mostly makes it zero.
            let shift = from as i64 - (last_end + inserted.len()) as i64;
            payload.put_bytes(inserted);
            payload.put_number(copy.length as u64);
            payload.put_signed(shift);
            done = copy.to + copy.length;
            last_end = from + copy.length;
        }
        if done < chunk.len() {
            payload.put_bytes(&chunk[done..]);
        }
        payload
    }

    /// Fills `copies`, or gives up once what lies between them is sure to exceed `limit`.
    fn find_copies(
        &mut self,
        chunk: &[u8],
        bases: &[(ChunkId, &[u8])],
        limit: usize,
    ) -> Option<()> {
        self.copies.clear();
        self.table.clear();
        let density = Density::of(bases);
        let mut scan = Scan::new(chunk, bases);
        let mut inserted = 0;
        loop {
            if self.table.is_empty() && scan.needs_table() {
                self.fill_table(bases, density);
                // What the guide could not match may be in the table.
                scan.at = scan.done;
            } else if scan.is_exhausted() {
                return Some(());
            } else if inserted + scan.unmatched() > limit + PATIENCE {
                return None;
            }
            let found = scan
                .follow_guide()
                .or_else(|| scan.look_up(&self.table, density));
            let Some(copy) = found else {
                scan.at += 1;
                continue;
            };
            inserted += copy.to - scan.done;
            scan.move_past(copy, density);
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
            copy = Copy {
                to: last.to,
                from: copy.from - reach,
                length: copy.length + reach,
                ..copy
            };
            self.copies.pop();
        }
        self.copies.push(copy);
    }

    fn fill_table(&mut self, bases: &[(ChunkId, &[u8])], density: Density) {
        let Density { stride, bits, .. } = density;
        self.table.resize(1 << bits, 0);
        // Backwards, so that the first base and the start of a repeated run win.
        for (number, (_, base)) in bases.iter().enumerate().rev() {
            for from in (0..base.len()).step_by(stride).rev() {
                if let Some(window) = base[from..].first_chunk() {
                    self.table[hash(window, bits)] =
                        ((number as u32) << BASE_SHIFT | from as u32) + 1;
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
        let start = usize::try_from(from).map_err(|_| fields.malformed())?;
        let end = chunk.len() + length;
        copy_from_joined(bases, start, length, chunk);
        fields.require(length > 0 && chunk.len() == end)?;
        expected = from + length as i64;
    }
    fields.require(fields.is_empty())
}

/// Appends up to `length` bytes of the bases, as if they were joined, after the first `skip`.
fn copy_from_joined(
    bases: &[impl AsRef<[u8]>],
    mut skip: usize,
    mut length: usize,
    chunk: &mut Vec<u8>,
) {
    for base in bases.iter().map(AsRef::as_ref) {
        let rest = base.get(skip..).unwrap_or_default();
        let part = &rest[..rest.len().min(length)];
        chunk.extend_from_slice(part);
        length -= part.len();
        skip = skip.saturating_sub(base.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes(random: &mut fastrand::Rng, length: usize, alphabet: u8) -> Vec<u8> {
        std::iter::repeat_with(|| random.u8(..=alphabet))
            .take(length)
            .collect()
    }

    fn round_trip(chunk: &[u8], bases: &[&[u8]], limit: usize) -> Option<Delta> {
        let offered: Vec<_> = bases.iter().map(|base| (ChunkId([0; 32]), *base)).collect();
        let delta = DeltaEncoder::default().encode(chunk, &offered, limit)?;
        let mut applied = Vec::new();
        apply(
            &delta.payload,
            &delta
                .used
                .iter()
                .map(|&used| bases[used])
                .collect::<Vec<_>>(),
            &mut applied,
        )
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
                let length = if random.bool() {
                    end - start
                } else {
                    random.usize(..400)
                };
                chunk.splice(start..end, bytes(&mut random, length, 255));
                allowance += length + 100;
            }
            let (first, second) = old.split_at(random.usize(..old.len()));
            let delta =
                round_trip(&chunk, &[second, b"unrelated", first], 2 * chunk.len()).unwrap();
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
        let (one, other) = (
            bytes(&mut random, 50_000, 255),
            bytes(&mut random, 50_000, 255),
        );
        assert!(round_trip(&one, &[&other], 25_000).is_none());
        assert!(round_trip(&one, &[], 25_000).is_none());
        let delta = round_trip(&one[100..], &[&other, &one], 100).unwrap();
        assert_eq!((delta.used, delta.ends_with_base), (vec![1], true));
    }

    #[test]
    fn a_changed_payload_is_refused_or_stays_within_its_size() {
        let mut random = fastrand::Rng::with_seed(6);
        let base = bytes(&mut random, 3000, 255);
        let payload = round_trip(
            &[&base[1500..], b"new", &base[..1400]].concat(),
            &[&base],
            999,
        )
        .unwrap()
        .payload;
        let mut chunk = Vec::new();
        for _ in 0..5000 {
            let mut changed = payload.clone();
            changed[random.usize(..payload.len())] = random.u8(..);
            assert!(apply(&changed, &[&base], &mut chunk).is_err() || chunk.len() == 2903);
            assert!(
                apply(
                    &payload[..random.usize(..payload.len())],
                    &[&base],
                    &mut chunk
                )
                .is_err()
            );
        }
    }
}
