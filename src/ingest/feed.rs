//! The way into the pipeline. It gathers steps and tasks into batches, and sends each batch both to
//! the workers and, to keep the order, to the assembler.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::step::Step;
use super::worker::Worker;
use crate::chunks::Packer;
use crate::error::{Error, Result};
use crate::observer::Observer;
use crate::sys::memory::release_freed;
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Input, Segment, Segmenter};
use crate::tree::stream::Span;
use crate::unpack::{Job, Unpacker};

/// A batch ends at this many steps, if it has not reached a block's worth of bytes before.
const BATCH_STEPS: usize = 1024;
/// The jobs that are under way hold no more text than this, or than two blocks for each worker. A
/// single one may hold many blocks' worth, so the length of the queues does not bound it.
const TEXT_UNDER_WAY: u64 = 20 << 20;
/// The allocator would keep the memory of a larger job, and seldom find it fit for the next.
const LARGE_JOB: u64 = 4 << 20;

type Task<'a> = Box<dyn FnOnce(&mut Worker) -> Result<Step> + Send + 'a>;

#[derive(Default)]
pub(super) struct Batch<'a> {
    pub steps: Vec<Step>,
    /// Each with the step that its result replaces.
    pub tasks: Vec<(usize, Task<'a>)>,
}

/// A batch's steps with its tasks done. A worker that fails sends nothing, and its error is the
/// run's.
type Done = Vec<Step>;

/// What a worker gets of a batch.
pub(super) struct Assignment<'a> {
    pub batch: Batch<'a>,
    pub done: Sender<Done>,
}

/// What the assembler gets of a batch.
pub(super) struct Awaited<'a> {
    pub done: Receiver<Done>,
    /// The tasks that it does itself, each with the step that its result replaces.
    pub tasks: Vec<(usize, Task<'a>)>,
}

pub(crate) struct Feed<'a> {
    batch: Batch<'a>,
    tasks_in_order: Vec<(usize, Task<'a>)>,
    /// How much content the batch's tasks go through.
    bytes: u64,
    batch_bytes: u64,
    free_segments: Arc<Mutex<Vec<Segment>>>,
    /// The weight of the jobs that are not yet done, and its limit.
    jobs_weight: Arc<AtomicU64>,
    most_jobs_weight: u64,
    observer: &'a dyn Observer,
    workers: Sender<Assignment<'a>>,
    assembler: Sender<Awaited<'a>>,
}

impl<'a> Feed<'a> {
    pub(super) fn new(
        packer: &'a Packer,
        workers: Sender<Assignment<'a>>,
        assembler: Sender<Awaited<'a>>,
    ) -> Self {
        let batch_bytes = packer.block_size() as u64;
        let worker_count = packer.store().repo.workers() as u64;
        Self {
            batch: Batch::default(),
            tasks_in_order: Vec::new(),
            bytes: 0,
            batch_bytes,
            free_segments: Arc::default(),
            jobs_weight: Arc::default(),
            most_jobs_weight: TEXT_UNDER_WAY.max(2 * batch_bytes * worker_count),
            observer: &*packer.store().repo.observer,
            workers,
            assembler,
        }
    }

    pub fn step(&mut self, step: Step) -> Result<()> {
        self.batch.steps.push(step);
        // Each batch becomes a block, which keeps neighbouring files together.
        if self.batch.steps.len() >= BATCH_STEPS || self.bytes >= self.batch_bytes / 8 * 7 {
            self.flush()?;
        }
        Ok(())
    }

    /// Adds a step that a worker has to make, by going through about `bytes` of content.
    pub fn task(
        &mut self,
        bytes: u64,
        task: impl FnOnce(&mut Worker) -> Result<Step> + Send + 'a,
    ) -> Result<()> {
        self.batch
            .tasks
            .push((self.batch.steps.len(), Box::new(task)));
        self.bytes = self.bytes.saturating_add(bytes);
        self.step(Step::Nothing)
    }

    /// Adds a step that is made only when all earlier ones are complete. Everything waits for it
    /// meanwhile.
    pub fn in_order(
        &mut self,
        task: impl FnOnce(&mut Worker) -> Result<Step> + Send + 'a,
    ) -> Result<()> {
        self.tasks_in_order
            .push((self.batch.steps.len(), Box::new(task)));
        self.step(Step::Nothing)
    }

    /// Cuts all of `input` here and has the workers store its segments, so that one large file
    /// keeps them all busy. `stored` hears of each segment's offset and spans. The inner error is
    /// the input's.
    pub fn segments(
        &mut self,
        input: &mut dyn Input,
        segmenter: &mut Segmenter,
        lineage: &Arc<Lineage>,
        unpacker: &'a Unpacker<'a>,
        stored: impl Fn(u64, &[Span]) + Copy + Send + 'a,
    ) -> Result<io::Result<()>> {
        segmenter.reset(input.offset());
        let mut is_first = true;
        loop {
            let mut segment = self.free_segments.lock().pop().unwrap_or_default();
            let filled = segmenter.fill(input, &mut segment);
            if !matches!(filled, Ok(true)) {
                self.free_segments.lock().push(segment);
                return Ok(filled.map(drop));
            }
            if std::mem::take(&mut is_first)
                && let Some(container) = unpacker.open(&segment, lineage)
            {
                let emit = &mut |job| self.job(job, stored);
                let read = container.read(input, segmenter, &mut segment, emit);
                self.free_segments.lock().push(segment);
                return read;
            }
            let lineage = lineage.clone();
            let free_segments = self.free_segments.clone();
            // Even a short segment holds a full-size buffer, so only a few may share a batch.
            let weight = (segment.bytes as u64).max(self.batch_bytes / 4);
            self.task(weight, move |worker| {
                let spans = lineage.store_segment(&mut worker.encoder, &segment)?;
                stored(segment.offset, &spans);
                free_segments.lock().push(segment);
                Ok(Step::Spans(spans))
            })?;
        }
    }

    /// Has a worker store one chunk of a compressed file.
    fn job(&mut self, job: Job<'a>, stored: impl Fn(u64, &[Span]) + Send + 'a) -> Result<()> {
        let weight = job.weight();
        let room = self.most_jobs_weight.saturating_sub(weight);
        // Even empty batches fill the assembler's queue, so this waits for the oldest job. Unlike
        // waiting on the counter, it also ends if a worker fails.
        while self.jobs_weight.load(Ordering::Relaxed) > room {
            self.flush()?;
        }
        let jobs_weight = self.jobs_weight.clone();
        jobs_weight.fetch_add(weight, Ordering::Relaxed);
        self.task(weight, move |worker| {
            let offset = job.offset;
            let spans = vec![job.run(&mut worker.encoder, &mut worker.tools)?];
            if weight > LARGE_JOB {
                release_freed();
            }
            jobs_weight.fetch_sub(weight, Ordering::Relaxed);
            stored(offset, &spans);
            Ok(Step::Spans(spans))
        })
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        self.observer.check_cancelled()?;
        let (done, awaited) = bounded(1);
        self.bytes = 0;
        let awaited = Awaited {
            done: awaited,
            tasks: std::mem::take(&mut self.tasks_in_order),
        };
        // The other side ends early only with an error of its own, which takes this one's place.
        self.assembler
            .send(awaited)
            .map_err(|_| Error::interrupted())?;
        let batch = std::mem::take(&mut self.batch);
        self.workers
            .send(Assignment { batch, done })
            .map_err(|_| Error::interrupted())
    }
}
