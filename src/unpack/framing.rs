//! Tells the deflate streams in a gzip file (RFC 1952), or a zip's member, from the bytes around
//! them. Checksums are ignored: they are kept as they are, right or wrong.

use crate::tree::segment::GZIP_MAGIC;

const FIXED_HEADER: usize = 10;
const TRAILER: usize = 8;
/// Room for the largest extra field, and for any sensible name and comment.
const LONGEST_HEADER: usize = 128 << 10;
const HAS_CHECKSUM: u8 = 2;
const HAS_EXTRA: u8 = 4;
const HAS_NAME: u8 = 8;
const HAS_COMMENT: u8 = 16;

/// What the next bytes are.
pub(super) enum Framing {
    /// A gzip header, of which these bytes have come so far.
    GzipHeader(Vec<u8>),
    GzipStream,
    /// This many bytes of a gzip trailer.
    GzipTrailer(usize),
    /// A stream that no other follows.
    LoneStream,
    /// Nothing more is inflated.
    Done,
}

impl Framing {
    pub fn is_in_stream(&self) -> bool {
        matches!(self, Self::GzipStream | Self::LoneStream)
    }

    pub fn end_stream(&mut self) {
        *self = match self {
            Self::GzipStream => Self::GzipTrailer(TRAILER),
            _ => Self::Done,
        };
    }

    /// Passes over bytes that belong to no stream, and says how many.
    pub fn skip(&mut self, raw: &[u8]) -> usize {
        let (used, next) = match self {
            Self::GzipStream | Self::LoneStream => return 0,
            Self::Done => return raw.len(),
            Self::GzipTrailer(left) if *left > raw.len() => {
                (raw.len(), Self::GzipTrailer(*left - raw.len()))
            }
            Self::GzipTrailer(left) => (*left, Self::GzipHeader(Vec::new())),
            Self::GzipHeader(begun) => read_header(std::mem::take(begun), raw),
        };
        *self = next;
        used
    }
}

fn read_header(mut begun: Vec<u8>, raw: &[u8]) -> (usize, Framing) {
    let before = begun.len();
    let header = if before == 0 {
        raw
    } else {
        begun.extend(raw);
        &begun
    };
    let has_magic = header.iter().zip(GZIP_MAGIC).all(|(a, b)| a == b);
    let next = match header_length(header) {
        Some(length) if has_magic => return (length - before, Framing::GzipStream),
        None if has_magic && header.len() < LONGEST_HEADER => Framing::GzipHeader(header.to_vec()),
        _ => Framing::Done,
    };
    (raw.len(), next)
}

/// `None` if the header goes on beyond these bytes.
fn header_length(header: &[u8]) -> Option<usize> {
    let flags = *header.get(3)?;
    let mut length = FIXED_HEADER;
    if flags & HAS_EXTRA != 0 {
        length += 2 + usize::from(u16::from_le_bytes(*header.get(length..)?.first_chunk()?));
    }
    for text in [HAS_NAME, HAS_COMMENT] {
        if flags & text != 0 {
            length += memchr::memchr(0, header.get(length..)?)? + 1;
        }
    }
    if flags & HAS_CHECKSUM != 0 {
        length += 2;
    }
    (length <= header.len()).then_some(length)
}
