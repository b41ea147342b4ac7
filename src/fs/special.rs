//! Reads a device or pipe that is named as a source.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;

use crate::sys::content::{await_input, expect_one_reading};
use crate::sys::kind::Kind;
use crate::sys::open;
use crate::sys::status::Status;

pub(crate) struct SpecialFile {
    file: File,
    /// A disk's length, which it must reach.
    length: u64,
    offset: u64,
}

impl SpecialFile {
    pub fn open(path: &[u8], kind: Kind) -> io::Result<Self> {
        let is_disk = kind == Kind::BlockDevice;
        let mut file = if is_disk {
            open::disk(path)?
        } else {
            open::pipe(path)?
        };
        if Status::of(file.as_fd())?.kind != kind {
            return Err(io::Error::other("it has become something else"));
        }
        let mut length = 0;
        if is_disk {
            length = file.seek(io::SeekFrom::End(0))?;
            file.rewind()?;
            expect_one_reading(file.as_fd());
        }
        Ok(Self {
            file,
            length,
            offset: 0,
        })
    }
}

impl Read for SpecialFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A pipe that nobody has opened for writing yet reads as if it had ended, but does not poll
        // so.
        if self.offset == 0 {
            await_input(self.file.as_fd())?;
        }
        match self.file.read(buffer) {
            Err(cause) if cause.kind() == io::ErrorKind::WouldBlock => {
                await_input(self.file.as_fd())?;
                Err(io::ErrorKind::Interrupted.into())
            }
            Ok(0) if self.offset < self.length && !buffer.is_empty() => {
                Err(io::Error::other(format!(
                    "it ended after {} of its {} bytes",
                    self.offset, self.length
                )))
            }
            read => read.inspect(|&length| self.offset += length as u64),
        }
    }
}
