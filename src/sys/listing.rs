//! Reading the names in a folder that is open for reading. `.` and `..` are passed over.

use std::io;
use std::mem::MaybeUninit;
use std::ops::ControlFlow;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::fs::{Dir, RawDir};
use rustix::io::Errno;

use super::kind::Kind;

const BUFFER: usize = 32 << 10;

/// Shows `visit` each name, with its kind if the file system tells that.
///
/// Other readers take "no such file" for the end of the list, which would let a list that was cut
/// short pass for complete. This one fails.
pub(crate) fn each_name<T>(
    opened: BorrowedFd,
    mut visit: impl FnMut(&[u8], Kind) -> ControlFlow<T>,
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
            && let ControlFlow::Break(found) = visit(name, Kind::of_type(entry.file_type()))
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// Shows `visit` the folder and each name. If the folder is removed meanwhile, the list just ends.
pub(crate) fn each_name_until_removed(
    opened: OwnedFd,
    mut visit: impl FnMut(BorrowedFd, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut entries = Dir::new(opened)?;
    while let Some(entry) = entries.read() {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if !matches!(name, b"." | b"..") {
            visit(entries.fd()?, name)?;
        }
    }
    Ok(())
}
