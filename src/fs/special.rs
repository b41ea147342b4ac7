//! Reads a device or pipe that is named as a source.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{Advice, FileType, Mode, OFlags};

use super::sources::Source;
use super::status::Status;

/// How long a read waits for a silent writer before it lets the caller see whether to stop.
const PATIENCE: Timespec = Timespec { tv_sec: 0, tv_nsec: 100_000_000 };

/// Whether a source leads to content that its own entry would not hold.
pub(crate) fn is_special(source: &Source) -> bool {
    source.target.is_some_and(|target| match target.kind {
        FileType::BlockDevice | FileType::CharacterDevice | FileType::Fifo => true,
        FileType::Directory => false,
        _ => source.is_link && names_descriptor(&source.real),
    })
}

/// Such a path is a symlink only in form, and stands for whatever the shell has opened.
fn names_descriptor(path: &Path) -> bool {
    let is_table =
        |folder: &Path| folder == "/dev/fd" || (folder.starts_with("/proc") && folder.ends_with("fd"));
    path == "/dev/stdin" || path.parent().is_some_and(is_table)
}

/// Waits until there is something to read, or the end. After a short while it fails with `Interrupted`.
pub(crate) fn await_input(input: BorrowedFd) -> io::Result<()> {
    match rustix::event::poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&PATIENCE))? {
        0 => Err(io::ErrorKind::Interrupted.into()),
        _ => Ok(()),
    }
}

pub(crate) struct SpecialFile {
    file: File,
    /// A disk's length, which it must reach.
    length: u64,
    offset: u64,
}

impl SpecialFile {
    pub fn open(path: &[u8], kind: FileType) -> io::Result<Self> {
        // Opening a pipe would wait for its writer. But a drive without a medium must fail to open, not seem empty.
        let is_disk = kind == FileType::BlockDevice;
        let waiting = if is_disk { OFlags::empty() } else { OFlags::NONBLOCK };
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOCTTY | waiting;
        let mut file = File::from(rustix::fs::open(path, flags, Mode::empty())?);
        if Status::of(file.as_fd())?.kind != kind {
            return Err(io::Error::other("it has become something else"));
        }
        let mut length = 0;
        if is_disk {
            length = file.seek(io::SeekFrom::End(0))?;
            file.rewind()?;
            // Only a wish: its pages are then the first to be evicted.
            let _ = rustix::fs::fadvise(&file, 0, None, Advice::NoReuse);
        }
        Ok(Self { file, length, offset: 0 })
    }
}

impl Read for SpecialFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A pipe that no writer has opened yet reads as if it had ended, but does not poll so.
        if self.offset == 0 {
            await_input(self.file.as_fd())?;
        }
        match self.file.read(buffer) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                await_input(self.file.as_fd())?;
                Err(io::ErrorKind::Interrupted.into())
            }
            Ok(0) if self.offset < self.length && !buffer.is_empty() => {
                Err(io::Error::other(format!("it ended after {} of its {} bytes", self.offset, self.length)))
            }
            read => read.inspect(|&length| self.offset += length as u64),
        }
    }
}
