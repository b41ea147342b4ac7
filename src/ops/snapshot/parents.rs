//! Chooses the earlier snapshots that may save reading a file.

use std::collections::HashSet;
use std::path::Path;

use crate::tree::Snapshot;
use crate::tree::records::Records;

/// How many snapshots are chosen for holding a source that the parent does not.
const MOST_OTHERS: usize = 8;
/// How many snapshots back a mount below a source may have been there last.
const RECENT: usize = 40;

/// The snapshots that a new one is compared with.
pub(super) struct Chosen {
    pub parent: Option<Snapshot>,
    last_complete: Option<Snapshot>,
    pub others: Vec<Snapshot>,
}

impl Chosen {
    /// Only those of the same host count, since inode numbers and times mean nothing on another.
    pub fn among(records: &Records, new: &Snapshot) -> Self {
        let mut candidates: Vec<_> = records
            .current()
            .filter(|old| old.host == new.host)
            .collect();
        // By when they were taken, not by the time that they were given. Its own series comes
        // first.
        candidates.sort_by_key(|old| {
            (
                old.name == new.name,
                old.started <= new.started,
                old.started,
            )
        });
        candidates.reverse();
        let series = || {
            candidates
                .iter()
                .copied()
                .take_while(|old| old.name == new.name)
        };
        let parent = series().next();
        let last_complete = series()
            .filter(|old| old.is_complete())
            .max_by_key(|old| old.started);
        let fuller =
            |old: &&Snapshot| parent.is_some_and(|parent| old.totals.files > parent.totals.files);
        let fullest = series()
            .take(RECENT)
            .filter(fuller)
            .min_by_key(|old| std::cmp::Reverse(old.totals.files));

        let mut others = holders_of_sources(&candidates, new);
        others.extend(last_complete.into_iter().chain(fullest));
        let mut seen: HashSet<_> = parent.iter().map(|parent| parent.id).collect();
        others.retain(|old| seen.insert(old.id));
        Self {
            parent: parent.cloned(),
            last_complete: last_complete.cloned(),
            others: others.into_iter().cloned().collect(),
        }
    }

    /// The snapshots that show whether a source used to hold files.
    pub fn yardsticks(&self) -> Vec<Snapshot> {
        self.parent
            .iter()
            .chain(&self.last_complete)
            .cloned()
            .collect()
    }
}

pub(super) fn sources(snapshot: &Snapshot) -> impl Iterator<Item = &Path> {
    snapshot
        .paths
        .iter()
        .filter(|path| path.is_absolute())
        .map(|path| &**path)
}

fn is_within(path: &Path, folders: &HashSet<&Path>) -> bool {
    path.ancestors().any(|above| folders.contains(above))
}

/// The sources of a new snapshot, and the folders above them.
pub(super) struct Footprint<'a> {
    sources: HashSet<&'a Path>,
    above: HashSet<&'a Path>,
}

impl<'a> Footprint<'a> {
    pub fn of(new: &'a Snapshot) -> Self {
        Self {
            sources: sources(new).collect(),
            above: sources(new).flat_map(Path::ancestors).collect(),
        }
    }

    pub fn overlaps(&self, path: &Path) -> bool {
        self.above.contains(path) || is_within(path, &self.sources)
    }
}

/// Each candidate that holds some of the new snapshot's sources that none before it does.
fn holders_of_sources<'a>(candidates: &[&'a Snapshot], new: &Snapshot) -> Vec<&'a Snapshot> {
    let wanted = Footprint::of(new);
    let (mut held, mut holders) = (HashSet::new(), Vec::new());
    for &old in candidates {
        let was_read = |path: &&Path| old.missing.iter().all(|missing| missing.path != **path);
        let more: Vec<_> = sources(old)
            .filter(|path| wanted.overlaps(path) && !is_within(path, &held))
            .filter(was_read)
            .collect();
        if more.is_empty() {
            continue;
        }
        held.extend(more);
        holders.push(old);
        if holders.len() > MOST_OTHERS
            || wanted.sources.iter().all(|source| is_within(source, &held))
        {
            break;
        }
    }
    holders
}
