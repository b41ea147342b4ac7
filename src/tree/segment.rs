//! Reads content and cuts it, a buffer at a time. Hashing and storing can then go on in other
//! threads.

use std::io;
use std::os::fd::BorrowedFd;

use crate::chunker::Cutter;
use crate::sys::content::read_at;
use crate::zip::{self, MemberCutter};

/// How a gzip file of deflate streams starts.
pub(crate) const GZIP_MAGIC: &[u8] = b"\x1f\x8b\x08";

/// What a file is, by its first bytes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Format {
    Gzip,
    Zip,
    #[default]
    Other,
}

impl Format {
    fn of(head: &[u8]) -> Self {
        if head.starts_with(GZIP_MAGIC) {
            Self::Gzip
        } else if zip::is_zip(head) {
            Self::Zip
        } else {
            Self::Other
        }
    }

    /// Reads a file's start, whatever place its reader has come to.
    pub fn of_file(file: BorrowedFd) -> Self {
        let read = |length| {
            let mut head = vec![0; length];
            let length = read_at(file, &mut head, 0).unwrap_or(0);
            head.truncate(length);
            head
        };
        Self::of(&read(zip::sniff_length(&read(4))))
    }
}

/// What reading some more of a file gave.
pub(crate) enum Got {
    Bytes(usize),
    Hole(u64),
    End,
}

pub(crate) trait Input {
    /// Reads into a buffer that is never empty.
    fn get(&mut self, buffer: &mut [u8]) -> io::Result<Got>;

    /// Where in its file it starts. It is asked before the first read.
    fn offset(&self) -> u64 {
        0
    }

    /// Its file, if what has been read of that can be read again.
    fn file(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

impl<R: io::Read + ?Sized> Input for R {
    fn get(&mut self, buffer: &mut [u8]) -> io::Result<Got> {
        loop {
            match self.read(buffer) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                read => {
                    return read.map(|length| {
                        if length == 0 {
                            Got::End
                        } else {
                            Got::Bytes(length)
                        }
                    });
                }
            }
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Piece {
    Chunk(usize),
    Hole(u64),
}

/// Consecutive chunks and holes of one file. The chunks lie end to end at the start of the buffer.
#[derive(Default)]
pub(crate) struct Segment {
    buffer: Vec<u8>,
    pub offset: u64,
    /// That of its file.
    pub format: Format,
    pub pieces: Vec<Piece>,
    /// How many bytes its chunks have.
    pub bytes: usize,
}

impl Segment {
    pub fn data(&self) -> &[u8] {
        &self.buffer[..self.bytes]
    }

    /// Each piece's offset in the file, its length, and its bytes unless it is a hole.
    pub fn contents(&self) -> impl Iterator<Item = (u64, u64, Option<&[u8]>)> {
        let (mut offset, mut data) = (self.offset, self.data());
        self.pieces.iter().map(move |piece| {
            let (length, chunk) = match *piece {
                Piece::Hole(length) => (length, None),
                Piece::Chunk(length) => {
                    let chunk = data.split_off(..length);
                    (
                        length as u64,
                        Some(chunk.expect("a segment holds its chunks")),
                    )
                }
            };
            offset += length;
            (offset - length, length, chunk)
        })
    }
}

/// The most that is read before it is cut, so that it is still in the processor's cache.
const READ_SIZE: usize = 512 << 10;
const MAX_PIECES: usize = 4096;

pub(crate) struct Segmenter {
    cutter: Cutter,
    members: MemberCutter,
    /// `None` until enough of the file has been read to tell.
    format: Option<Format>,
    /// How many bytes a segment should hold.
    size: usize,
    /// What was read beyond the last cut.
    carried: Vec<u8>,
    offset: u64,
    ended: bool,
}

impl Segmenter {
    pub fn new(cutter: Cutter, size: usize) -> Self {
        Self {
            cutter,
            members: MemberCutter::default(),
            format: None,
            size,
            carried: Vec::new(),
            offset: 0,
            ended: false,
        }
    }

    /// Makes ready for another file, from an offset on.
    pub fn reset(&mut self, offset: u64) {
        self.cutter.reset();
        self.members = MemberCutter::default();
        self.format = None;
        self.carried.clear();
        (self.offset, self.ended) = (offset, false);
    }

    /// How much of the file the segments so far cover.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Fills `segment` anew, and says whether there was anything left to fill it with.
    pub fn fill(
        &mut self,
        input: &mut (impl Input + ?Sized),
        segment: &mut Segment,
    ) -> io::Result<bool> {
        (segment.offset, segment.bytes) = (self.offset, 0);
        segment.pieces.clear();
        if self.format.is_none() && self.offset > 0 {
            self.format = Some(input.file().map_or(Format::Other, Format::of_file));
        }
        let mut filled = self.carried.len();
        let mut room = filled + self.size;
        if segment.buffer.len() < room {
            segment.buffer.resize(room, 0);
        }
        segment.buffer[..filled].copy_from_slice(&self.carried);
        while !self.ended
            && segment.pieces.len() < MAX_PIECES
            && (filled < room || segment.pieces.is_empty())
        {
            if filled == room {
                room += self.size;
                segment.buffer.resize(segment.buffer.len().max(room), 0);
            }
            let got = input.get(&mut segment.buffer[filled..room.min(filled + READ_SIZE)])?;
            if let Got::Bytes(length) = got {
                filled += length;
            }
            while let Some(length) = self.cut(
                &segment.buffer[segment.bytes..filled],
                !matches!(got, Got::Bytes(_)),
            ) {
                segment.pieces.push(Piece::Chunk(length));
                segment.bytes += length;
                self.offset += length as u64;
            }
            match got {
                Got::Bytes(_) => {}
                Got::Hole(length) => {
                    self.cutter.reset();
                    segment.pieces.push(Piece::Hole(length));
                    self.offset += length;
                }
                Got::End => self.ended = true,
            }
        }
        self.carried.clear();
        self.carried
            .extend_from_slice(&segment.buffer[segment.bytes..filled]);
        segment.format = self.format.unwrap_or_default();
        Ok(!segment.pieces.is_empty())
    }

    /// Has the contract of [`Cutter::cut`]. A zip archive is cut at its members.
    fn cut(&mut self, data: &[u8], eof: bool) -> Option<usize> {
        if self.format.is_none() && (eof || data.len() >= zip::sniff_length(data)) {
            self.format = Some(Format::of(data));
        }
        match self.format? {
            Format::Zip => self.members.cut(&mut self.cutter, data, eof),
            _ => self.cutter.cut(data, eof),
        }
    }
}
