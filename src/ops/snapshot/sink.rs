//! Where the content of a file goes as it is read.
//!
//! Small files are read by the workers, many to a batch. Large files and streams are read and cut by the feeding
//! thread, and their segments go to the workers, so that one huge file keeps all cores busy too.

use std::io;
use std::sync::Arc;

use super::journal::Version;
use super::reading::Reader;
use crate::error::Result;
use crate::fs::folder::Cursor;
use crate::ingest::pipeline::{Feed, Step, Worker, length_of};
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Input, Segmenter};
use crate::tree::stream::{Role, Span, Stream, StreamBuilder};

pub(super) trait Sink {
    fn cursor(&mut self) -> &mut Cursor;

    /// Drops what has been taken so far.
    fn restart(&mut self) -> Result<()>;

    /// Takes spans whose chunks are stored already.
    fn take_stored(&mut self, spans: Vec<Span>) -> Result<()>;

    /// Takes the rest of `input`, and notes it in the journal if it has a version. The inner error is the input's.
    fn take(
        &mut self,
        input: &mut dyn Input,
        lineage: &Arc<Lineage>,
        version: Option<Version>,
    ) -> Result<io::Result<()>>;
}

/// Hands each segment to a worker.
pub(super) struct Dispatcher<'d, 's> {
    pub reader: &'s Reader<'s>,
    pub feed: &'d mut Feed<'s>,
    pub cursor: &'d mut Cursor,
    pub segmenter: &'d mut Segmenter,
}

impl Sink for Dispatcher<'_, '_> {
    fn cursor(&mut self) -> &mut Cursor {
        self.cursor
    }

    fn restart(&mut self) -> Result<()> {
        self.feed.step(Step::Restart)
    }

    fn take_stored(&mut self, spans: Vec<Span>) -> Result<()> {
        // As a task, so that its size counts towards the batch.
        self.feed.task(length_of(&spans) / 16, |_| Ok(Step::Spans(spans)))
    }

    fn take(
        &mut self,
        input: &mut dyn Input,
        lineage: &Arc<Lineage>,
        version: Option<Version>,
    ) -> Result<io::Result<()>> {
        let reader = self.reader;
        self.feed.segments(input, self.segmenter, lineage, move |offset, spans| {
            reader.stored(version, offset, spans)
        })
    }
}

/// Stores everything itself, in a worker.
pub(super) struct Storer<'w, 'l> {
    reader: &'w Reader<'w>,
    worker: &'w mut Worker<'l>,
    stream: StreamBuilder,
}

impl<'w, 'l> Storer<'w, 'l> {
    pub fn new(reader: &'w Reader<'w>, worker: &'w mut Worker<'l>) -> Self {
        Self { reader, worker, stream: StreamBuilder::new(Role::File) }
    }

    pub fn finish(self) -> Result<Stream> {
        self.stream.finish(&mut self.worker.encoder)
    }
}

impl Sink for Storer<'_, '_> {
    fn cursor(&mut self) -> &mut Cursor {
        &mut self.worker.cursor
    }

    fn restart(&mut self) -> Result<()> {
        self.stream = StreamBuilder::new(Role::File);
        Ok(())
    }

    fn take_stored(&mut self, spans: Vec<Span>) -> Result<()> {
        spans.into_iter().try_for_each(|span| self.stream.push(&mut self.worker.encoder, span))
    }

    fn take(
        &mut self,
        input: &mut dyn Input,
        lineage: &Arc<Lineage>,
        version: Option<Version>,
    ) -> Result<io::Result<()>> {
        let Self { reader, worker, stream } = self;
        let mut offset = input.offset();
        worker.store(
            input,
            || reader.segmenter(),
            lineage,
            |encoder, spans| {
                reader.stored(version, offset, &spans);
                offset += length_of(&spans);
                spans.into_iter().try_for_each(|span| stream.push(encoder, span))
            },
        )
    }
}
