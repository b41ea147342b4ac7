//! The files and folders that the kernel knows of. Each is kept until the kernel forgets it, and no
//! longer.

use std::collections::HashMap;
use std::sync::Arc;

use super::timeline::Shelf;
use crate::tree::Entry;

pub(super) const ROOT: u64 = 1;

/// Tells one file from every other in the mount. It follows from where the file is, so a listing
/// can give inode numbers without remembering them, and they are the same in the next mount.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Key([u8; 16]);

impl Key {
    pub fn derive(self, parts: &[&[u8]]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.0);
        for part in parts {
            hasher.update(&part.len().to_le_bytes()).update(part);
        }
        let hash = hasher.finalize();
        Self(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    pub fn inode(self) -> u64 {
        (u64::from_le_bytes(std::array::from_fn(|index| self.0[index])) >> 1).max(ROOT)
    }
}

pub(super) struct Node {
    pub key: Key,
    /// The key of its snapshot's top, within which the names of one file share a key.
    pub scope: Key,
    /// The inode of the folder that it was first found in.
    pub parent: u64,
    pub entry: Entry,
    /// For a folder above the snapshots, which one.
    pub shelf: Option<Box<Shelf>>,
    /// How many of its bytes are known to be holes.
    pub holes: u64,
}

/// Each node by its inode, with how often the kernel has been told of it.
pub(super) struct Nodes(HashMap<u64, (Arc<Node>, u64)>);

impl Nodes {
    pub fn new(root: Node) -> Self {
        Self([(ROOT, (Arc::new(root), 1))].into())
    }

    pub fn get(&self, inode: u64) -> Option<Arc<Node>> {
        self.0.get(&inode).map(|(node, _)| node.clone())
    }

    /// Counts one more mention of a node, and gives its inode: the key's own, unless another file
    /// has that.
    pub fn remember(&mut self, node: &Arc<Node>) -> u64 {
        let mut inode = node.key.inode();
        while self
            .0
            .get(&inode)
            .is_some_and(|(other, _)| other.key != node.key)
        {
            inode += 1;
        }
        self.0.entry(inode).or_insert_with(|| (node.clone(), 0)).1 += 1;
        inode
    }

    pub fn forget(&mut self, inode: u64, mentions: u64) {
        let Some((_, left)) = self.0.get_mut(&inode).filter(|_| inode != ROOT) else {
            return;
        };
        *left = left.saturating_sub(mentions);
        if *left == 0 {
            self.0.remove(&inode);
            if self.0.capacity() > 8 * self.0.len() + 1024 {
                self.0.shrink_to(2 * self.0.len());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::EntryKind;

    fn node(key: Key) -> Node {
        Node {
            key,
            scope: key,
            parent: ROOT,
            entry: Entry::new(Vec::new(), EntryKind::File),
            shelf: None,
            holes: 0,
        }
    }

    #[test]
    fn memory_goes_with_the_last_mention() {
        let mut nodes = Nodes::new(node(Key::default()));
        let mention = |number: u32| {
            nodes.remember(&Arc::new(node(
                Key::default().derive(&[&(number / 2).to_le_bytes()]),
            )))
        };
        let mut inodes: Vec<_> = (0..20_000).map(mention).collect();
        inodes.dedup();
        inodes.iter().for_each(|&inode| nodes.forget(inode, 1));
        assert_eq!(nodes.0.len(), 10_001);
        inodes
            .iter()
            .chain(&[ROOT])
            .for_each(|&inode| nodes.forget(inode, 1));
        assert!(nodes.0.len() == 1 && nodes.0.capacity() < 2000);
    }

    #[test]
    fn two_files_never_share_an_inode() {
        let mut nodes = Nodes::new(node(Key::default()));
        let keys = [1, 2].map(|last| {
            Key(std::array::from_fn(
                |index| if index == 15 { last } else { 0 },
            ))
        });
        let inodes = keys.map(|key| nodes.remember(&Arc::new(node(key))));
        assert_eq!(inodes, [2, 3]);
        assert!(nodes.get(3).unwrap().key == keys[1]);
    }
}
