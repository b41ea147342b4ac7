//! What takes the room in a snapshot, and where it has changed. Folders know their totals, so
//! little is read.

use super::content;
use super::losses::Losses;
use super::pairs::Pairs;
use crate::error::Result;
use crate::tree::walk::push_name;
use crate::tree::{Browser, Entry, Snapshot};

/// The size of one file or folder, before deduplication and compression.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// From the top of the snapshot.
    pub path: Vec<u8>,
    /// Whether it is a folder.
    pub is_folder: bool,
    /// How many entries other than folders it is or holds.
    pub files: u64,
    /// The sum of their sizes.
    pub bytes: u64,
    /// The sum of the sizes of those that the earlier snapshot lacks, or has with other content.
    pub changed_bytes: u64,
}

/// The sizes within a snapshot.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct UsageReport {
    /// The path that was asked for.
    pub total: Usage,
    /// What lies below it, each folder before what it holds.
    pub parts: Vec<Usage>,
    /// How often damage hid part of a snapshot. The observer hears of each time.
    pub damaged: u64,
}

impl Usage {
    fn of(path: &[u8], entry: &Entry) -> Self {
        let is_folder = entry.is_folder();
        let files = if is_folder { entry.contents.files } else { 1 };
        Self {
            path: path.to_vec(),
            is_folder,
            files,
            bytes: entry.size(),
            changed_bytes: 0,
        }
    }
}

impl Browser {
    /// The sizes of `path` and of all down to `depth` levels below it, and how much changed since
    /// `earlier`.
    pub fn usage(
        &self,
        snapshot: &Snapshot,
        path: &[u8],
        depth: usize,
        earlier: Option<&Snapshot>,
    ) -> Result<UsageReport> {
        self.store.repo.observer.stage("Measuring", 0, 0);
        let (mut new, path) = (self.lookup(snapshot, path)?, snapshot.relative_path(path));
        let mut losses = Losses::new(&self.store);
        let before = earlier.map_or(Ok(None), |earlier| {
            let mut absolute = snapshot.root_bytes().to_vec();
            push_name(&mut absolute, &path);
            self.lookup_if_there(
                earlier,
                if snapshot.root.starts_with(&earlier.root) {
                    &absolute
                } else {
                    &path
                },
            )
        });
        let mut old = losses.survive(&path, before)?.flatten();
        let mut pairs = Pairs::new(&self.store, &path);
        // Each row with the number of its folder's, and the numbers of the rows above the current
        // entry.
        let (mut rows, mut above) = (Vec::<(Usage, usize)>::new(), Vec::new());
        'entries: loop {
            let level = pairs.depth();
            if level <= depth {
                above.truncate(level);
                rows.push((
                    Usage::of(pairs.path(), &new),
                    above.last().copied().unwrap_or(0),
                ));
                above.push(rows.len() - 1);
            }
            let is_changed = match &old {
                _ if new.is_folder() && level < depth => {
                    pairs.enter_all(old.as_ref(), Some(&new)).map(|()| false)?
                }
                Some(old) if new.is_folder() && old.is_folder() => {
                    pairs.enter(Some(old), Some(&new)).map(|()| false)?
                }
                Some(old) => {
                    losses.survive(pairs.path(), content::is_same(&self.store, old, &new))?
                        != Some(true)
                }
                None => true,
            };
            let changed = &mut rows[above[above.len() - 1]].0.changed_bytes;
            *changed = changed.saturating_add(if is_changed { new.size() } else { 0 });
            (old, new) = loop {
                let Some(pair) = pairs.next(&mut losses)? else {
                    break 'entries;
                };
                if let Some(new) = pair.new {
                    break (pair.old, new);
                }
            };
        }
        for number in (1..rows.len()).rev() {
            let (changed, folder) = (rows[number].0.changed_bytes, rows[number].1);
            rows[folder].0.changed_bytes = rows[folder].0.changed_bytes.saturating_add(changed);
        }
        let mut parts: Vec<_> = rows.into_iter().map(|(row, _)| row).collect();
        Ok(UsageReport {
            total: parts.remove(0),
            parts,
            damaged: losses.count,
        })
    }
}
