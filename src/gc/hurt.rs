//! What a survey says of the snapshots that cannot be restored in full.

use crate::tree::SnapshotId;

/// A report names this many hurt paths in all.
const MOST_NAMED: usize = 100_000;
/// Past that limit, each snapshot still names this many.
const LEAST_NAMED_OF_EACH: usize = 10;

/// A snapshot that cannot be restored in full.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hurt {
    /// Which one.
    pub snapshot: SnapshotId,
    /// The files that are hurt and the folders whose listings are, relative to its top. The empty
    /// path is the top itself. If there are very many, only the first.
    pub paths: Vec<Vec<u8>>,
    /// How many such paths there are.
    pub count: u64,
}

/// The hurt paths of one tree: the first of them, and how many there are.
#[derive(Default)]
pub(super) struct HurtPaths {
    pub named: Vec<Vec<u8>>,
    pub count: u64,
}

/// Bounds the memory that the named paths of all snapshots take.
pub(super) enum Naming {
    Nothing,
    Paths { named_so_far: usize },
}

impl Naming {
    pub fn has_room(&self, of_tree: &HurtPaths) -> bool {
        match self {
            Self::Nothing => false,
            Self::Paths { named_so_far } => {
                *named_so_far < MOST_NAMED || of_tree.named.len() < LEAST_NAMED_OF_EACH
            }
        }
    }

    /// Counts a hurt path, and names it if there is room.
    pub fn add(&mut self, of_tree: &mut HurtPaths, path: &[u8]) {
        of_tree.count = of_tree.count.saturating_add(1);
        if self.has_room(of_tree)
            && let Self::Paths { named_so_far } = self
        {
            // A long path counts as several.
            *named_so_far += 1 + path.len() / 256;
            of_tree.named.push(path.to_vec());
        }
    }
}
