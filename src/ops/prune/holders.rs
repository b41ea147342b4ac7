//! Finds the last good copy of each path that a series' newest snapshot lacks.
//!
//! It starts with what that snapshot lacks, and goes back in time. The first snapshot that has a
//! wanted path is its holder, and whatever the holder lacks below that path is wanted in turn.

use std::collections::{BTreeSet, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::gaps::{Gap, GapFinder, refuse_too_many};
use super::wanted::{NodeId, ROOT, Want, Wanted};
use crate::chunks::ChunkStore;
use crate::error::{Result, unless_lost};
use crate::tree::stream::Stream;
use crate::tree::walk::names;
use crate::tree::{Entries, Entry, Snapshot, SnapshotId, listing};

/// Up to this many names are looked up one by one in a listing. For more, it is read through.
const FEW_NAMES: usize = 16;

/// Each holder, with each path that it is kept for. `series` is oldest first.
pub(super) fn find(
    store: &Arc<ChunkStore>,
    series: &[&Snapshot],
    hurt: &HashSet<SnapshotId>,
) -> Result<BTreeSet<(SnapshotId, PathBuf)>> {
    let Some((newest, older @ [_, ..])) = series.split_last() else {
        return Ok(BTreeSet::new());
    };
    let mut search = Search {
        store,
        gaps: GapFinder::new(store, hurt),
        wanted: Wanted::new(),
        held: BTreeSet::new(),
    };
    for (path, gap) in search.gaps.in_snapshot(newest)? {
        search.want(&path, gap)?;
    }
    for snapshot in older.iter().rev() {
        search.look_in(snapshot)?;
    }
    let Search {
        wanted, mut held, ..
    } = search;
    for node in (0..wanted.nodes.len()).filter(|&node| wanted.want(node) == Want::SoundCopy) {
        held.extend(
            wanted.nodes[node]
                .flawed_copy
                .map(|holder| (holder, wanted.path(node))),
        );
    }
    Ok(held)
}

struct Search<'a> {
    store: &'a ChunkStore,
    gaps: GapFinder<'a>,
    wanted: Wanted,
    held: BTreeSet<(SnapshotId, PathBuf)>,
}

impl Search<'_> {
    fn want(&mut self, path: &Path, gap: Gap) -> Result<()> {
        let node = self.wanted.add_path(path);
        let want = match gap {
            Gap::Absent => Want::Anything,
            Gap::Flawed => Want::SoundCopy,
            Gap::Unlisted(listing) => {
                for entry in self.readable_entries(&listing)? {
                    let child = self.wanted.add_child(node, &entry.name);
                    self.wanted.nodes[child].is_accounted_for = true;
                }
                Want::OtherNames
            }
        };
        self.wanted.set_want(node, want);
        self.wanted.nodes[node].is_accounted_for = true;
        refuse_too_many(self.wanted.nodes.len())
    }

    fn readable_entries(&self, listing: &Stream) -> Result<Vec<Entry>> {
        Entries::new(self.store, listing)
            .filter_map(|entry| unless_lost(entry).transpose())
            .collect()
    }

    /// Goes down the wanted paths and the snapshot's tree side by side.
    fn look_in(&mut self, snapshot: &Snapshot) -> Result<()> {
        let Some(top) = self.node_of_top(snapshot) else {
            return Ok(());
        };
        let sources: HashSet<_> = snapshot
            .paths
            .iter()
            .map(|source| snapshot.root.join(source))
            .collect();
        let mut pending = vec![(top, snapshot.top()?)];
        while let Some((node, entry)) = pending.pop() {
            self.store.repo.observer.check_cancelled()?;
            if self.wanted.want(node) != Want::Nothing {
                let path = self.wanted.path(node);
                if !entry.is_folder() {
                    self.take_file(snapshot, node, &path, &entry)?;
                } else if path.ancestors().any(|above| sources.contains(above)) {
                    self.take_folder(snapshot, node, &path, &entry)?;
                } else {
                    // The snapshot only passes through this folder, and says nothing of its other
                    // names.
                    for child in self.readable_entries(&entry.stream)? {
                        self.want_child(node, &child.name);
                    }
                }
            }
            pending.extend(self.wanted_children(node, &entry)?);
        }
        Ok(())
    }

    /// Nothing, unless something at or below the snapshot's top is wanted.
    fn node_of_top(&mut self, snapshot: &Snapshot) -> Option<NodeId> {
        let mut node = ROOT;
        for name in names(snapshot.root_bytes()) {
            if self.wanted.want(node) != Want::Nothing {
                self.want_child(node, name);
            }
            node = self.wanted.child(node, name)?;
        }
        self.wanted.has_wants(node).then_some(node)
    }

    /// Splits the want for a folder into one for this name, and one for the others.
    fn want_child(&mut self, folder: NodeId, name: &[u8]) {
        self.wanted.set_want(folder, Want::OtherNames);
        let child = self.wanted.add_child(folder, name);
        if !std::mem::replace(&mut self.wanted.nodes[child].is_accounted_for, true) {
            self.wanted.set_want(child, Want::Anything);
        }
    }

    fn take_file(
        &mut self,
        snapshot: &Snapshot,
        node: NodeId,
        path: &Path,
        file: &Entry,
    ) -> Result<()> {
        let is_sound = self.gaps.below(snapshot, path, file)?.is_empty()
            && !self.gaps.is_flawed_unnamed(snapshot, path)?;
        match self.wanted.want(node) {
            Want::Anything | Want::SoundCopy if is_sound => {
                self.held.insert((snapshot.id, path.to_owned()));
                self.wanted.set_want(node, Want::Nothing);
            }
            Want::Anything => {
                self.wanted.nodes[node].flawed_copy = Some(snapshot.id);
                self.wanted.set_want(node, Want::SoundCopy);
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes what is wanted of a folder that lies within the snapshot's sources, and wants what
    /// that lacks.
    fn take_folder(
        &mut self,
        snapshot: &Snapshot,
        node: NodeId,
        path: &Path,
        folder: &Entry,
    ) -> Result<()> {
        let entries = self.readable_entries(&folder.stream)?;
        // An empty folder is mostly the mount point of a disk that is away. A stray file there
        // changes nothing.
        if entries.is_empty() || snapshot.absent_mounts.iter().any(|mount| mount == path) {
            return Ok(());
        }
        let mut gaps = self.gaps.below(snapshot, path, folder)?;
        if self.wanted.want(node) == Want::OtherNames {
            let is_known = |name: &OsStr| {
                self.wanted
                    .child(node, name.as_bytes())
                    .is_some_and(|child| self.wanted.nodes[child].is_accounted_for)
            };
            gaps.retain(|(gap, _)| {
                !gap.strip_prefix(path)
                    .is_ok_and(|rest| rest.iter().next().is_some_and(is_known))
            });
            let new_names = entries
                .iter()
                .map(|entry| OsStr::from_bytes(&entry.name))
                .filter(|name| !is_known(name));
            self.held
                .extend(new_names.map(|name| (snapshot.id, path.join(name))));
        } else {
            self.held.insert((snapshot.id, path.to_owned()));
        }
        self.wanted.set_want(node, Want::Nothing);
        gaps.into_iter()
            .try_for_each(|(path, gap)| self.want(&path, gap))
    }

    /// The folder's entries at or below which something is wanted.
    fn wanted_children(&mut self, node: NodeId, folder: &Entry) -> Result<Vec<(NodeId, Entry)>> {
        let listing = folder.listing();
        if self.wanted.nodes[node]
            .last_listing
            .replace(listing.clone())
            .as_ref()
            == Some(listing)
        {
            return Ok(Vec::new());
        }
        let children = self.wanted.nodes[node]
            .children
            .iter()
            .filter(|(_, child)| self.wanted.has_wants(**child));
        let names: Vec<_> = children.map(|(name, _)| name).collect();
        let entries = if names.len() <= FEW_NAMES {
            let find = |name: &&Vec<u8>| {
                unless_lost(listing::find(self.store, listing, name)).map(Option::flatten)
            };
            names
                .iter()
                .filter_map(|name| find(name).transpose())
                .collect::<Result<_>>()?
        } else {
            self.readable_entries(listing)?
        };
        let with_node = entries
            .into_iter()
            .filter_map(|entry| Some((self.wanted.child(node, &entry.name)?, entry)));
        Ok(with_node
            .filter(|(child, _)| self.wanted.has_wants(*child))
            .collect())
    }
}
