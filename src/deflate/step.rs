//! The steps that a recipe's body lists after its settings, and their bytes.

use std::borrow::Cow;

use super::header::Sequel;
use crate::error::Result;
use crate::format::wire::{Fields, Put};

/// The most plain text that one recipe may draw on.
pub(crate) const MAX_TEXT: usize = 16 << 20;
/// The most that the texts of one recipe may add up to, with their contexts. They can overlap.
pub(super) const MAX_TEXT_IN_ALL: usize = 2 * MAX_TEXT;
/// The most tokens of one step.
pub(super) const MAX_TOKENS: usize = 1 << 16;

const BYTES: u8 = 0;
const BITS: u8 = 1;
const TEXT: u8 = 2;
const STORED: u8 = 3;
const CODES: u8 = 4;
const HEADER: u8 = 5;
const TOKENS: u8 = 6;
const END_OF_BLOCK: u8 = 7;
const BLOCK: u8 = 8;
const LAST_BLOCK: u8 = 9;

#[derive(Clone)]
pub(super) enum Step<'a> {
    /// Writes these, from the next whole byte.
    Bytes(&'a [u8]),
    /// Writes the bits below the highest one that is set.
    Bits(u8),
    /// Turns to a text.
    Text(Text),
    /// Writes so many bytes of the text, from the next whole byte.
    Stored(usize),
    /// Takes the codes from this header, which an earlier chunk holds.
    Codes(Cow<'a, [u8]>),
    /// Writes this header, and takes the codes from it.
    Header(Cow<'a, [u8]>),
    /// Writes the next tokens of the text.
    Tokens(Tokens<'a>),
    EndOfBlock,
    /// Writes a whole block, with the header that its tokens imply.
    Block(Tokens<'a>, Sequel),
}

/// A piece of the plain text.
#[derive(Clone, Copy)]
pub(super) struct Text {
    pub start: usize,
    /// How much of it comes before the first token, for matches to refer to.
    pub context: usize,
    /// How much of the context the encoder was given as a dictionary, and made no tokens of.
    pub dictionary: usize,
    /// How much follows the context.
    pub length: usize,
}

impl Text {
    fn read(body: &mut Fields) -> Result<Self> {
        let start = body.at_most(MAX_TEXT)?;
        let context = body.at_most(MAX_TEXT)?;
        Ok(Self {
            start,
            context,
            dictionary: body.at_most(context)?,
            length: body.at_most(MAX_TEXT)?,
        })
    }

    /// The same text, with only the last `most` bytes of its context.
    pub fn with_context_up_to(self, most: usize) -> Self {
        let cut = self.context.saturating_sub(most);
        Self {
            start: self.start + cut,
            context: self.context - cut,
            dictionary: self.dictionary.saturating_sub(cut),
            length: self.length,
        }
    }

    /// The piece, with its context.
    pub fn within(self, plain: &[u8]) -> Option<&[u8]> {
        plain.get(self.start..self.start + self.context + self.length)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Tokens<'a> {
    pub count: usize,
    /// For each token that is not as predicted: how many before it are, then its correction.
    pub corrections: &'a [u8],
}

impl<'a> Step<'a> {
    pub fn write(&self, body: &mut Vec<u8>) {
        body.push(self.tag());
        match self {
            Self::Bytes(bytes) => body.put_bytes(bytes),
            Self::Bits(bits) => body.push(*bits),
            Self::Text(text) => {
                for number in [text.start, text.context, text.dictionary, text.length] {
                    body.put_number(number as u64);
                }
            }
            Self::Stored(length) => body.put_number(*length as u64),
            Self::Codes(header) | Self::Header(header) => body.put_bytes(header),
            Self::Tokens(tokens) | Self::Block(tokens, _) => {
                body.put_number(tokens.count as u64);
                body.put_bytes(tokens.corrections);
            }
            Self::EndOfBlock => {}
        }
    }

    fn tag(&self) -> u8 {
        match self {
            Self::Bytes(_) => BYTES,
            Self::Bits(_) => BITS,
            Self::Text(_) => TEXT,
            Self::Stored(_) => STORED,
            Self::Codes(_) => CODES,
            Self::Header(_) => HEADER,
            Self::Tokens(_) => TOKENS,
            Self::EndOfBlock => END_OF_BLOCK,
            Self::Block(_, Sequel::AnotherBlock) => BLOCK,
            Self::Block(_, Sequel::EndOfStream) => LAST_BLOCK,
        }
    }

    pub fn read(body: &mut Fields<'a>) -> Result<Self> {
        Ok(match body.byte()? {
            BYTES => Self::Bytes(body.bytes()?),
            BITS => Self::Bits(body.byte()?),
            TEXT => Self::Text(Text::read(body)?),
            STORED => Self::Stored(body.at_most(MAX_TEXT)?),
            CODES => Self::Codes(body.bytes()?.into()),
            HEADER => Self::Header(body.bytes()?.into()),
            TOKENS => Self::Tokens(Tokens::read(body)?),
            END_OF_BLOCK => Self::EndOfBlock,
            BLOCK => Self::Block(Tokens::read(body)?, Sequel::AnotherBlock),
            LAST_BLOCK => Self::Block(Tokens::read(body)?, Sequel::EndOfStream),
            _ => return Err(body.malformed()),
        })
    }
}

impl<'a> Tokens<'a> {
    fn read(body: &mut Fields<'a>) -> Result<Self> {
        Ok(Self {
            count: body.at_most(MAX_TOKENS)?,
            corrections: body.bytes()?,
        })
    }
}
