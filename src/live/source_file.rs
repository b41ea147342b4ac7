//! Reads a live file without disturbing it or the page cache, and skips its holes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use rustix::fs::{Advice, OFlags, SeekFrom};
use rustix::io::Errno;

use super::folder::open_quietly;
use super::status::Status;
use crate::tree::segment::{Got, Input};

/// The last device that cannot be read without caching, which saves asking for each of its files.
static ALWAYS_CACHES: AtomicU64 = AtomicU64::new(u64::MAX);
/// How far beyond its stated size a file is read: far enough for those in `/proc`, and never for ever.
const OVERRUN: u64 = 16 << 20;
const LEASE_POLLS: usize = 100;
const LEASE_PAUSE: Duration = Duration::from_millis(20);

pub(crate) struct SourceFile {
    file: OwnedFd,
    /// As it was when opened.
    pub status: Status,
    offset: u64,
    /// Where the data being read is known to end, if the file may have holes.
    data_end: Option<u64>,
    ended: bool,
}

/// Opening a file asks a file server that has a lease on it to write its changes out and let go.
fn open_when_released(folder: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    for _ in 0..LEASE_POLLS {
        match open_quietly(folder, name, OFlags::empty()) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(LEASE_PAUSE),
            opened => return opened,
        }
    }
    Err(io::Error::other("another program has a lease on it and does not let go"))
}

impl SourceFile {
    pub fn open(folder: BorrowedFd, name: &[u8]) -> io::Result<Self> {
        let replaced = || io::Error::other("it stopped being a regular file");
        let file = open_when_released(folder, name).map_err(|error| {
            if matches!(Errno::from_io_error(&error), Some(Errno::LOOP | Errno::NXIO)) {
                replaced()
            } else {
                error
            }
        })?;
        let status = Status::of(file.as_fd())?;
        if !status.is_file() {
            return Err(replaced());
        }
        Ok(Self {
            file,
            status,
            offset: 0,
            data_end: (status.allocated < status.size).then_some(0),
            ended: false,
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Whether it is still as it was when opened.
    pub fn held_still(&self) -> io::Result<bool> {
        Ok(Status::of(self.file.as_fd())?.version() == self.status.version())
    }

    fn read(&self, buffer: &mut [u8]) -> rustix::io::Result<usize> {
        let device = self.status.identity.device;
        if ALWAYS_CACHES.load(Ordering::Relaxed) != device {
            match crate::uncached::try_read_at(self.file.as_fd(), buffer, self.offset) {
                None => ALWAYS_CACHES.store(device, Ordering::Relaxed),
                Some(read) => return read,
            }
        }
        if self.offset == 0 {
            // The next best thing: the pages are the first to be evicted.
            let _ = rustix::fs::fadvise(&self.file, 0, None, Advice::NoReuse);
        }
        rustix::io::pread(&self.file, buffer, self.offset)
    }

    /// Moves on to the next data, and says how long the hole before it is.
    fn skip_hole(&mut self) -> u64 {
        let (start, size) = (self.offset, self.status.size);
        let data = match rustix::fs::seek(&self.file, SeekFrom::Data(start)) {
            Ok(data) => data.clamp(start, size),
            Err(Errno::NXIO) => size,
            Err(_) => start,
        };
        self.data_end =
            rustix::fs::seek(&self.file, SeekFrom::Hole(data)).ok().filter(|&end| data < end && end < size);
        self.offset = data;
        data - start
    }
}

impl Input for SourceFile {
    fn get(&mut self, buffer: &mut [u8]) -> io::Result<Got> {
        if self.data_end == Some(self.offset) {
            let hole = self.skip_hole();
            if hole > 0 {
                return Ok(Got::Hole(hole));
            }
        }
        let end = self.data_end.unwrap_or(self.status.size.saturating_add(OVERRUN));
        let wanted = (end - self.offset).min(buffer.len() as u64) as usize;
        if self.ended || wanted == 0 {
            return Ok(Got::End);
        }
        let length = rustix::io::retry_on_intr(|| self.read(&mut buffer[..wanted]))?;
        self.offset += length as u64;
        // Coming up short at just the stated size saves the call that would confirm the end.
        self.ended = length < wanted && self.offset == self.status.size;
        Ok(if length == 0 { Got::End } else { Got::Bytes(length) })
    }
}
