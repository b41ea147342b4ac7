//! Reads a file without disturbing it or the page cache, and skips its holes.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::sys::disks::FileSystem;
use crate::sys::errno::{Errno, retry_interrupted};
use crate::sys::status::Status;
use crate::sys::{content, open, uncached};
use crate::tree::segment::{Got, Input};

/// The last device that cannot be read without caching, which saves asking for each of its files.
static ALWAYS_CACHES: AtomicU64 = AtomicU64::new(u64::MAX);
/// How far beyond its stated size a file is read: far enough for those that show the kernel's
/// state, and never for ever.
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
    /// Nothing is read from here on.
    limit: u64,
    /// It is known to grow, so reading ends as soon as it has caught up.
    is_growing: bool,
    ended: bool,
}

/// What a file turns out to have done while it was read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Conduct {
    HeldStill,
    /// It changed, and is longer. That may be all that changed.
    Grew,
    Changed,
    /// It seems unchanged, but ended before its stated size.
    FellShort,
    /// It seems unchanged, but went on far beyond its stated size.
    Overran,
}

/// Opening a file asks a file server that has a lease on it to write its changes out and let go.
fn open_when_released(folder: BorrowedFd, name: &[u8]) -> io::Result<OwnedFd> {
    for _ in 0..LEASE_POLLS {
        match open::file_quietly(folder, name) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                std::thread::sleep(LEASE_PAUSE)
            }
            opened => return opened,
        }
    }
    Err(io::Error::other(
        "another program has a lease on it and does not let go",
    ))
}

impl SourceFile {
    pub fn open(folder: BorrowedFd, name: &[u8]) -> io::Result<Self> {
        let replaced = || io::Error::other("it stopped being a regular file");
        let file = open_when_released(folder, name).map_err(|error| {
            if Errno::is_any(&error, &[Errno::Symlink, Errno::NoSuchDevice]) {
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
            limit: status.size.saturating_add(OVERRUN),
            is_growing: false,
            ended: false,
        })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// To be asked once it has been read to its end.
    pub fn conduct(&self) -> io::Result<Conduct> {
        let now = Status::of(self.file.as_fd())?;
        Ok(if now.version() != self.status.version() {
            if now.size > self.status.size {
                Conduct::Grew
            } else {
                Conduct::Changed
            }
        } else if self.offset < now.size && !self.is_kernel_state()? {
            Conduct::FellShort
        } else if self.offset >= now.size.saturating_add(OVERRUN) {
            Conduct::Overran
        } else {
            Conduct::HeldStill
        })
    }

    fn is_kernel_state(&self) -> io::Result<bool> {
        Ok(FileSystem::of(self.file.as_fd())?.shows_kernel_state())
    }

    /// Goes on from an offset that is not beyond its stated size.
    pub fn seek(&mut self, offset: u64) {
        self.offset = offset;
        self.data_end = (self.status.allocated < self.status.size).then_some(offset);
        self.ended = offset > 0 && offset == self.status.size;
    }

    /// Lets reading follow a file that grows, until it has doubled.
    pub fn allow_growth(&mut self) {
        self.limit = self.limit.saturating_add(self.status.size);
        self.is_growing = true;
    }

    /// Makes ready to read once more just what has been read, and says whether that was all that
    /// the file had.
    pub fn rewind(&mut self) -> bool {
        let met_end = self.offset < self.limit;
        self.limit = self.offset;
        self.seek(0);
        met_end
    }

    fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let device = self.status.identity.device;
        if ALWAYS_CACHES.load(Ordering::Relaxed) != device {
            match uncached::try_read_at(self.file.as_fd(), buffer, self.offset) {
                None => ALWAYS_CACHES.store(device, Ordering::Relaxed),
                Some(read) => return read,
            }
        }
        if self.offset == 0 {
            // The next best thing: the pages are the first to be evicted.
            content::expect_one_reading(self.file.as_fd());
        }
        content::read_at(self.file.as_fd(), buffer, self.offset)
    }

    /// File systems have wrongly said that a file has no more data, which would have it stored as
    /// zeros. This looks at both ends of the rest.
    fn ends_in_zeros(&self) -> bool {
        const SAMPLE: u64 = 4096;
        let places = [
            self.offset,
            self.status.size.saturating_sub(SAMPLE).max(self.offset),
        ];
        self.offset == self.status.size
            || places.into_iter().all(|place| {
                let mut sample = [0; SAMPLE as usize];
                content::read_at(self.file.as_fd(), &mut sample, place).is_ok()
                    && sample == [0; SAMPLE as usize]
            })
    }

    /// Moves on to the next data, and says how long the hole before it is.
    fn skip_hole(&mut self) -> u64 {
        let (start, size) = (self.offset, self.status.size);
        let data = match content::next_data(self.file.as_fd(), start) {
            Ok(Some(data)) => data.clamp(start, size),
            Ok(None) if self.ends_in_zeros() => size,
            Ok(None) | Err(_) => start,
        };
        self.data_end = content::next_hole(self.file.as_fd(), data)
            .ok()
            .filter(|&end| data < end && end < size);
        self.offset = data;
        data - start
    }
}

impl Input for SourceFile {
    fn file(&self) -> Option<BorrowedFd<'_>> {
        Some(self.descriptor())
    }

    fn offset(&self) -> u64 {
        self.offset
    }

    fn get(&mut self, buffer: &mut [u8]) -> io::Result<Got> {
        if self.data_end == Some(self.offset) {
            let hole = self.skip_hole();
            if hole > 0 {
                return Ok(Got::Hole(hole));
            }
        }
        let end = self.data_end.unwrap_or(u64::MAX).min(self.limit);
        let wanted = end.saturating_sub(self.offset).min(buffer.len() as u64) as usize;
        if self.ended || wanted == 0 {
            return Ok(Got::End);
        }
        let length = retry_interrupted(|| self.read(&mut buffer[..wanted]))?;
        self.offset += length as u64;
        // Coming up short at just the stated size saves the call that would confirm the end.
        let may_be_end =
            self.offset == self.status.size || (self.is_growing && self.offset > self.status.size);
        self.ended = length < wanted && may_be_end;
        Ok(if length == 0 {
            Got::End
        } else {
            Got::Bytes(length)
        })
    }
}
