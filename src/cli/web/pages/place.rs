//! A path in a snapshot, and the same path in another.

use backup::Snapshot;

/// A path in a snapshot, which may or may not be there.
pub struct Place<'a> {
    pub snapshot: &'a Snapshot,
    /// From the top.
    pub path: Vec<u8>,
}

impl<'a> Place<'a> {
    pub fn new(snapshot: &'a Snapshot, path: &[u8]) -> Self {
        Self {
            snapshot,
            path: snapshot.relative_path(path),
        }
    }

    /// Where it was on the disk.
    pub fn absolute(&self) -> Vec<u8> {
        [
            self.snapshot.root.as_os_str().as_encoded_bytes(),
            &self.path,
        ]
        .join(&b'/')
    }

    /// The same file's path in another snapshot, whose root may be higher or lower.
    pub fn path_in(&self, other: &Snapshot) -> Vec<u8> {
        let (absolute, root) = (self.absolute(), other.root.as_os_str().as_encoded_bytes());
        let absolute = absolute
            .strip_prefix(b"/")
            .filter(|rest| rest.starts_with(b"/"))
            .unwrap_or(&absolute);
        let is_below = absolute
            .strip_prefix(root)
            .is_some_and(|rest| root == b"/" || matches!(rest, [] | [b'/', ..]));
        if is_below && !self.path.is_empty() {
            other.relative_path(absolute)
        } else {
            self.path.clone()
        }
    }

    pub fn name(&self) -> &[u8] {
        self.path
            .rsplit(|&byte| byte == b'/')
            .next()
            .unwrap_or_default()
    }
}
