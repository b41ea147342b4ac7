//! What a caller asks of a rewrite.

/// What to take out of snapshots.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct RewriteOptions {
    /// Patterns in gitignore syntax.
    pub exclude: Vec<Vec<u8>>,
    /// Also take out of each snapshot whatever is known to be hurt in it. Sound versions of the
    /// same paths stay.
    pub hurt: bool,
    /// Report what would be taken out, and change nothing.
    pub dry_run: bool,
}

impl RewriteOptions {
    /// Options that take out what matches these patterns.
    pub fn new(exclude: impl IntoIterator<Item = impl Into<Vec<u8>>>) -> Self {
        Self {
            exclude: exclude.into_iter().map(Into::into).collect(),
            hurt: false,
            dry_run: false,
        }
    }
}
