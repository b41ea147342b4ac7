//! Follows a recipe, which may be damaged or hostile, to the bytes that it stands for.

use std::cell::RefCell;

use super::bits::{BitReader, BitWriter};
use super::block_codes::BlockCodes;
use super::correction;
use super::finder::{Finder, MOST_WORK, Tables};
use super::header::{CodeLengths, Content, Header};
use super::implied::implied_header;
use super::settings::Settings;
use super::step::{MAX_TEXT, MAX_TEXT_IN_ALL, Step, Text, Tokens};
use super::token::Token;
use crate::error::{Error, Result};
use crate::format::wire::Fields;

const WHAT: &str = "recipe";

thread_local! {
    /// Fresh memory for each recipe would add a tenth to its time.
    static TABLES: RefCell<Tables> = RefCell::default();
}

/// Replaces the content of `out` with the `length` bytes that a recipe's `body` makes of `plain`.
pub(crate) fn rebuild(body: &[u8], plain: &[u8], length: usize, out: &mut Vec<u8>) -> Result<()> {
    rebuild_within(MOST_WORK, body, plain, length, out)
}

/// The same, but looks at no more than about `most_work` candidates.
pub(super) fn rebuild_within(
    most_work: usize,
    body: &[u8],
    plain: &[u8],
    length: usize,
    out: &mut Vec<u8>,
) -> Result<()> {
    require(plain.len() <= MAX_TEXT)?;
    let mut body = Fields::new(body, WHAT);
    let settings = Settings::read(&mut body)?;
    TABLES.with_borrow_mut(|tables| {
        let mut rebuilder = Rebuilder {
            plain,
            text_in_all: 0,
            finder: Finder::new(settings, tables, most_work),
            tokens: Vec::new(),
            codes: BlockCodes::default(),
            out: BitWriter::reusing(std::mem::take(out)),
        };
        while !body.is_empty() {
            rebuilder.follow(Step::read(&mut body)?)?;
            require(rebuilder.out.length() <= length && !rebuilder.finder.is_exhausted())?;
        }
        *out = rebuilder.out.finish();
        require(out.len() == length)
    })
}

#[cold]
fn malformed() -> Error {
    Fields::new(&[], WHAT).malformed()
}

#[inline]
fn require(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(malformed()) }
}

struct Rebuilder<'a> {
    plain: &'a [u8],
    text_in_all: usize,
    finder: Finder<'a>,
    /// Those of the current step.
    tokens: Vec<Token>,
    codes: BlockCodes,
    out: BitWriter,
}

impl Rebuilder<'_> {
    fn follow(&mut self, step: Step) -> Result<()> {
        match step {
            Step::Bytes(bytes) => self.out.put_bytes(bytes),
            Step::Bits(bits) => {
                let count = bits.checked_ilog2().ok_or_else(malformed)?;
                self.out.put(u32::from(bits) ^ 1 << count, count);
            }
            Step::Text(text) => self.turn_to(text)?,
            Step::Stored(length) => {
                let bytes = self.finder.rest().get(..length).ok_or_else(malformed)?;
                self.out.put_bytes(bytes);
                self.finder.skip(length);
            }
            Step::Codes(header) => self.codes = read_codes(&mut BitReader::new(&header, 0))?,
            Step::Header(header) => self.write_header(&header)?,
            Step::Tokens(tokens) => {
                self.find_tokens(tokens)?;
                self.write_tokens()?;
            }
            Step::EndOfBlock => self.write_end_of_block()?,
            Step::Block(tokens, sequel) => {
                self.find_tokens(tokens)?;
                let header = implied_header(&self.tokens, sequel).ok_or_else(malformed)?;
                self.write_header(&header)?;
                self.write_tokens()?;
                self.write_end_of_block()?;
            }
        }
        Ok(())
    }

    fn turn_to(&mut self, text: Text) -> Result<()> {
        self.text_in_all += text.context + text.length;
        require(self.text_in_all <= MAX_TEXT_IN_ALL)?;
        self.finder.begin(text, self.plain).ok_or_else(malformed)
    }

    fn find_tokens(&mut self, tokens: Tokens) -> Result<()> {
        self.tokens.clear();
        let mut corrections = Fields::new(tokens.corrections, WHAT);
        while !corrections.is_empty() {
            self.predict(corrections.at_most(tokens.count - self.tokens.len())?)?;
            require(self.tokens.len() < tokens.count && self.can_go_on())?;
            let token = correction::read(&mut corrections, &mut self.finder)?;
            self.finder.overrule(token);
            self.tokens.push(token);
        }
        self.predict(tokens.count - self.tokens.len())
    }

    fn predict(&mut self, count: usize) -> Result<()> {
        for _ in 0..count {
            require(self.can_go_on())?;
            let token = self.finder.predict();
            self.finder.advance(token.length());
            self.tokens.push(token);
        }
        Ok(())
    }

    #[inline]
    fn can_go_on(&self) -> bool {
        !self.finder.rest().is_empty() && !self.finder.is_exhausted()
    }

    fn write_header(&mut self, header: &[u8]) -> Result<()> {
        let start = BitReader::new(header, 0);
        let mut bits = start;
        self.codes = read_codes(&mut bits)?;
        self.out.put_from(start, bits.position());
        Ok(())
    }

    fn write_tokens(&mut self) -> Result<()> {
        let written = self.codes.write_tokens(&self.tokens, &mut self.out);
        written.ok_or_else(malformed)
    }

    fn write_end_of_block(&mut self) -> Result<()> {
        self.codes.write_end(&mut self.out).ok_or_else(malformed)
    }
}

fn read_codes(bits: &mut BitReader) -> Result<BlockCodes> {
    let header = Header::read(bits).filter(|_| !bits.is_overrun());
    match header.ok_or_else(malformed)?.content {
        Content::Stored(_) => Err(malformed()),
        Content::Fixed => Ok(BlockCodes::new(&CodeLengths::fixed())),
        Content::Dynamic(lengths) => Ok(BlockCodes::new(&lengths)),
    }
}
