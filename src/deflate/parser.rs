//! Takes a deflate stream apart. It can stop before any header or token, and go on from there.

use std::sync::{Arc, LazyLock};

use super::bits::{BitReader, BitWriter, low_bits};
use super::header::{CodeLengths, Content, FIXED, Header, Sequel};
use super::huffman::Decoder;
use super::token::{DISTANCES, END_OF_BLOCK, FIRST_LENGTH, LENGTHS};
use crate::error::{Error, Result};

/// Takes what a stream holds.
pub(super) trait Sink {
    /// How many more tokens or stored bytes it is sure to have room for.
    fn room(&self) -> usize;

    fn stored(&mut self, bytes: &[u8]);

    fn literal(&mut self, byte: u8);

    /// `group` is the place in [`LENGTHS`] by which the stream gave the length.
    fn matching(&mut self, length: usize, distance: usize, group: usize) -> Result<()>;
}

/// Why [`Parser::advance`] came back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reached {
    EndOfHeader,
    EndOfBlock,
    /// The reader is left at the start of the header or token that is cut off.
    EndOfInput,
    FullSink,
    EndOfStream,
}

/// A block with Huffman codes.
pub(super) struct CodedBlock {
    /// The bits of its header, filled up with zeros.
    pub header: Vec<u8>,
    pub sequel: Sequel,
    literals: Decoder<2048>,
    distances: Decoder<512>,
}

/// By their sequel. Such a block can be as short as ten bits, so its tables are made only once.
static FIXED_BLOCKS: LazyLock<[Arc<CodedBlock>; 2]> = LazyLock::new(|| {
    [Sequel::AnotherBlock, Sequel::EndOfStream].map(|sequel| {
        let header = vec![sequel as u8 | (FIXED as u8) << 1];
        Arc::new(CodedBlock::new(header, sequel, &CodeLengths::fixed()))
    })
});

/// A place in a stream. It is cheap to clone.
#[derive(Clone, Default)]
pub(super) enum Parser {
    #[default]
    BeforeBlock,
    InStoredBlock {
        left: usize,
        sequel: Sequel,
    },
    InCodedBlock(Arc<CodedBlock>),
    AfterStream,
}

#[cold]
pub(super) fn damaged() -> Error {
    Error::damaged("malformed deflate stream")
}

impl Parser {
    /// Reads one header, or as much of one block's content as it can.
    pub fn advance(&mut self, bits: &mut BitReader, sink: &mut impl Sink) -> Result<Reached> {
        let (reached, sequel) = match self {
            Self::BeforeBlock => return self.read_header(bits),
            Self::InStoredBlock { left, sequel } => (read_stored(left, bits, sink), *sequel),
            Self::InCodedBlock(block) => (block.read_tokens(bits, sink)?, block.sequel),
            Self::AfterStream => return Ok(Reached::EndOfStream),
        };
        if reached == Reached::EndOfBlock {
            *self = match sequel {
                Sequel::AnotherBlock => Self::BeforeBlock,
                Sequel::EndOfStream => Self::AfterStream,
            };
        }
        Ok(reached)
    }

    fn read_header(&mut self, bits: &mut BitReader) -> Result<Reached> {
        let start = *bits;
        let header = Header::read(bits);
        if bits.is_overrun() {
            *bits = start;
            return Ok(Reached::EndOfInput);
        }
        let Header { sequel, content } = header.ok_or_else(damaged)?;
        *self = match content {
            Content::Stored(left) => Self::InStoredBlock { left, sequel },
            Content::Fixed => Self::InCodedBlock(FIXED_BLOCKS[sequel as usize].clone()),
            Content::Dynamic(lengths) => {
                let mut header = BitWriter::default();
                header.put_from(start, bits.position() - start.position());
                Self::InCodedBlock(Arc::new(CodedBlock::new(header.finish(), sequel, &lengths)))
            }
        };
        Ok(Reached::EndOfHeader)
    }
}

fn read_stored(left: &mut usize, bits: &mut BitReader, sink: &mut impl Sink) -> Reached {
    let wanted = sink.room().min(*left);
    let bytes = bits.take_bytes(wanted);
    sink.stored(bytes);
    *left -= bytes.len();
    if *left == 0 {
        Reached::EndOfBlock
    } else if bytes.len() < wanted {
        Reached::EndOfInput
    } else {
        Reached::FullSink
    }
}

impl CodedBlock {
    fn new(header: Vec<u8>, sequel: Sequel, lengths: &CodeLengths) -> Self {
        Self {
            header,
            sequel,
            literals: Decoder::new(&lengths.literals),
            distances: Decoder::new(&lengths.distances),
        }
    }

    fn read_tokens(&self, reader: &mut BitReader, sink: &mut impl Sink) -> Result<Reached> {
        // `bits` runs ahead, and `reader` follows once a token has proved to be all there.
        let mut bits = *reader;
        while sink.room() > 0 {
            let word = bits.peek();
            let (symbol, used) = self.literals.decode(word);
            bits.skip(used);
            if bits.is_overrun() {
                return Ok(Reached::EndOfInput);
            }
            if symbol < END_OF_BLOCK {
                sink.literal(symbol as u8);
            } else if symbol == END_OF_BLOCK {
                *reader = bits;
                return Ok(Reached::EndOfBlock);
            } else {
                let group = symbol - FIRST_LENGTH;
                let found = self.read_match(group, word >> used, &mut bits);
                if bits.is_overrun() {
                    return Ok(Reached::EndOfInput);
                }
                let (length, distance) = found.ok_or_else(damaged)?;
                sink.matching(length, distance, group)?;
            }
            *reader = bits;
        }
        Ok(Reached::FullSink)
    }

    /// Reads what follows the symbol of a length, and gives the length and the distance. `word`
    /// holds the next of `bits`, and is enough for that.
    #[inline]
    fn read_match(&self, group: usize, word: u64, bits: &mut BitReader) -> Option<(usize, usize)> {
        let lengths = LENGTHS.get(group)?;
        let length = u32::from(lengths.first) + low_bits(word, lengths.extra_bits.into());
        let word = word >> lengths.extra_bits;
        let (symbol, used) = self.distances.decode(word);
        bits.skip(u32::from(lengths.extra_bits) + used);

        let distances = DISTANCES.get(symbol)?;
        let extra = low_bits(word >> used, distances.extra_bits.into());
        bits.skip(distances.extra_bits.into());
        Some((
            length as usize,
            usize::from(distances.first) + extra as usize,
        ))
    }
}
