//! Reads a live tree without the library, to compare a restore with its source.

use std::collections::{BTreeMap, HashMap};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Everything about one entry that a restore must give back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    /// With the file type.
    pub mode: u32,
    pub owner: (u32, u32),
    pub modified: (i64, i64),
    pub device: u64,
    /// The hash of a file's content or a symlink's target.
    pub content: Option<blake3::Hash>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The first of its names in the tree.
    pub first_name: PathBuf,
}

/// By path below the top, which itself is the empty path.
pub type Tree = BTreeMap<PathBuf, Facts>;

fn xattrs(path: &Path) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut names = vec![0; 64 << 10];
    let length = rustix::fs::llistxattr(path, &mut names[..]).unwrap_or(0);
    let value = |name: &[u8]| {
        let mut value = vec![0; 64 << 10];
        let length = rustix::fs::lgetxattr(path, name, &mut value[..]).unwrap();
        (name.to_vec(), value[..length].to_vec())
    };
    names[..length]
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty())
        .map(value)
        .collect()
}

pub fn read(top: &Path) -> Tree {
    let mut names = HashMap::new();
    let facts = |entry: Result<walkdir::DirEntry, walkdir::Error>| {
        let path = entry.unwrap().into_path();
        let (status, relative) = (
            path.symlink_metadata().unwrap(),
            path.strip_prefix(top).unwrap().to_owned(),
        );
        let content = match status.file_type() {
            kind if kind.is_file() => Some(std::fs::read(&path).unwrap()),
            kind if kind.is_symlink() => {
                Some(path.read_link().unwrap().into_os_string().into_vec())
            }
            _ => None,
        };
        let facts = Facts {
            mode: status.mode(),
            owner: (status.uid(), status.gid()),
            modified: (status.mtime(), status.mtime_nsec()),
            device: status.rdev(),
            content: content.map(|bytes| blake3::hash(&bytes)),
            xattrs: xattrs(&path),
            first_name: names
                .entry((status.dev(), status.ino()))
                .or_insert_with(|| relative.clone())
                .clone(),
        };
        (relative, facts)
    };
    walkdir::WalkDir::new(top)
        .sort_by_file_name()
        .into_iter()
        .map(facts)
        .collect()
}

/// Fails with the first path that differs.
#[track_caller]
pub fn assert_same(found: &Tree, expected: &Tree) {
    for path in found.keys().chain(expected.keys()) {
        assert_eq!(found.get(path), expected.get(path), "at {path:?}");
    }
}
