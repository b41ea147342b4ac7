//! The sink for large files and streams, which the feeding thread reads and cuts.

use std::io;
use std::sync::Arc;

use super::journal::Version;
use super::reading::Reader;
use super::sink::Sink;
use crate::error::Result;
use crate::fs::folder::Cursor;
use crate::ingest::{Feed, Step, length_of};
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Input, Segmenter};
use crate::tree::stream::Span;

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
        self.feed
            .task(length_of(&spans) / 16, |_| Ok(Step::Spans(spans)))
    }

    fn take(
        &mut self,
        input: &mut dyn Input,
        lineage: &Arc<Lineage>,
        version: Option<Version>,
    ) -> Result<io::Result<()>> {
        let reader = self.reader;
        self.feed.segments(
            input,
            self.segmenter,
            lineage,
            reader.unpacker,
            move |offset, spans| reader.stored(version, offset, spans),
        )
    }
}
