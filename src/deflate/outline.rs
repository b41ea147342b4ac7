//! Takes a chunk apart into the steps of its recipe, and the tokens that those must give.

use std::ops::Range;

use super::bits::BitReader;
use super::implied::implied_header;
use super::inflater::Checkpoint;
use super::parser::{CodedBlock, Parser, Reached, Sink, damaged};
use super::step::{MAX_TEXT, MAX_TEXT_IN_ALL, MAX_TOKENS, Step, Text, Tokens};
use super::token::{Token, length_group};
use crate::error::Result;

/// How much of a stream's earlier text a recipe can make use of. Matches reach back half of this.
/// The rest lets a greedy finder fall into step, and with less it needs more corrections.
pub(crate) const CONTEXT: usize = 64 << 10;

/// The most tokens of one chunk, to bound the memory. A MiB of deflate has about half a million.
const MOST_TOKENS: usize = 2 << 20;

/// The part of one stream that lies in a chunk.
#[derive(Clone)]
pub(crate) struct Stretch {
    /// The bytes of the chunk that the inflater used.
    pub raw: Range<usize>,
    /// Where the inflater stood before them.
    pub from: Checkpoint,
    /// Where the text that it gave for them is, in the plain text. Up to [`CONTEXT`] bytes before
    /// that should be the stream's earlier text, if it has any.
    pub text: Range<usize>,
}

/// A recipe that lacks only its settings and corrections.
pub(super) struct Outline<'a> {
    pub steps: Vec<Step<'a>>,
    /// Those of all steps, in order.
    pub tokens: Vec<Token>,
    /// For each [`Step::Text`], how much text its stream has before its first token.
    pub offsets: Vec<u64>,
    raw: &'a [u8],
    /// How many bits of `raw` the steps account for.
    covered: usize,
    text_in_all: usize,
}

impl<'a> Outline<'a> {
    /// Gives nothing if the stretches do not fit the chunk, or if they are past a limit. That
    /// includes having more than `most_steps`.
    pub fn new(raw: &'a [u8], stretches: &[Stretch], most_steps: usize) -> Option<Self> {
        let mut outline = Self {
            steps: Vec::new(),
            tokens: Vec::new(),
            offsets: Vec::new(),
            raw,
            covered: 0,
            text_in_all: 0,
        };
        for stretch in stretches {
            outline.add_stretch(stretch, most_steps)?;
        }
        outline.add_verbatim(raw.len() * 8);
        Some(outline)
    }

    fn add_stretch(&mut self, stretch: &Stretch, most_steps: usize) -> Option<()> {
        let from = &stretch.from;
        let bytes = [&from.unread, self.raw.get(stretch.raw.clone())?].concat();
        let mut bits = BitReader::new(&bytes, from.bits_read);
        let mut parser = from.parser.clone();
        let carried_bits = from.unread.len() * 8;
        if stretch.raw.start * 8 < self.covered {
            return None;
        }

        // A header or token that began in the chunk before is left to be copied as it is.
        let mut first = Vec::new();
        let mut sink = Collector::new(&mut first, 1);
        if bits.position() < carried_bits {
            let reached = parser.advance(&mut bits, &mut sink).ok()?;
            if matches!(reached, Reached::EndOfInput | Reached::EndOfStream) {
                return Some(());
            }
        }
        let mut text_left = self.add_text(stretch, sink.text)?;
        if let Parser::InCodedBlock(block) = &parser {
            self.steps.push(Step::Codes(block.header.clone().into()));
        }

        let in_chunk =
            |bits: &BitReader| (stretch.raw.start * 8 + bits.position()).checked_sub(carried_bits);
        while self.tokens.len() <= MOST_TOKENS && self.steps.len() <= most_steps {
            let (before, start) = (parser.clone(), in_chunk(&bits)?);
            let first_token = self.tokens.len();
            let mut sink = Collector::new(&mut self.tokens, MAX_TOKENS);
            let reached = parser.advance(&mut bits, &mut sink).ok()?;
            let text = sink.text;
            text_left = text_left.checked_sub(text)?;

            let span = start..in_chunk(&bits)?;
            match (&before, &parser) {
                (Parser::BeforeBlock, Parser::InCodedBlock(block)) => {
                    self.add(Step::Header(block.header.clone().into()), span);
                }
                (Parser::InCodedBlock(block), _) => {
                    self.add_tokens(block, first_token, reached, span)
                }
                (Parser::InStoredBlock { .. }, _) if text > 0 => self.add(Step::Stored(text), span),
                _ => {}
            }
            if matches!(reached, Reached::EndOfInput | Reached::EndOfStream) {
                return (text_left == 0).then_some(());
            }
        }
        None
    }

    /// Turns to the text of `stretch` after its first `skipped` bytes, and says how long it is.
    fn add_text(&mut self, stretch: &Stretch, skipped: usize) -> Option<usize> {
        let earlier = stretch.from.text_before().min(CONTEXT as u64) as usize;
        let earlier = earlier.min(stretch.text.start);
        let text = Text {
            start: stretch.text.start - earlier,
            context: earlier + skipped,
            dictionary: 0,
            length: stretch.text.len().checked_sub(skipped)?,
        };
        self.text_in_all += text.context + text.length;
        self.steps.push(Step::Text(text));
        self.offsets
            .push(stretch.from.text_before() + skipped as u64);
        (stretch.text.end <= MAX_TEXT && self.text_in_all <= MAX_TEXT_IN_ALL).then_some(text.length)
    }

    /// Adds the steps for the tokens from `first` on, which took `span` of the chunk's bits.
    fn add_tokens(
        &mut self,
        block: &CodedBlock,
        first: usize,
        reached: Reached,
        span: Range<usize>,
    ) {
        let tokens = Tokens {
            count: self.tokens.len() - first,
            corrections: &[],
        };
        let is_whole =
            reached == Reached::EndOfBlock && matches!(self.steps.last(), Some(Step::Header(_)));
        // The header of a block with the fixed codes is a byte, so there is nothing to save.
        let is_implied = is_whole
            && block.header.len() > 1
            && implied_header(&self.tokens[first..], block.sequel).as_ref() == Some(&block.header);
        if is_implied {
            self.steps.pop();
            self.add(Step::Block(tokens, block.sequel), span);
            return;
        }
        self.add(Step::Tokens(tokens), span);
        if reached == Reached::EndOfBlock {
            self.steps.push(Step::EndOfBlock);
        }
    }

    /// Adds a step that writes `span` of the chunk's bits.
    fn add(&mut self, step: Step<'a>, span: Range<usize>) {
        self.add_verbatim(span.start);
        self.steps.push(step);
        self.covered = span.end;
    }

    /// Adds the steps that copy the chunk's bits up to `end`.
    fn add_verbatim(&mut self, end: usize) {
        let bytes = self.covered.div_ceil(8)..end / 8;
        if !bytes.is_empty() {
            // Zeros up to a whole byte need no step.
            let count = bytes.start * 8 - self.covered;
            if BitReader::new(self.raw, self.covered).take(count as u32) != 0 {
                self.add_bits(count);
            }
            self.covered = bytes.end * 8;
            self.steps.push(Step::Bytes(&self.raw[bytes]));
        }
        while self.covered < end {
            self.add_bits((end - self.covered).min(7));
        }
    }

    fn add_bits(&mut self, count: usize) {
        let bits = BitReader::new(self.raw, self.covered).take(count as u32);
        self.steps.push(Step::Bits(bits as u8 | 1 << count));
        self.covered += count;
    }
}

/// Lists tokens, and counts their text.
struct Collector<'a> {
    tokens: &'a mut Vec<Token>,
    room: usize,
    text: usize,
}

impl<'a> Collector<'a> {
    fn new(tokens: &'a mut Vec<Token>, room: usize) -> Self {
        Self {
            tokens,
            room,
            text: 0,
        }
    }

    #[inline]
    fn push(&mut self, token: Token) {
        self.tokens.push(token);
        self.room -= 1;
        self.text += token.length();
    }
}

impl Sink for Collector<'_> {
    #[inline]
    fn room(&self) -> usize {
        self.room
    }

    fn stored(&mut self, bytes: &[u8]) {
        self.text += bytes.len();
    }

    #[inline]
    fn literal(&mut self, byte: u8) {
        self.push(Token::literal(byte));
    }

    #[inline]
    fn matching(&mut self, length: usize, distance: usize, group: usize) -> Result<()> {
        // The longest match has a second spelling, which inflaters take and a recipe cannot give.
        if group != length_group(length) {
            return Err(damaged());
        }
        self.push(Token::matching(length, distance));
        Ok(())
    }
}
