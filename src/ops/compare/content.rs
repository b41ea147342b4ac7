//! Reads the versions back from the store that holds them.

use std::io::{self, Cursor, Read};
use std::time::Duration;

use parking_lot::Mutex;

use crate::error::{Error, Result};
use crate::parallel;
use crate::sys::clock;
use crate::tree::stream::wrong_length;
use crate::tree::{Browser, Entry, FileReader};

/// How much of a large file one thread reads at a time: about a block, so that each expands its
/// own.
const PART: u64 = 2 << 20;

/// Stored versions.
pub(super) struct Source {
    pub browser: Browser,
    /// The file or folder that each version is.
    pub roots: Vec<Entry>,
    reading: Mutex<Duration>,
}

/// How many bytes the files of a version have.
pub(super) fn size_of(root: &Entry) -> u64 {
    if root.is_folder() {
        root.contents.bytes
    } else {
        root.size()
    }
}

/// Fills `buffer` with a file's bytes from `offset` on.
pub(super) fn read_exactly(file: &mut FileReader, offset: u64, buffer: &mut [u8]) -> Result<()> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(offset + filled as u64, &mut buffer[filled..])? {
            0 => return Err(wrong_length()),
            length => filled += length,
        }
    }
    Ok(())
}

impl Source {
    pub fn new(browser: Browser, roots: Vec<Entry>) -> Self {
        Self {
            browser,
            roots,
            reading: Mutex::default(),
        }
    }

    pub fn bytes(&self) -> u64 {
        self.roots.iter().map(size_of).fold(0, u64::saturating_add)
    }

    /// The processor time that [`read`](Self::read) has taken so far.
    pub fn reading_time(&self) -> Duration {
        *self.reading.lock()
    }

    /// Replaces `buffer` with up to `length` bytes of a file.
    pub fn read(&self, file: &Entry, offset: u64, length: u64, buffer: &mut Vec<u8>) -> Result<()> {
        let (outcome, time) = clock::timed(|| {
            buffer.resize(length.min(file.size().saturating_sub(offset)) as usize, 0);
            read_exactly(&mut self.browser.open(file)?, offset, buffer)
        });
        *self.reading.lock() += time;
        outcome
    }

    /// A reader that expands and checks a large file on all threads.
    pub fn read_ahead<'a>(&'a self, file: &'a Entry) -> ReadAhead<'a> {
        let threads = self.browser.store.repo.threads;
        let parts = vec![Cursor::default(); threads.min(file.size().div_ceil(PART) as usize)];
        ReadAhead {
            source: self,
            file,
            offset: 0,
            parts,
        }
    }
}

pub(super) struct ReadAhead<'a> {
    source: &'a Source,
    file: &'a Entry,
    /// Where the next parts start.
    offset: u64,
    parts: Vec<Cursor<Vec<u8>>>,
}

impl ReadAhead<'_> {
    fn refill(&mut self) -> Result<()> {
        let (source, file, start, count) = (self.source, self.file, self.offset, self.parts.len());
        self.offset += PART * count as u64;
        parallel::for_each(count, self.parts.iter_mut().zip(0..), |(part, number)| {
            part.set_position(0);
            source.read(file, start + number * PART, PART, part.get_mut())
        })
    }
}

fn is_used_up(part: &Cursor<Vec<u8>>) -> bool {
    part.position() == part.get_ref().len() as u64
}

impl Read for ReadAhead<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.offset < self.file.size() && self.parts.iter().all(is_used_up) {
            self.refill().map_err(io::Error::other)?;
        }
        self.parts
            .iter_mut()
            .find(|part| !is_used_up(part))
            .map_or(Ok(0), |part| part.read(buffer))
    }
}

/// The error that a [`ReadAhead`] wrapped.
pub(super) fn unwrap_error(cause: io::Error) -> Error {
    cause
        .downcast()
        .unwrap_or_else(|cause| Error::io("cannot read a stored file", cause))
}
