//! What deduplication, deltas, unwrapping and compression have saved.

use super::downloads::Downloads;
use crate::format::item::{Form, Item};

/// What some stored bytes are for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Counted {
    AsContent,
    /// They are a recipe's, or those of the plain text behind one.
    AsUnwrapping,
}

/// How the size of some files shrinks, step by step, to the space that they take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Savings {
    /// The files' sizes.
    pub bytes: u64,
    /// Without holes, and without chunks that were there already.
    pub after_deduplication: u64,
    /// With similar chunks as deltas, and with `unwrapped_stored` in the place of `unwrapped`.
    pub after_deltas: u64,
    /// Compressed.
    pub after_compression: u64,
    /// What comes on top: listings, chunk lists, trailers, snapshot records and parity.
    pub overhead: u64,
    /// How much of `after_deduplication` is compressed data that is stored as its plain text.
    pub unwrapped: u64,
    /// The space that this takes, with its deltas and its compression.
    pub unwrapped_stored: u64,
    /// What the deltas have cost in a remote repository, when they were made.
    pub downloads: Downloads,
}

impl Savings {
    /// The space taken, overhead included.
    pub fn stored(&self) -> u64 {
        self.after_compression + self.overhead
    }

    /// Counts a distinct chunk of some file.
    pub(crate) fn count_chunk(&mut self, item: &Item) {
        self.after_deduplication += u64::from(item.size());
        if item.form.is_recipe() {
            self.unwrapped += u64::from(item.size());
        }
    }

    /// Counts bytes in a block, before and after its compression.
    pub(crate) fn count_stored(&mut self, counted: Counted, stored: u64, compressed: u64) {
        self.after_compression += compressed;
        match counted {
            Counted::AsContent => self.after_deltas += stored,
            // The plain text is longer than any file was, so only its final size tells anything.
            Counted::AsUnwrapping => {
                self.after_deltas += compressed;
                self.unwrapped_stored += compressed;
            }
        }
    }
}

impl std::ops::AddAssign for Savings {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.after_deduplication += more.after_deduplication;
        self.after_deltas += more.after_deltas;
        self.after_compression += more.after_compression;
        self.overhead += more.overhead;
        self.downloads += more.downloads;
        self.unwrapped += more.unwrapped;
        self.unwrapped_stored += more.unwrapped_stored;
    }
}

/// What the kinds of delta that the first release lacks have saved.
#[derive(Clone, Copy, Default)]
pub(crate) struct DeltaSavings {
    /// Deltas with exact copies whose bases are deltas.
    pub chained: i64,
    pub approximate: i64,
}

impl DeltaSavings {
    /// Counts bytes as saved by this item, or as spent on it if they are negative.
    pub fn add(&mut self, item: &Item, bytes: i64) {
        match &item.form {
            Form::Delta { link, .. } if link.has_corrections => self.approximate += bytes,
            Form::Delta { link, .. } if link.depth > 1 => self.chained += bytes,
            _ => {}
        }
    }
}
