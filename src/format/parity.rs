//! Reed-Solomon parity for an entire pack, trailer included, kept in a file of its own.
//!
//! The file is a table, the recovery shards, and the table again. The table holds a checksum of
//! every shard, which tells the damaged ones from the good.

use super::pack::MAX_PACK;
use crate::error::{Error, ErrorKind, Result};

const MAX_SHARDS: usize = 1024;
const MIN_SHARD: usize = 512;
/// Damage that straddles a boundary costs two shards.
const MIN_RECOVERY: usize = 2;
const SUM: usize = 8;
/// The pack's length and the percentage, then a checksum of both.
pub(crate) const HEAD: usize = 4 + 1 + SUM;
/// No parity file is longer.
pub(crate) const MAX_LENGTH: usize = MAX_PACK as usize + (1 << 20);

fn sum(bytes: &[u8]) -> [u8; SUM] {
    let hash = blake3::hash(bytes);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

struct Layout {
    length: usize,
    shard: usize,
    originals: usize,
    recoveries: usize,
}

impl Layout {
    fn new(length: usize, percent: u8) -> Self {
        let shard = length
            .div_ceil(MAX_SHARDS)
            .max(MIN_SHARD)
            .next_multiple_of(64);
        let originals = length.div_ceil(shard);
        let recoveries = (originals * usize::from(percent))
            .div_ceil(100)
            .max(MIN_RECOVERY);
        Self {
            length,
            shard,
            originals,
            recoveries,
        }
    }

    fn from_head(head: &[u8; HEAD]) -> Option<Self> {
        let length = u32::from_le_bytes(*head.first_chunk()?);
        let sound = sum(&head[..5]) == head[5..]
            && (1..=MAX_PACK).contains(&length.into())
            && head[4] <= 100;
        sound.then(|| Self::new(length as usize, head[4]))
    }

    fn sums_length(&self) -> usize {
        SUM * (self.originals + self.recoveries)
    }

    /// The pack's shard `index`, filled up with zeros where the file ends.
    fn original<'a>(&self, pack: &'a [u8], index: usize) -> std::borrow::Cow<'a, [u8]> {
        let rest = pack[..pack.len().min(self.length)]
            .get(index * self.shard..)
            .unwrap_or_default();
        match rest.get(..self.shard) {
            Some(shard) => shard.into(),
            None => [rest, &vec![0; self.shard - rest.len()]].concat().into(),
        }
    }
}

/// The percentage that a parity file was made with.
pub(crate) fn percentage(parity: &[u8]) -> Option<u8> {
    parity
        .first_chunk()
        .and_then(|head| Layout::from_head(head).map(|_| head[4]))
}

/// The parity file of a pack.
pub(crate) fn encode(pack: &[u8], percent: u8) -> Result<Vec<u8>> {
    let layout = Layout::new(pack.len(), percent);
    let originals = || (0..layout.originals).map(|index| layout.original(pack, index));
    let recoveries = reed_solomon_simd::encode(layout.originals, layout.recoveries, originals())
        .map_err(|cause| {
            Error::new(ErrorKind::Other, format!("cannot compute parity: {cause}"))
                .with_source(cause)
        })?;
    let mut head = (pack.len() as u32).to_le_bytes().to_vec();
    head.push(percent);
    head.extend(sum(&head));
    let sums = originals()
        .map(|shard| sum(&shard))
        .chain(recoveries.iter().map(|shard| sum(shard)));
    let sums: Vec<u8> = sums.flatten().collect();
    Ok([&head[..], &sums, &recoveries.concat(), &sums, &head].concat())
}

/// The pack as it was written, if enough of it and of its parity file is left. The caller checks
/// the result.
pub(crate) fn mend(pack: &[u8], parity: &[u8]) -> Option<Vec<u8>> {
    let layout = [parity.first_chunk(), parity.last_chunk()]
        .into_iter()
        .flatten()
        .find_map(Layout::from_head)?;
    let shards_start = HEAD + layout.sums_length();
    let tables = [HEAD, shards_start + layout.recoveries * layout.shard];
    let is_good = |index: usize, shard: &[u8]| {
        let actual = sum(shard);
        tables.iter().any(|table| {
            parity
                .get(table + index * SUM..)
                .is_some_and(|sums| sums.starts_with(&actual))
        })
    };
    let originals = (0..layout.originals).map(|index| (index, layout.original(pack, index)));
    let good: Vec<_> = originals
        .filter(|(index, shard)| is_good(*index, shard))
        .collect();
    let recoveries = parity
        .get(shards_start..)
        .unwrap_or_default()
        .chunks_exact(layout.shard);
    let recoveries = recoveries.take(layout.recoveries).enumerate();
    let recoveries = recoveries.filter(|(index, shard)| is_good(layout.originals + index, shard));
    let recoveries: Vec<_> = recoveries.collect();
    if good.len() + recoveries.len() < layout.originals {
        return None;
    }
    let restored =
        reed_solomon_simd::decode(layout.originals, layout.recoveries, good, recoveries).ok()?;
    let mut mended = Vec::with_capacity(layout.originals * layout.shard);
    for index in 0..layout.originals {
        mended.extend_from_slice(
            &restored
                .get(&index)
                .map_or_else(|| layout.original(pack, index), Into::into),
        );
    }
    mended.truncate(layout.length);
    Some(mended)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_within_the_parity_is_mended_and_damage_beyond_it_is_not() {
        let mut random = fastrand::Rng::with_seed(1);
        for length in [1, 700, 100_000, 1_000_001] {
            let pack: Vec<u8> = std::iter::repeat_with(|| random.u8(1..))
                .take(length)
                .collect();
            let parity = encode(&pack, 5).unwrap();
            let mut hurt = pack.clone();
            hurt[length / 2..][..length / 25 + 1].fill(0);
            assert_eq!(mend(&hurt, &parity).as_ref(), Some(&pack));
            assert_eq!(
                mend(&pack[..length - length / 30 - 1], &parity).as_ref(),
                Some(&pack)
            );
            assert_eq!(
                mend(&[&pack[..], b"more"].concat(), &parity).as_ref(),
                Some(&pack)
            );
            let mut headless = parity.clone();
            headless[..HEAD + SUM].fill(0xff);
            assert_eq!(mend(&hurt, &headless).as_ref(), Some(&pack));
            if length >= 100_000 {
                assert_eq!(mend(&pack[..length * 9 / 10], &parity), None);
            }
        }
    }
}
