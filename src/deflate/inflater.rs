//! Turns a deflate stream into its text, piece by piece.

use super::bits::BitReader;
use super::parser::{Parser, Reached, Sink, damaged};
use super::token::{LONGEST_MATCH, WINDOW};
use crate::error::Result;

/// How much input is taken in at a time.
const INPUT_PIECE: usize = 8 << 10;
/// How much text is made before the window moves back to the start of its buffer.
const TEXT_PIECE: usize = 96 << 10;
/// Matches are copied in pieces of this size, which may go past their end.
const COPY_PIECE: usize = 16;

/// A place in a stream, between any two of its bytes. The default is the start.
#[derive(Clone, Default)]
pub(crate) struct Checkpoint {
    pub(super) parser: Parser,
    /// The bytes that hold the beginning of a header or token that is not yet complete.
    pub(super) unread: Vec<u8>,
    /// How many bits of the first of them belong to what came before.
    pub(super) bits_read: usize,
    text_before: u64,
}

impl Checkpoint {
    /// How much text the stream has given up to here.
    pub fn text_before(&self) -> u64 {
        self.text_before
    }
}

/// What one call of [`Inflater::inflate`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Progress {
    /// How many bytes of the input it took.
    pub used: usize,
    pub stop: Stop,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stop {
    /// All of the input is used, and the stream goes on.
    NeedsInput,
    /// The room is used up. Call again with the rest of the input, even if that is empty.
    Full,
    /// The rest of the input follows the stream.
    Ended,
}

/// Inflates one bare stream, without the framing of gzip or zlib.
#[derive(Default)]
pub(crate) struct Inflater {
    place: Checkpoint,
    window: Window,
}

impl Inflater {
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes it ready for the first byte of another stream.
    pub fn reset(&mut self) {
        self.place = Checkpoint::default();
        self.window.end = 0;
    }

    /// Where it stands. This is of use at the start, and after [`Stop::NeedsInput`].
    pub fn checkpoint(&self) -> Checkpoint {
        self.place.clone()
    }

    /// Takes the next bytes of the stream, and appends their text to `plain`. It stops once it has
    /// appended `room` bytes, which the last match may exceed. After an error it needs a reset.
    pub fn inflate(&mut self, raw: &[u8], plain: &mut Vec<u8>, room: usize) -> Result<Progress> {
        let full_at = plain.len().saturating_add(room);
        let mut used = 0;
        loop {
            let piece = &raw[used..raw.len().min(used + INPUT_PIECE)];
            let progress = self.inflate_piece(piece, plain, full_at)?;
            used += progress.used;
            if progress.stop != Stop::NeedsInput || used == raw.len() {
                return Ok(Progress { used, ..progress });
            }
        }
    }

    fn inflate_piece(
        &mut self,
        piece: &[u8],
        plain: &mut Vec<u8>,
        full_at: usize,
    ) -> Result<Progress> {
        let Self { place, window } = self;
        let carried = place.unread.len();
        place.unread.extend_from_slice(piece);
        let mut bits = BitReader::new(&place.unread, place.bits_read);
        let stop = loop {
            let start = window.make_room(full_at.saturating_sub(plain.len()));
            let reached = place.parser.advance(&mut bits, window)?;
            plain.extend_from_slice(&window.bytes[start..window.end]);
            place.text_before += (window.end - start) as u64;
            match reached {
                Reached::EndOfInput => break Stop::NeedsInput,
                Reached::EndOfStream => break Stop::Ended,
                Reached::FullSink if plain.len() >= full_at => break Stop::Full,
                Reached::FullSink | Reached::EndOfHeader | Reached::EndOfBlock => {}
            }
        };

        let position = bits.position();
        if stop != Stop::NeedsInput {
            // The bytes that were not touched stay with the caller.
            place.unread.truncate(position.div_ceil(8).max(carried));
        }
        let used = place.unread.len() - carried;
        place.unread.drain(..position / 8);
        place.bits_read = position % 8;
        Ok(Progress { used, stop })
    }
}

/// The latest text, which matches copy from.
struct Window {
    bytes: Box<[u8]>,
    end: usize,
    /// No token may start here or later.
    limit: usize,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            bytes: vec![0; WINDOW + TEXT_PIECE + LONGEST_MATCH + COPY_PIECE].into(),
            end: 0,
            limit: 0,
        }
    }
}

impl Window {
    /// Makes room for up to `wanted` bytes, and says where they will start.
    fn make_room(&mut self, wanted: usize) -> usize {
        if self.end >= WINDOW + TEXT_PIECE {
            self.bytes.copy_within(self.end - WINDOW..self.end, 0);
            self.end = WINDOW;
        }
        self.limit = self.end.saturating_add(wanted).min(WINDOW + TEXT_PIECE);
        self.end
    }
}

impl Sink for Window {
    #[inline]
    fn room(&self) -> usize {
        self.limit.saturating_sub(self.end)
    }

    fn stored(&mut self, bytes: &[u8]) {
        self.bytes[self.end..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
    }

    #[inline]
    fn literal(&mut self, byte: u8) {
        self.bytes[self.end] = byte;
        self.end += 1;
    }

    #[inline]
    fn matching(&mut self, length: usize, distance: usize, _: usize) -> Result<()> {
        let mut from = self.end.checked_sub(distance).ok_or_else(damaged)?;
        let end = self.end + length;
        if distance >= COPY_PIECE {
            while from + distance < end {
                self.bytes
                    .copy_within(from..from + COPY_PIECE, from + distance);
                from += COPY_PIECE;
            }
        } else {
            // The match may repeat itself, and then each copy doubles what the next can take.
            while self.end < end {
                let count = (self.end - from).min(end - self.end);
                self.bytes.copy_within(from..from + count, self.end);
                self.end += count;
            }
        }
        self.end = end;
        Ok(())
    }
}
