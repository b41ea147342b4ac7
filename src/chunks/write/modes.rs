//! The choices that a packer is made with.

/// When to store a chunk as its difference from others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeltaMode {
    /// Where it pays. On storage that may charge for reads, bases are fetched only while what their
    /// deltas save is worth it.
    #[default]
    Auto,
    /// Wherever it saves space, whatever reading the bases costs.
    Always,
    /// Never.
    Never,
}

/// Whether packs reach the repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RunMode {
    Real,
    /// Everything is done but the writing, to learn how much space it would take.
    Dry,
}
