//! Inflates a long stream, cuts its text into parts, and gives each job the parts that it needs.
//!
//! A job's last part ends in the text of a later raw chunk, so jobs wait here, in their order.

use std::collections::VecDeque;
use std::ops::Range;

use super::budget::Budget;
use super::framing::Framing;
use super::job::{Job, TextSource};
use super::text::Text;
use crate::chunker::Cutter;
use crate::deflate::{CONTEXT, Inflater, Stop, Stretch};
use crate::format::recipe::{MAX_PLAIN, Run};

/// How much is inflated before it is cut.
const STEP: usize = 1 << 20;
/// A stream is explosive, and left raw from there on, once its text is this many times its raw
/// bytes and this much more.
const HIGHEST_RATIO: u64 = 100;
const GRACE: u64 = 16 << 20;
/// When jobs for this many raw bytes wait for one part, that part is cut short.
const LONGEST_WAIT: u64 = 4 << 20;

/// Where one raw chunk lies in the text.
pub(super) struct Passage {
    /// Their texts are counted from the start of `needed`.
    stretches: Vec<Stretch>,
    /// Its own text, and the context before that.
    needed: Range<u64>,
}

struct Waiting<'a> {
    job: Job<'a>,
    /// `None` if it only keeps its place in the order.
    passage: Option<Passage>,
}

pub(super) struct Unwinder<'a> {
    framing: Framing,
    inflater: Inflater,
    cutter: Cutter,
    budget: &'a Budget,
    raw_length: u64,
    /// The text from the first of `cuts` on.
    text: Vec<u8>,
    /// Never empty.
    cuts: VecDeque<u64>,
    /// Where the first part that any job had starts. The previous version is lined up with that.
    anchor: Option<u64>,
    waiting: VecDeque<Waiting<'a>>,
}

impl<'a> Unwinder<'a> {
    pub fn new(framing: Framing, cutter: Cutter, budget: &'a Budget) -> Self {
        Self {
            framing,
            inflater: Inflater::new(),
            cutter,
            budget,
            raw_length: 0,
            text: Vec::new(),
            cuts: VecDeque::from([0]),
            anchor: None,
            waiting: VecDeque::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.framing, Framing::Done)
    }

    /// Whether some job waits for the text of further raw chunks.
    pub fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    fn text_end(&self) -> u64 {
        self.cuts[0] + self.text.len() as u64
    }

    fn last_cut(&self) -> u64 {
        self.cuts[self.cuts.len() - 1]
    }

    /// Takes the next raw bytes. `None` means that they are damaged or have too much text.
    pub fn inflate(&mut self, raw: &[u8]) -> Option<Passage> {
        self.raw_length += raw.len() as u64;
        let context = self.inflater.checkpoint().text_before().min(CONTEXT as u64);
        let start = self.text_end() - context;
        let mut stretches = Vec::new();
        let mut used = 0;
        while used < raw.len() {
            if !self.framing.is_in_stream() {
                used += self.framing.skip(&raw[used..]);
                continue;
            }
            let Some(stretch) = self.inflate_stretch(raw, used, start) else {
                self.stop();
                return None;
            };
            used = stretch.raw.end;
            stretches.push(stretch);
        }
        if self.is_done() {
            self.cut_all();
        }
        let needed = start..self.text_end();
        (needed.end - start <= MAX_PLAIN as u64).then_some(Passage { stretches, needed })
    }

    /// Inflates from `first` on, until the stream or the bytes end. Text is counted from `base`.
    fn inflate_stretch(&mut self, raw: &[u8], first: usize, base: u64) -> Option<Stretch> {
        let from = self.inflater.checkpoint();
        let text_start = (self.text_end() - base) as usize;
        let mut used = first;
        loop {
            self.hand_out_texts();
            self.drop_text(base);
            let before = self.text.len();
            let progress = self
                .inflater
                .inflate(&raw[used..], &mut self.text, STEP)
                .ok()?;
            used += progress.used;
            self.budget.spend(self.text.len() - before);
            self.cut(Ending::MoreFollows);
            if self.text_end() > GRACE + HIGHEST_RATIO * self.raw_length {
                return None;
            }
            match progress.stop {
                Stop::Full => continue,
                Stop::NeedsInput => {}
                Stop::Ended => {
                    self.inflater.reset();
                    self.framing.end_stream();
                }
            }
            return Some(Stretch {
                raw: first..used,
                from,
                text: text_start..(self.text_end() - base) as usize,
            });
        }
    }

    fn cut(&mut self, ending: Ending) {
        loop {
            let uncut = &self.text[(self.last_cut() - self.cuts[0]) as usize..];
            match self.cutter.cut(uncut, ending == Ending::Here) {
                Some(length) => self.cuts.push_back(self.last_cut() + length as u64),
                None => return,
            }
        }
    }

    fn cut_all(&mut self) {
        self.cut(Ending::Here);
        self.cutter.reset();
    }

    /// Gives up the rest of the stream. All jobs can then be released.
    pub fn stop(&mut self) {
        self.framing = Framing::Done;
        self.cut_all();
    }

    /// Drops the parts that no job needs. The current raw chunk needs those from `current` on.
    fn drop_text(&mut self, current: u64) {
        let end = self.text_end();
        let has_too_much = end - current > MAX_PLAIN as u64;
        let own = if has_too_much {
            end - CONTEXT as u64
        } else {
            current
        };
        let mut passages = self.waiting.iter().filter_map(|it| it.passage.as_ref());
        let needed = passages
            .next()
            .map_or(own, |first| first.needed.start.min(own));
        let dropped = self.part_at(needed);
        self.text
            .drain(..(self.cuts[dropped] - self.cuts[0]) as usize);
        self.cuts.drain(..dropped);
    }

    /// The index of the last cut that is not beyond `position`.
    fn part_at(&self, position: u64) -> usize {
        self.cuts.partition_point(|&cut| cut <= position) - 1
    }

    /// Puts a job in line. It must be that of the raw bytes that were inflated last.
    pub fn push(&mut self, job: Job<'a>, passage: Option<Passage>) {
        let first = self.waiting.front().map_or(job.offset, |it| it.job.offset);
        if job.offset - first > LONGEST_WAIT {
            self.cut_all();
        }
        self.waiting.push_back(Waiting { job, passage });
    }

    /// Gives its text to each job whose parts are complete.
    fn hand_out_texts(&mut self) {
        for index in 0..self.waiting.len() {
            let last_cut = self.last_cut();
            let passage = &mut self.waiting[index].passage;
            let Some(passage) = passage.take_if(|it| it.needed.end <= last_cut) else {
                if self.waiting[index].passage.is_some() {
                    return;
                }
                continue;
            };
            let text = self.text_of(passage);
            if let Some(unwrapping) = &mut self.waiting[index].job.unwrapping {
                unwrapping.source = TextSource::Inflated(text);
            }
        }
    }

    fn text_of(&mut self, mut passage: Passage) -> Text {
        let first = self.part_at(passage.needed.start);
        let last = self.cuts.partition_point(|&cut| cut < passage.needed.end);
        let (start, end) = (self.cuts[first], self.cuts[last]);
        let lead = (passage.needed.start - start) as usize;
        for stretch in &mut passage.stretches {
            stretch.text = stretch.text.start + lead..stretch.text.end + lead;
        }
        let length = |index| (self.cuts[index + 1] - self.cuts[index]) as usize;
        let in_buffer = |position| (position - self.cuts[0]) as usize;
        Text {
            plain: self.text[in_buffer(start)..in_buffer(end)].to_vec(),
            part_lengths: (first..last).map(length).collect(),
            stretches: passage.stretches,
            position: (start - *self.anchor.get_or_insert(start)) as i64,
            origin: None,
        }
    }

    /// The next job, if it is ready. `run` covers the stream's chunks up to the last one pushed.
    pub fn release(&mut self, run: Run) -> Option<Job<'a>> {
        self.hand_out_texts();
        let mut job = self.waiting.pop_front_if(|it| it.passage.is_none())?.job;
        if let Some(unwrapping) = &mut job.unwrapping
            && let TextSource::Inflated(text) = &mut unwrapping.source
        {
            let ahead = self.waiting.len() as u32;
            text.origin = Some(run.origin(ahead));
        }
        Some(job)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    MoreFollows,
    Here,
}
