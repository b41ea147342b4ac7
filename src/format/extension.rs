//! The parts of the format that its first release would misread, and their names in `requires`.

/// Something that may be written only to a repository whose config names it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extension {
    /// Deltas whose bases are deltas.
    Chains,
    /// Deltas that copy with small differences.
    ApproximateCopies,
    /// Compressed chunks that are rebuilt from their plain text.
    Recipes,
}

impl Extension {
    pub const ALL: [Self; 3] = [Self::Chains, Self::ApproximateCopies, Self::Recipes];

    pub fn name(self) -> &'static str {
        match self {
            Self::Chains => "delta-chains",
            Self::ApproximateCopies => "approximate-copies",
            Self::Recipes => "deflate-recipes",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|known| known.name() == name)
    }
}
