//! Making a delta.

use super::corrections;
use super::payload::CORRECTED;
use super::search::Search;
use super::steps::{self, Starts};
use super::stretch::Stretch;
use super::windows::WindowTable;
use crate::crypto::ChunkId;
use crate::format::chain::MAX_BASES;
use crate::format::wire::Put;

/// A chunk that a delta may copy from.
#[derive(Clone, Copy)]
pub(crate) struct Offer<'a> {
    pub id: ChunkId,
    pub content: &'a [u8],
    /// Beside another base, it is used only if it gives more bytes than this.
    pub price: usize,
}

/// An encoded delta.
pub(crate) struct Delta {
    pub payload: Vec<u8>,
    /// Which of the offered bases it uses, in the order in which they are joined.
    pub used: Vec<usize>,
    /// Whether the chunk ends as one of its bases does, so that their next cuts are likely to match
    /// too.
    pub ends_with_base: bool,
    /// How many of the chunk's bytes resemble nothing in the bases. Other bases might hold them.
    pub unmatched: usize,
}

/// Which copies a delta may have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Copies {
    /// Those that every release reads.
    #[default]
    Exact,
    /// Also those that need corrections.
    Approximate,
}

/// Finds deltas. It keeps its buffers between them, to save allocating them.
#[derive(Default)]
pub(crate) struct DeltaEncoder {
    copies: Copies,
    table: WindowTable,
    /// The chunk as the steps make it, before its corrections.
    draft: Vec<u8>,
}

impl DeltaEncoder {
    pub fn new(copies: Copies) -> Self {
        Self {
            copies,
            ..Self::default()
        }
    }

    /// The delta of `chunk` against up to four bases, unless it would exceed `limit` bytes.
    pub fn encode(&mut self, chunk: &[u8], bases: &[Offer], limit: usize) -> Option<Delta> {
        if bases.is_empty() {
            return None;
        }
        let contents: Vec<_> = bases.iter().map(|base| base.content).collect();
        let mut stretches = Search::new(chunk, &contents, &mut self.table).run(limit)?;
        let used = worth_their_price(bases, &stretches);
        stretches.retain(|stretch| used.contains(&stretch.base));
        let last = stretches.last()?;
        let plan = Plan::new(chunk, &contents, &stretches, bases, &used);

        let approximate = match self.copies {
            Copies::Exact => None,
            Copies::Approximate => plan.with_corrections(&mut self.draft, limit),
        };
        // Where changed bytes have nothing to do with the old ones, they are shorter as they are.
        let exact = plan.exact(approximate.as_ref().map_or(limit, Vec::len));
        let matched: usize = stretches.iter().map(|stretch| stretch.length).sum();
        Some(Delta {
            payload: exact.or(approximate)?,
            used,
            ends_with_base: last.end() == chunk.len()
                && last.source_of(last.end()) == contents[last.base].len(),
            unmatched: chunk.len() - matched,
        })
    }
}

/// The base that gives the most bytes, and the others that give more than their price.
fn worth_their_price(bases: &[Offer], stretches: &[Stretch]) -> Vec<usize> {
    let mut given = [0; MAX_BASES];
    for stretch in stretches {
        given[stretch.base] += stretch.length;
    }
    let best = (0..bases.len()).max_by_key(|&base| given[base]);
    let is_used = |&base: &usize| Some(base) == best || given[base] > bases[base].price;
    (0..bases.len()).filter(is_used).collect()
}

/// What both forms of a payload are written from.
struct Plan<'a> {
    chunk: &'a [u8],
    contents: &'a [&'a [u8]],
    stretches: &'a [Stretch],
    header: Vec<u8>,
    starts: Starts,
}

impl<'a> Plan<'a> {
    fn new(
        chunk: &'a [u8],
        contents: &'a [&'a [u8]],
        stretches: &'a [Stretch],
        bases: &[Offer],
        used: &[usize],
    ) -> Self {
        let mut header = vec![used.len() as u8];
        let mut starts = Starts::default();
        let mut joined = 0;
        for &number in used {
            header.extend(bases[number].id.prefix());
            starts[number] = joined;
            joined += contents[number].len();
        }
        header.put_number(chunk.len() as u64);
        Self {
            chunk,
            contents,
            stretches,
            header,
            starts,
        }
    }

    /// Copies only the runs of equal bytes, and inserts the rest.
    fn exact(&self, limit: usize) -> Option<Vec<u8>> {
        let runs = self
            .stretches
            .iter()
            .flat_map(|stretch| stretch.exact_runs(self.chunk, self.contents));
        let mut payload = self.header.clone();
        steps::write(self.chunk, runs, self.starts, limit, &mut payload)?;
        Some(payload)
    }

    /// Copies each stretch in one step, and corrects what differs.
    fn with_corrections(&self, draft: &mut Vec<u8>, limit: usize) -> Option<Vec<u8>> {
        let mut payload = self.header.clone();
        payload[0] |= CORRECTED;
        steps::write(
            self.chunk,
            self.stretches.iter().copied(),
            self.starts,
            limit,
            &mut payload,
        )?;

        draft.clear();
        for stretch in self.stretches {
            draft.extend_from_slice(&self.chunk[draft.len()..stretch.to]);
            draft.extend_from_slice(stretch.source(self.contents));
        }
        draft.extend_from_slice(&self.chunk[draft.len()..]);
        corrections::write(draft, self.chunk, &mut payload);
        (payload.len() <= limit).then_some(payload)
    }
}
