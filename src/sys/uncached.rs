//! Reading and writing bulk data without pushing anything else out of the page cache.
//!
//! Each way is only a wish. Where the kernel or the file system does not know it, the plain call is
//! made.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut, Write};
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{Advice, OFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::content::read_at;

/// Pages that the call brought in are dropped again, and those that were cached stay. Since Linux
/// 6.14.
const DONT_CACHE: ReadWriteFlags = ReadWriteFlags::from_bits_retain(libc::RWF_DONTCACHE as u32);
/// Memory, offsets and lengths that are multiples of this suit direct I/O on any disk.
pub(crate) const ALIGNMENT: usize = 4096;
/// Less than this is not worth the trouble, and is soon read again.
const BULK: usize = 256 << 10;

fn is_unknown<T>(outcome: &rustix::io::Result<T>) -> bool {
    matches!(
        outcome,
        Err(Errno::NOTSUP | Errno::NOSYS | Errno::INVAL | Errno::PERM)
    )
}

/// Reads at an offset, or gives `None` if that cannot be done without caching.
pub(crate) fn try_read_at(
    file: BorrowedFd,
    buffer: &mut [u8],
    offset: u64,
) -> Option<io::Result<usize>> {
    let read = rustix::io::preadv2(file, &mut [IoSliceMut::new(buffer)], offset, DONT_CACHE);
    (!is_unknown(&read)).then(|| Ok(read?))
}

/// Up to `length` bytes from `offset`.
pub(crate) fn read_range(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; length], 0);
    while filled < length {
        let (rest, at) = (&mut bytes[filled..], offset + filled as u64);
        let uncached = (length >= BULK)
            .then(|| try_read_at(file.as_fd(), rest, at))
            .flatten();
        match uncached.unwrap_or_else(|| read_at(file.as_fd(), rest, at)) {
            Ok(0) => break,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            read => filled += read?,
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

/// Writes at an offset, perhaps not all.
pub(crate) fn write_at(file: BorrowedFd, parts: &[IoSlice], offset: u64) -> io::Result<usize> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    if length >= 2 * BULK {
        let written = rustix::io::pwritev2(file, parts, offset, DONT_CACHE);
        if !is_unknown(&written) {
            return Ok(written?);
        }
    }
    Ok(rustix::io::pwritev(file, parts, offset)?)
}

/// Fills a new file. Bytes that are aligned in memory go to the disk without being copied.
pub(crate) fn write_new(mut file: &File, mut bytes: &[u8]) -> io::Result<()> {
    if bytes.len() >= BULK
        && bytes.as_ptr().addr().is_multiple_of(ALIGNMENT)
        && rustix::fs::fcntl_setfl(file, OFlags::DIRECT).is_ok()
    {
        // Whatever keeps this from working, the plain write below either overcomes or reports.
        let written = file
            .write(&bytes[..bytes.len() / ALIGNMENT * ALIGNMENT])
            .unwrap_or(0);
        bytes = &bytes[written..];
        rustix::fs::fcntl_setfl(file, OFlags::empty())?;
    }
    file.write_all(bytes)
}

/// Drops a file of this length from the page cache, as far as it has reached the disk.
pub(crate) fn forget(file: &File, length: usize) {
    if length >= BULK {
        let _ = rustix::fs::fadvise(file, 0, None, Advice::DontNeed);
    }
}

/// Bytes that start at an aligned address, as long as they stay within the capacity that they began
/// with.
pub(crate) struct AlignedBytes {
    buffer: Vec<u8>,
    start: usize,
}

impl AlignedBytes {
    pub fn with_capacity(capacity: usize) -> Self {
        let mut bytes = Self {
            buffer: Vec::with_capacity(capacity + ALIGNMENT),
            start: 0,
        };
        bytes.clear();
        bytes
    }

    pub fn clear(&mut self) {
        self.start = self.buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        self.buffer.resize(self.start, 0);
    }

    pub fn extend_from_slice(&mut self, more: &[u8]) {
        self.buffer.extend_from_slice(more);
    }
}

impl std::ops::Deref for AlignedBytes {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.start..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_back_whether_or_not_they_were_aligned() {
        let mut content = vec![0; 3 * BULK + 77];
        fastrand::Rng::with_seed(7).fill(&mut content);
        let mut aligned = AlignedBytes::with_capacity(content.len());
        aligned.extend_from_slice(&content);
        assert!(aligned.as_ptr().addr().is_multiple_of(ALIGNMENT));
        for bytes in [&aligned[..], &aligned[1..], &aligned[..BULK], &aligned[..9]] {
            let file = tempfile::tempfile().unwrap();
            write_new(&file, bytes).unwrap();
            assert!(read_range(&file, 0, 4 * BULK).unwrap() == bytes);
            assert_eq!(read_range(&file, 5, 3).unwrap(), bytes[5..8]);
        }
    }
}
