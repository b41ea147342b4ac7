//! Takes the raw chunks of one gzip or zip file in order, and makes a job of each.

use std::cell::OnceCell;
use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use super::account::Account;
use super::framing::Framing;
use super::job::{Job, TextSource, Unwrapping};
use super::long_stream::{LongStream, Setting};
use super::members::{OldMembers, overlaps};
use crate::chunker::Chunker;
use crate::chunks::ChunkStore;
use crate::crypto::ChunkId;
use crate::error::Result;
use crate::format::recipe::Run;
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Format, Input, Segment, Segmenter};
use crate::tree::stream::{Role, Span, Stream};
use crate::zip::{Header, HeaderKind, Members};

/// Takes jobs in the order of their chunks.
type Emit<'e, 'a> = &'e mut dyn FnMut(Job<'a>) -> Result<()>;

/// How far into an old member the chunk that starts its data is looked for, so as to be beyond the
/// header's extra field.
const BEYOND_EXTRA: u64 = 256;

/// The member of a zip whose data comes next.
struct LargeMember {
    name: Vec<u8>,
    header_start: u64,
    data_start: u64,
    /// It is looked up when the first new chunk comes.
    old: Option<Bases>,
}

/// Where a stream lay in the previous version.
#[derive(Clone)]
struct Bases {
    range: Range<u64>,
    lineage: Arc<Lineage>,
}

pub(crate) struct Container<'a> {
    store: &'a ChunkStore,
    chunker: &'a Chunker,
    format: Format,
    /// `None` if nothing is unwrapped.
    account: Option<Arc<Account<'a>>>,
    previous: Stream,
    old_members: OnceCell<OldMembers>,
    /// For whatever no name leads to.
    lineage: Arc<Lineage>,
    member: Option<LargeMember>,
    stream: Option<LongStream<'a>>,
    /// The current stream's chunks so far, for the origins of their recipes.
    run: Run,
    last_chunk: Option<ChunkId>,
}

impl<'a> Container<'a> {
    pub(super) fn new(
        store: &'a ChunkStore,
        chunker: &'a Chunker,
        format: Format,
        previous: Stream,
        account: Option<Arc<Account<'a>>>,
    ) -> Self {
        let gzip = || LongStream::new(0, Framing::GzipHeader(Vec::new()));
        Self {
            store,
            chunker,
            format,
            account,
            lineage: Arc::new(Lineage::after(Some(&previous))),
            previous,
            old_members: OnceCell::new(),
            member: None,
            stream: (format == Format::Gzip).then(gzip),
            run: Run::default(),
            last_chunk: None,
        }
    }

    /// Goes through a file whose first segment has been filled. The inner error is the input's.
    pub fn read(
        mut self,
        input: &mut dyn Input,
        segmenter: &mut Segmenter,
        segment: &mut Segment,
        emit: Emit<'_, 'a>,
    ) -> Result<io::Result<()>> {
        loop {
            self.take(segment, input.file(), emit)?;
            match segmenter.fill(input, segment) {
                Ok(true) => {}
                Ok(false) => return self.finish(emit).map(Ok),
                Err(cause) => return Ok(Err(cause)),
            }
        }
    }

    fn take(
        &mut self,
        segment: &Segment,
        file: Option<BorrowedFd>,
        emit: Emit<'_, 'a>,
    ) -> Result<()> {
        for (offset, length, raw) in segment.contents() {
            self.store.repo.observer.check_cancelled()?;
            let is_group = self.format == Format::Zip && raw.and_then(Header::at).is_some();
            if is_group || raw.is_none() {
                self.end_stream(emit)?;
            }
            let job = self.plain_job(offset, length, raw)?;
            match raw {
                Some(group) if is_group => emit(self.take_group(job, group))?,
                Some(raw) => self.take_data(job, raw, file, emit)?,
                None => emit(job)?,
            }
        }
        Ok(())
    }

    fn finish(mut self, emit: Emit<'_, 'a>) -> Result<()> {
        if let Some(account) = &self.account {
            account.close(self.last_chunk);
        }
        self.end_stream(emit)
    }

    /// A job that stores a chunk like that of any file, if it is new.
    fn plain_job(&mut self, offset: u64, length: u64, raw: Option<&[u8]>) -> Result<Job<'a>> {
        let chunk = raw.map(|raw| self.store.repo.keys.chunk_id(raw));
        let mut is_new = false;
        if let Some(id) = chunk {
            self.run.push(id);
            self.last_chunk = chunk;
            is_new = !self.store.has(id)?;
        }
        Ok(Job {
            offset,
            span: Span { chunk, length },
            raw: raw.filter(|_| is_new).map(<[u8]>::to_vec),
            lineage: self.lineage.clone(),
            unwrapping: None,
        })
    }

    fn end_stream(&mut self, emit: Emit<'_, 'a>) -> Result<()> {
        self.member = None;
        if let Some(mut stream) = self.stream.take() {
            stream.stop();
            while let Some(job) = stream.release(self.run) {
                emit(job)?;
            }
        }
        Ok(())
    }

    fn old_members(&self) -> &OldMembers {
        self.old_members
            .get_or_init(|| OldMembers::of(self.store, &self.previous))
    }

    fn take_group(&mut self, mut job: Job<'a>, group: &[u8]) -> Job<'a> {
        self.open_large_member(job.offset, group);
        if job.raw.is_none() {
            return job;
        }
        let ranges = self.old_members().ranges_of(group);
        let mut old = overlaps(self.store, &self.previous, &ranges);
        let is_deflated = || Members::of(group).any(|member| member.header.is_deflated);
        if let Some(account) = &self.account
            && (account.is_unconditional() || !old.is_empty())
            && is_deflated()
        {
            let spans = old.iter().map(|overlap| overlap.span).collect();
            let old = Stream { depth: 0, spans };
            job.unwrapping = Some(Unwrapping {
                account: account.clone(),
                lineage: Arc::new(Lineage::of_text(&old, 0..old.size())),
                source: TextSource::Group(self.chunker),
            });
        }
        if !old.is_empty() {
            old.sort_by_key(|overlap| std::cmp::Reverse(overlap.bytes));
            let likeliest_first = old.iter().filter_map(|overlap| overlap.span.chunk);
            job.lineage = Arc::new(Lineage::Among(likeliest_first.collect()));
        }
        job
    }

    /// A group that ends with a header is followed by that member's data, if it has any.
    fn open_large_member(&mut self, offset: u64, group: &[u8]) {
        let Some(last) = Members::of(group).last() else {
            return;
        };
        if !last.data.is_empty() || last.header.kind != HeaderKind::Local {
            return;
        }
        let data_start = offset + group.len() as u64;
        self.member = Some(LargeMember {
            name: last.name.to_vec(),
            header_start: offset + last.start as u64,
            data_start,
            old: None,
        });
        if last.header.is_deflated {
            self.run = Run::default();
            self.stream = Some(LongStream::new(data_start, Framing::LoneStream));
        }
    }

    /// Where the current stream's new chunks find their bases. The range is empty if it is new.
    fn bases(&mut self) -> Bases {
        let Some(mut member) = self.member.take() else {
            return Bases {
                range: 0..self.previous.size(),
                lineage: self.lineage.clone(),
            };
        };
        let bases = member.old.take().unwrap_or_else(|| self.look_up(&member));
        member.old = Some(bases.clone());
        self.member = Some(member);
        bases
    }

    fn look_up(&self, member: &LargeMember) -> Bases {
        let Some(old) = self.old_members().find(&member.name) else {
            return Bases {
                range: 0..0,
                lineage: self.lineage.clone(),
            };
        };
        // If the old member was large too, a chunk starts just where its data does.
        let guess = old.member.start + (member.data_start - member.header_start);
        let mut spans = self
            .previous
            .spans_from(self.store, Role::File, guess + BEYOND_EXTRA);
        let first_chunk = spans.next().and_then(Result::ok).map(|(start, _)| start);
        let start = first_chunk
            .filter(|&it| it > old.member.start)
            .unwrap_or(guess);
        let range = start..old.member.end;
        let lineage = Lineage::within(&self.previous, range.clone(), member.data_start);
        Bases {
            range,
            lineage: Arc::new(lineage),
        }
    }

    fn take_data(
        &mut self,
        mut job: Job<'a>,
        raw: &[u8],
        file: Option<BorrowedFd>,
        emit: Emit<'_, 'a>,
    ) -> Result<()> {
        let bases = match job.raw {
            Some(_) => Some(self.bases()),
            None => self.member.as_ref().and_then(|member| member.old.clone()),
        };
        let old = bases.as_ref().map_or(0..0, |bases| bases.range.clone());
        if let Some(bases) = bases {
            job.lineage = bases.lineage;
        }
        let (Some(stream), Some(account)) = (&mut self.stream, &self.account) else {
            return emit(job);
        };
        let setting = Setting {
            store: self.store,
            chunker: self.chunker,
            account,
            previous: &self.previous,
            file,
        };
        if job.raw.is_none() {
            if let Some(job) = stream.pass(&setting, job, raw) {
                return emit(job);
            }
        } else if old.is_empty() && !account.is_unconditional() {
            // A new member is left alone, like a new file.
            self.stream = None;
            return emit(job);
        } else {
            stream.take_new(&setting, job, raw, old)?;
        }
        while let Some(job) = stream.release(self.run) {
            emit(job)?;
        }
        Ok(())
    }
}
