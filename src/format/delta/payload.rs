//! Reading a delta's payload, which is untrusted.

use super::{corrections, steps};
use crate::error::Result;
use crate::format::MAX_CHUNK;
use crate::format::item::MAX_BASES;
use crate::format::wire::Fields;

/// Added to the count of bases in the first byte, if corrections follow the steps.
pub(super) const CORRECTED: u8 = 64;

/// A payload whose header has been read.
struct Payload<'a> {
    prefixes: &'a [[u8; 8]],
    has_corrections: bool,
    rest: Fields<'a>,
}

impl<'a> Payload<'a> {
    fn open(payload: &'a [u8]) -> Result<Self> {
        let mut rest = Fields::new(payload, "delta");
        let first = rest.byte()?;
        let count = usize::from(first & !CORRECTED);
        rest.require(count <= MAX_BASES)?;
        Ok(Self {
            prefixes: rest.take(8 * count)?.as_chunks().0,
            has_corrections: first & CORRECTED != 0,
            rest,
        })
    }

    /// Follows the steps with `insert`, and then any corrections with `correct`.
    fn follow(
        mut self,
        bases: &[impl AsRef<[u8]>],
        output: &mut Vec<u8>,
        insert: impl Fn(&mut Vec<u8>, &[u8]),
        correct: impl Fn(&mut Fields, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        self.rest.require(self.prefixes.len() == bases.len())?;
        let size = self.rest.at_most(MAX_CHUNK)?;
        steps::follow(&mut self.rest, size, bases, output, insert)?;
        if self.has_corrections {
            correct(&mut self.rest, output)?;
        }
        self.rest.require(self.rest.is_empty())
    }
}

/// How the ids of a delta's bases begin, which finds them when the pack's trailer is lost.
pub(crate) fn base_prefixes(payload: &[u8]) -> Result<&[[u8; 8]]> {
    Ok(Payload::open(payload)?.prefixes)
}

pub(crate) fn has_corrections(payload: &[u8]) -> bool {
    Payload::open(payload).is_ok_and(|payload| payload.has_corrections)
}

/// Replaces `chunk` with what `payload` makes of `bases`.
pub(crate) fn apply(payload: &[u8], bases: &[impl AsRef<[u8]>], chunk: &mut Vec<u8>) -> Result<()> {
    Payload::open(payload)?.follow(bases, chunk, Vec::extend_from_slice, corrections::apply)
}

/// Says which bytes of a delta's chunk depend on the marked bytes of its bases. There is a mark for
/// each byte, and zero means that it is not marked.
pub(crate) fn trace(
    payload: &[u8],
    base_marks: &[impl AsRef<[u8]>],
    marks: &mut Vec<u8>,
) -> Result<()> {
    let leave_unmarked = |marks: &mut Vec<u8>, own: &[u8]| marks.resize(marks.len() + own.len(), 0);
    Payload::open(payload)?.follow(base_marks, marks, leave_unmarked, corrections::spread_marks)
}
