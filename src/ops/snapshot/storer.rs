//! The sink for small files, which a worker reads.

use std::io;
use std::sync::Arc;

use super::journal::Version;
use super::reading::Reader;
use super::sink::Sink;
use crate::error::Result;
use crate::fs::folder::Cursor;
use crate::ingest::{Worker, length_of};
use crate::tree::lineage::Lineage;
use crate::tree::segment::Input;
use crate::tree::stream::{Role, Span, Stream, StreamBuilder};

/// Stores everything itself, in a worker.
pub(super) struct Storer<'w, 'l> {
    reader: &'w Reader<'w>,
    worker: &'w mut Worker<'l>,
    stream: StreamBuilder,
}

impl<'w, 'l> Storer<'w, 'l> {
    pub fn new(reader: &'w Reader<'w>, worker: &'w mut Worker<'l>) -> Self {
        Self {
            reader,
            worker,
            stream: StreamBuilder::new(Role::File),
        }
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
        spans
            .into_iter()
            .try_for_each(|span| self.stream.push(&mut self.worker.encoder, span))
    }

    fn take(
        &mut self,
        input: &mut dyn Input,
        lineage: &Arc<Lineage>,
        version: Option<Version>,
    ) -> Result<io::Result<()>> {
        let Self {
            reader,
            worker,
            stream,
        } = self;
        let mut offset = input.offset();
        worker.store(
            input,
            || reader.segmenter(),
            lineage,
            reader.unpacker,
            |encoder, spans| {
                reader.stored(version, offset, &spans);
                offset += length_of(&spans);
                spans
                    .into_iter()
                    .try_for_each(|span| stream.push(encoder, span))
            },
        )
    }
}
