//! Reads the names in a source folder. Other readers take "no such file" for the end of the list, which would let a
//! list that was cut short pass for whole.

use std::io;
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{FileType, OFlags, RawDir};
use rustix::io::Errno;

use super::folder::{Names, open_quietly};

const BUFFER: usize = 32 << 10;

/// Shows `visit` each name of a folder that is open for reading, with its kind if the file system tells that.
pub(super) fn each_name<T>(
    opened: BorrowedFd,
    mut visit: impl FnMut(&[u8], FileType) -> ControlFlow<T>,
) -> io::Result<Option<T>> {
    let mut buffer = [MaybeUninit::uninit(); BUFFER];
    let mut entries = RawDir::new(opened, &mut buffer);
    while let Some(entry) = entries.next() {
        let entry = match entry {
            Err(Errno::INTR) => continue,
            entry => entry?,
        };
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..")
            && let ControlFlow::Break(found) = visit(name, entry.file_type())
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// All the names of a folder that is open for reading, sorted.
pub(super) fn read_names(opened: BorrowedFd) -> io::Result<Names> {
    let mut names = Names::default();
    each_name::<()>(opened, |name, _| {
        names.push(name);
        ControlFlow::Continue(())
    })?;
    names.sort();
    Ok(names)
}

/// What a folder's own list says that a name is, if it has the name. That touches nothing that is mounted there.
pub(super) fn listed_kind(folder: BorrowedFd, wanted: &[u8]) -> io::Result<Option<FileType>> {
    let opened = open_quietly(folder, b".", OFlags::DIRECTORY)?;
    each_name(opened.as_fd(), |name, kind| {
        if name == wanted { ControlFlow::Break(kind) } else { ControlFlow::Continue(()) }
    })
}
