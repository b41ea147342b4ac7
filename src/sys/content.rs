//! The content of an open file: reading it, its holes and its length.

use std::io;
use std::os::fd::BorrowedFd;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{Advice, SeekFrom};
use rustix::io::Errno;

/// How a program that seeks in a mounted snapshot asks for the next hole.
#[cfg(feature = "mount")]
pub(crate) const SEEK_HOLE: i32 = libc::SEEK_HOLE;

/// How long a read waits for a silent pipe before it lets the caller see whether to stop.
const PATIENCE: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 100_000_000,
};

/// Reads at an offset, perhaps not all.
pub(crate) fn read_at(file: BorrowedFd, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    Ok(rustix::io::pread(file, buffer, offset)?)
}

/// Asks that a file's pages be the first to be evicted from the cache. It is only a wish.
pub(crate) fn expect_one_reading(file: BorrowedFd) {
    let _ = rustix::fs::fadvise(file, 0, None, Advice::NoReuse);
}

/// Where the first data at or after an offset lies, or `None` if the file system sees no more.
pub(crate) fn next_data(file: BorrowedFd, offset: u64) -> io::Result<Option<u64>> {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(None),
        data => Ok(Some(data?)),
    }
}

/// Where the first hole at or after an offset lies. The end of the file counts as one.
pub(crate) fn next_hole(file: BorrowedFd, offset: u64) -> io::Result<u64> {
    Ok(rustix::fs::seek(file, SeekFrom::Hole(offset))?)
}

pub(crate) fn set_length(file: BorrowedFd, length: u64) -> io::Result<()> {
    Ok(rustix::fs::ftruncate(file, length)?)
}

/// Waits until there is something to read, or the end. After a short while it fails with
/// `Interrupted`.
pub(crate) fn await_input(input: BorrowedFd) -> io::Result<()> {
    match rustix::event::poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&PATIENCE))? {
        0 => Err(io::ErrorKind::Interrupted.into()),
        _ => Ok(()),
    }
}
