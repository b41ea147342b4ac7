//! Chunks from a reader, through one buffer.

use std::fmt;
use std::io::{self, Read};

use super::Cutter;

/// The buffer starts small for the sake of small files, and grows while reads fill it.
const FIRST_BUFFER: usize = 16 << 10;
/// Small enough that the bytes are still in cache when they are cut.
const LARGEST_READ: usize = 256 << 10;
const STEADY_BUFFER: usize = 2 * LARGEST_READ;

/// The chunks of a stream, from [`Chunker::chunks`](super::Chunker::chunks).
pub struct Chunks<R> {
    cutter: Cutter,
    reader: R,
    buffer: Vec<u8>,
    /// `buffer[start..end]` has been read but not yet returned.
    start: usize,
    end: usize,
    eof: bool,
}

impl<R: Read> Chunks<R> {
    pub(super) fn new(cutter: Cutter, reader: R) -> Self {
        Self {
            cutter,
            reader,
            buffer: Vec::new(),
            start: 0,
            end: 0,
            eof: false,
        }
    }

    /// The next chunk, which is never empty, or `None` at the end. After an error it may be called
    /// again.
    pub fn next_chunk(&mut self) -> io::Result<Option<&[u8]>> {
        loop {
            if let Some(length) = self
                .cutter
                .cut(&self.buffer[self.start..self.end], self.eof)
            {
                self.start += length;
                return Ok(Some(&self.buffer[self.start - length..self.start]));
            }
            if self.eof {
                return Ok(None);
            }
            self.read()?;
        }
    }

    fn read(&mut self) -> io::Result<()> {
        if self.end == self.buffer.len() {
            self.make_room();
        }
        let limit = self.buffer.len().min(self.end + LARGEST_READ);
        match self.reader.read(&mut self.buffer[self.end..limit]) {
            Ok(0) => self.eof = true,
            Ok(count) => self.end += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Leaves at least half of the buffer free, so that moving bytes costs no more than reading
    /// them.
    fn make_room(&mut self) {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let ramp = (2 * self.buffer.len()).clamp(FIRST_BUFFER, STEADY_BUFFER);
        self.buffer
            .resize(self.buffer.len().max(ramp).max(2 * self.end), 0);
    }
}

impl<R> fmt::Debug for Chunks<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Chunks")
            .field("buffered", &(self.end - self.start))
            .finish_non_exhaustive()
    }
}
