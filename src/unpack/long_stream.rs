//! The raw chunks of a gzip file, or of a large member of a zip.
//!
//! Inflating has to start at the stream's start, but is put off until a chunk turns out to be new.
//! So a stream whose chunks are all there is never inflated.

use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::account::Account;
use super::framing::Framing;
use super::job::{Job, TextSource, Unwrapping};
use super::unwinder::Unwinder;
use crate::chunker::Chunker;
use crate::chunks::ChunkStore;
use crate::error::Result;
use crate::format::recipe::Run;
use crate::sys::content::read_at;
use crate::tree::lineage::Lineage;
use crate::tree::stream::Stream;

/// What cannot be read again is kept for later up to this length, and then inflated after all.
const LONGEST_BACKLOG: usize = 4 << 20;
const READ_SIZE: u64 = 256 << 10;

/// What all of a file's streams are unwrapped with.
pub(super) struct Setting<'s, 'a> {
    pub store: &'a ChunkStore,
    pub chunker: &'a Chunker,
    pub account: &'s Arc<Account<'a>>,
    pub previous: &'s Stream,
    /// The file, if it can be read again.
    pub file: Option<BorrowedFd<'s>>,
}

pub(super) struct LongStream<'a> {
    start: u64,
    /// Until the unwinder is made with it.
    framing: Option<Framing>,
    unwinder: Option<Unwinder<'a>>,
    /// How far into the file the unwinder has come.
    reached: u64,
    /// Where the last new chunk ends.
    wanted_until: u64,
    /// The bytes from `reached` on, if they cannot be read again.
    backlog: Vec<u8>,
    /// The previous version of its text.
    lineage: Option<Arc<Lineage>>,
}

impl<'a> LongStream<'a> {
    pub fn new(start: u64, framing: Framing) -> Self {
        Self {
            start,
            framing: Some(framing),
            unwinder: None,
            reached: start,
            wanted_until: start,
            backlog: Vec::new(),
            lineage: None,
        }
    }

    /// Takes the job of a chunk that is there already, and gives it back unless it has to wait.
    pub fn pass(&mut self, setting: &Setting<'_, 'a>, job: Job<'a>, raw: &[u8]) -> Option<Job<'a>> {
        match &mut self.unwinder {
            Some(unwinder) if unwinder.is_awaited() => {
                unwinder.inflate(raw);
                unwinder.push(job, None);
                self.reached += raw.len() as u64;
                return None;
            }
            Some(unwinder) if unwinder.is_done() => {}
            _ if setting.file.is_some() => {}
            _ => {
                self.backlog.extend(raw);
                if self.backlog.len() > LONGEST_BACKLOG {
                    self.inflate_backlog(setting);
                }
            }
        }
        Some(job)
    }

    /// Takes the job of a new chunk. `old` is where the stream lay in the previous version.
    pub fn take_new(
        &mut self,
        setting: &Setting<'_, 'a>,
        mut job: Job<'a>,
        raw: &[u8],
        old: Range<u64>,
    ) -> Result<()> {
        if self.running(setting).is_some() {
            setting.account.count_detour(job.offset - self.wanted_until);
        }
        self.catch_up(setting, job.offset)?;
        self.reached = job.offset + raw.len() as u64;
        self.wanted_until = self.reached;
        // All before this chunk is there, so it is most likely as it was in the previous version.
        let same_place = old.start + (job.offset - self.start)..old.end;
        let lineage = self
            .lineage
            .get_or_insert_with(|| Arc::new(Lineage::of_text(setting.previous, same_place)))
            .clone();
        let unwinder = self.unwinder(setting);
        let mut passage = None;
        if !unwinder.is_done() {
            passage = unwinder.inflate(raw);
            if passage.is_none() {
                setting.account.count_refusal();
            }
        }
        if passage.is_some() || setting.account.budget.is_spent() {
            job.unwrapping = Some(Unwrapping {
                account: setting.account.clone(),
                lineage,
                source: TextSource::None,
            });
        }
        unwinder.push(job, passage);
        Ok(())
    }

    fn unwinder(&mut self, setting: &Setting<'_, 'a>) -> &mut Unwinder<'a> {
        self.unwinder.get_or_insert_with(|| {
            let framing = self.framing.take().unwrap_or(Framing::Done);
            Unwinder::new(framing, setting.chunker.cutter(), setting.account.budget)
        })
    }

    /// The unwinder, unless it has stopped or now has to.
    fn running(&mut self, setting: &Setting<'_, 'a>) -> Option<&mut Unwinder<'a>> {
        let unwinder = self.unwinder(setting);
        if setting.account.budget.is_spent() || !setting.account.is_worth_going_on() {
            unwinder.stop();
        }
        Some(unwinder).filter(|unwinder| !unwinder.is_done())
    }

    fn inflate_backlog(&mut self, setting: &Setting<'_, 'a>) {
        let backlog = std::mem::take(&mut self.backlog);
        for raw in backlog.chunks(READ_SIZE as usize) {
            if let Some(unwinder) = self.running(setting) {
                unwinder.inflate(raw);
            }
        }
        self.reached += backlog.len() as u64;
    }

    /// Inflates what has been passed over. If the file has changed since, no harm comes of it: a
    /// recipe is compared with its raw chunk before it is stored.
    fn catch_up(&mut self, setting: &Setting<'_, 'a>, offset: u64) -> Result<()> {
        self.inflate_backlog(setting);
        let mut position = self.reached;
        let mut buffer = Vec::new();
        while let Some(unwinder) = self.running(setting)
            && position < offset
        {
            setting.store.repo.observer.check_cancelled()?;
            buffer.resize(READ_SIZE.min(offset - position) as usize, 0);
            match setting
                .file
                .map(|file| read_at(file, &mut buffer, position))
            {
                Some(Ok(length)) if length > 0 => {
                    unwinder.inflate(&buffer[..length]);
                    position += length as u64;
                }
                _ => unwinder.stop(),
            }
        }
        Ok(())
    }

    /// Says that the stream ends here, so that no job waits any longer.
    pub fn stop(&mut self) {
        if let Some(unwinder) = &mut self.unwinder {
            unwinder.stop();
        }
    }

    /// The next job, if it is ready. `run` covers the stream's chunks up to the last one taken.
    pub fn release(&mut self, run: Run) -> Option<Job<'a>> {
        self.unwinder.as_mut()?.release(run)
    }
}
