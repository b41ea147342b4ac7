//! Whether a command changes anything.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RunMode {
    Real,
    /// It only shows what it would do.
    Dry,
}

impl RunMode {
    pub fn from_flag(dry_run: bool) -> Self {
        if dry_run { Self::Dry } else { Self::Real }
    }

    pub fn is_dry(self) -> bool {
        self == Self::Dry
    }
}
