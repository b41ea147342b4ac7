//! What one thread has to do tasks with.

use std::io;

use super::step::length_of;
use crate::chunks::{ChunkEncoder, Packer};
use crate::error::Result;
use crate::fs::folder::Cursor;
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Input, Segment, Segmenter};
use crate::tree::stream::{Role, Span, Stream, StreamBuilder};
use crate::unpack::{Job, Tools, Unpacker};

/// What a task can use.
pub(crate) struct Worker<'a> {
    pub encoder: ChunkEncoder<'a>,
    pub cursor: Cursor,
    pub(super) tools: Tools,
    reader: Option<(Segmenter, Segment)>,
}

impl<'a> Worker<'a> {
    pub(super) fn new(packer: &'a Packer) -> Result<Self> {
        Ok(Self {
            encoder: ChunkEncoder::new(packer)?,
            cursor: Cursor::default(),
            tools: Tools::default(),
            reader: None,
        })
    }

    /// Cuts and stores all of `input` on this thread. `stored` hears of each segment's spans, and
    /// `segmenter` is called for the worker's first file only. The inner error is the input's.
    pub fn store<'u>(
        &mut self,
        input: &mut dyn Input,
        segmenter: impl FnOnce() -> Segmenter,
        lineage: &Lineage,
        unpacker: &'u Unpacker<'u>,
        mut stored: impl FnMut(&mut ChunkEncoder, Vec<Span>) -> Result<()>,
    ) -> Result<io::Result<()>> {
        let (segmenter, segment) = self
            .reader
            .get_or_insert_with(|| (segmenter(), Segment::default()));
        segmenter.reset(input.offset());
        let mut is_first = true;
        loop {
            match segmenter.fill(input, segment) {
                Ok(true) => self.encoder.store().repo.observer.check_cancelled()?,
                Ok(false) => return Ok(Ok(())),
                Err(cause) => return Ok(Err(cause)),
            }
            if std::mem::take(&mut is_first)
                && let Some(container) = unpacker.open(segment, lineage)
            {
                return container.read(input, segmenter, segment, &mut |job: Job| {
                    let span = job.run(&mut self.encoder, &mut self.tools)?;
                    stored(&mut self.encoder, vec![span])
                });
            }
            let spans = lineage.store_segment(&mut self.encoder, segment)?;
            stored(&mut self.encoder, spans)?;
        }
    }

    /// Like [`store`](Self::store), but gives the stream, and counts its bytes as progress.
    pub fn store_stream<'u>(
        &mut self,
        input: &mut dyn Input,
        segmenter: impl FnOnce() -> Segmenter,
        lineage: &Lineage,
        unpacker: &'u Unpacker<'u>,
    ) -> Result<io::Result<Stream>> {
        let mut stream = StreamBuilder::new(Role::File);
        let read = self.store(input, segmenter, lineage, unpacker, |encoder, spans| {
            encoder.store().repo.observer.advance(0, length_of(&spans));
            for span in spans {
                stream.push(encoder, span)?;
            }
            Ok(())
        })?;
        match read {
            Ok(()) => stream.finish(&mut self.encoder).map(Ok),
            Err(cause) => Ok(Err(cause)),
        }
    }
}
