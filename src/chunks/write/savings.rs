//! What deduplication, deltas and compression have saved.

/// How the size of some files shrinks, step by step, to the space that they take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Savings {
    /// The files' sizes.
    pub bytes: u64,
    /// Without holes, and without chunks that were there already.
    pub after_deduplication: u64,
    /// With similar chunks as deltas.
    pub after_deltas: u64,
    /// Compressed.
    pub after_compression: u64,
    /// What comes on top: listings, chunk lists, trailers, snapshot records and parity.
    pub overhead: u64,
}

impl Savings {
    /// The space taken, overhead included.
    pub fn stored(&self) -> u64 {
        self.after_compression + self.overhead
    }
}

impl std::ops::AddAssign for Savings {
    fn add_assign(&mut self, more: Self) {
        self.bytes += more.bytes;
        self.after_deduplication += more.after_deduplication;
        self.after_deltas += more.after_deltas;
        self.after_compression += more.after_compression;
        self.overhead += more.overhead;
    }
}
