//! Keeps track of the mounts that lie ahead of a walk, so that it need not touch them to know.

use crate::sys::mounts::{Mount, Mounts};

/// The mounts at or below a path, each with the rest of its own path. A walk narrows them as it
/// goes down.
#[derive(Clone, Default)]
pub(crate) struct Nearby<'a>(Vec<(&'a [u8], &'a Mount)>);

impl<'a> Nearby<'a> {
    pub fn below(mounts: &'a Mounts, real_path: &[u8]) -> Self {
        Self(mounts.below(real_path).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Those at or below a name in this folder, or a longer path.
    pub fn within(&self, name: &[u8]) -> Self {
        let narrow = |&(rest, mount): &(&'a [u8], &'a Mount)| match rest.strip_prefix(name)? {
            rest @ [] | [b'/', rest @ ..] => Some((rest, mount)),
            _ => None,
        };
        Self(self.0.iter().filter_map(narrow).collect())
    }

    /// Those at this very path. There are several if one is mounted on another.
    pub fn here(&self) -> impl Iterator<Item = &'a Mount> {
        self.0
            .iter()
            .filter(|(rest, _)| rest.is_empty())
            .map(|&(_, mount)| mount)
    }

    /// Those whose mount point is on the mount with this id. Any others are hidden, or lie within
    /// these.
    pub fn held_by(&self, id: Option<u64>) -> impl Iterator<Item = (&'a [u8], &'a Mount)> {
        self.0
            .iter()
            .copied()
            .filter(move |(_, mount)| Some(mount.parent) == id)
    }

    pub fn all(&self) -> impl Iterator<Item = (&'a [u8], &'a Mount)> {
        self.0.iter().copied()
    }

    /// The paths of those that lie below.
    pub fn paths(&self) -> Vec<Vec<u8>> {
        self.all()
            .filter(|(rest, _)| !rest.is_empty())
            .map(|(rest, _)| rest.to_vec())
            .collect()
    }
}
