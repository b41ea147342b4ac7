//! The paths whose last good copy is still being looked for, as a tree that starts at `/`.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::tree::SnapshotId;
use crate::tree::stream::Stream;
use crate::tree::walk::names;

/// A node's number. Paths may nest too deeply for nodes that own each other.
pub(super) type NodeId = usize;
pub(super) const ROOT: NodeId = 0;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Want {
    /// It has been found, or only lies on the way to something that is wanted.
    #[default]
    Nothing,
    /// No newer snapshot has anything of it.
    Anything,
    /// A newer snapshot has the file, but not sound.
    SoundCopy,
    /// Whatever the folder held beside the names that are accounted for.
    OtherNames,
}

#[derive(Default)]
pub(super) struct Node {
    parent: Option<NodeId>,
    name: Vec<u8>,
    pub children: BTreeMap<Vec<u8>, NodeId>,
    want: Want,
    /// Whether a newer snapshot has listed this name, or it is wanted by itself. A node that only
    /// lies on the way to a wanted path says nothing of the rest that is below it.
    pub is_accounted_for: bool,
    /// How many nodes want something, of this one and all below it.
    wanting: usize,
    /// The folder's listing in the snapshot that was looked at last. The same one again can give
    /// nothing new.
    pub last_listing: Option<Stream>,
    /// The snapshot with a flawed copy that is better than none, unless a sound one turns up.
    pub flawed_copy: Option<SnapshotId>,
}

pub(super) struct Wanted {
    pub nodes: Vec<Node>,
}

impl Wanted {
    pub fn new() -> Self {
        Self {
            nodes: vec![Node::default()],
        }
    }

    pub fn want(&self, node: NodeId) -> Want {
        self.nodes[node].want
    }

    /// Whether anything is wanted at or below a node.
    pub fn has_wants(&self, node: NodeId) -> bool {
        self.nodes[node].wanting > 0
    }

    pub fn set_want(&mut self, node: NodeId, want: Want) {
        let before = std::mem::replace(&mut self.nodes[node].want, want);
        let change = isize::from(want != Want::Nothing) - isize::from(before != Want::Nothing);
        let mut above = Some(node).filter(|_| change != 0);
        while let Some(node) = above.map(|id| &mut self.nodes[id]) {
            node.wanting = node.wanting.saturating_add_signed(change);
            above = node.parent;
        }
    }

    pub fn child(&self, folder: NodeId, name: &[u8]) -> Option<NodeId> {
        self.nodes[folder].children.get(name).copied()
    }

    /// The child of that name. One that is new wants nothing.
    pub fn add_child(&mut self, folder: NodeId, name: &[u8]) -> NodeId {
        self.child(folder, name).unwrap_or_else(|| {
            let child = self.nodes.len();
            self.nodes.push(Node {
                parent: Some(folder),
                name: name.to_vec(),
                ..Node::default()
            });
            self.nodes[folder].children.insert(name.to_vec(), child);
            child
        })
    }

    pub fn add_path(&mut self, path: &Path) -> NodeId {
        names(path.as_os_str().as_bytes()).fold(ROOT, |folder, name| self.add_child(folder, name))
    }

    pub fn path(&self, node: NodeId) -> PathBuf {
        let upwards = std::iter::successors(Some(&self.nodes[node]), |node| {
            Some(&self.nodes[node.parent?])
        });
        let names: Vec<_> = upwards
            .filter(|node| node.parent.is_some())
            .map(|node| OsStr::from_bytes(&node.name))
            .collect();
        names
            .into_iter()
            .rev()
            .fold(PathBuf::from("/"), |path, name| path.join(name))
    }
}
