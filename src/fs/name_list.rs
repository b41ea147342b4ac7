//! A folder's names, in memory.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;

use walkdir::cursor::{Dir, ReadDirBuffer};

use crate::sys::open;

/// The names in a folder, packed tightly, since there may be millions.
#[derive(Default)]
pub(crate) struct Names {
    /// Each name after its length, which takes two bytes.
    bytes: Vec<u8>,
    starts: Vec<usize>,
}

impl<'a> FromIterator<&'a [u8]> for Names {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(given: I) -> Self {
        let mut names = Self::default();
        given.into_iter().for_each(|name| names.push(name));
        names
    }
}

impl Names {
    /// Reads a folder that was opened for reading, and sorts it.
    pub fn read(folder: OwnedFd, buffer: &mut ReadDirBuffer) -> io::Result<Self> {
        let mut names = Self::default();
        let mut entries = Dir::from(folder).read_dir(buffer)?;
        while let Some(entry) = entries.next() {
            names.push(entry?.file_name().as_bytes());
        }
        names.sort();
        Ok(names)
    }

    pub fn list(folder: BorrowedFd) -> io::Result<Self> {
        Self::read(
            open::folder_quietly(folder, b".")?,
            &mut ReadDirBuffer::new(),
        )
    }

    fn name_at(bytes: &[u8], start: usize) -> &[u8] {
        &bytes[start + 2..][..usize::from(u16::from_le_bytes([bytes[start], bytes[start + 1]]))]
    }

    pub fn push(&mut self, name: &[u8]) {
        self.starts.push(self.bytes.len());
        self.bytes.extend(
            u16::try_from(name.len())
                .expect("no file system has longer names")
                .to_le_bytes(),
        );
        self.bytes.extend_from_slice(name);
    }

    pub fn sort(&mut self) {
        self.starts
            .sort_unstable_by_key(|&start| Self::name_at(&self.bytes, start));
        self.starts
            .dedup_by_key(|start| Self::name_at(&self.bytes, *start));
    }

    pub fn is_empty(&self) -> bool {
        self.starts.is_empty()
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.starts
            .get(index)
            .map(|&start| Self::name_at(&self.bytes, start))
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.starts
            .iter()
            .map(|&start| Self::name_at(&self.bytes, start))
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.starts
            .binary_search_by_key(&name, |&start| Self::name_at(&self.bytes, start))
            .is_ok()
    }
}
