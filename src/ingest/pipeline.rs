//! Builds a tree on all cores. One thread feeds in steps and tasks in tree order, workers do the tasks in any
//! order, and one thread assembles the results in the first order again. Both queues are bounded.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;

use super::assembler::Assembler;
pub(crate) use super::assembler::MAX_UNREAD_BYTES;
use crate::chunks::{ChunkEncoder, Packer};
use crate::error::{Error, Result};
use crate::fs::folder::Cursor;
use crate::observer::{Event, Observer};
use crate::parallel::{spawn_scoped, spawn_workers};
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Input, Segment, Segmenter};
use crate::tree::stream::{Role, Span, Stream, StreamBuilder};
use crate::tree::{Contents, Entry, Missing};

/// A batch ends at this many steps, if it has not reached a block's worth of bytes before.
const BATCH_STEPS: usize = 1024;
/// A snapshot names this many of the paths that it lacks.
pub(crate) const MAX_MISSING: usize = 100;

/// How an entry compares with the parent snapshot's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    New,
    Changed,
    Unchanged,
}

pub(crate) enum Step {
    /// A folder begins. `previous` is an earlier listing of it, for deltas.
    Enter {
        name: Vec<u8>,
        previous: Option<Stream>,
    },
    /// The folder ends, with its entry.
    Leave(Entry),
    /// A complete entry. With a flaw it is kept, and still counts as missing.
    Add {
        entry: Entry,
        change: Change,
        flaw: Option<Error>,
    },
    /// More of a file whose entry follows.
    Spans(Vec<Span>),
    /// The spans so far do not count.
    Restart,
    /// The entry of the file whose spans came before.
    EndOfFile {
        entry: Entry,
        change: Change,
        flaw: Option<Error>,
    },
    /// The spans so far are the content of a file that the caller lists later.
    Unlisted(Box<dyn FnOnce(Stream) -> Result<()> + Send>),
    /// An entry that could not be read; with an empty name, the current folder.
    Missing {
        name: Vec<u8>,
        error: Error,
    },
    /// The current folder may have held more than is listed, for a reason that is reported elsewhere.
    Doubt,
    Nothing,
}

/// How much of a file some spans cover, holes included.
pub(crate) fn length_of(spans: &[Span]) -> u64 {
    spans.iter().map(|span| span.length).sum()
}

/// What a task can use.
pub(crate) struct Worker<'a> {
    pub encoder: ChunkEncoder<'a>,
    pub cursor: Cursor,
    reader: Option<(Segmenter, Segment)>,
}

impl<'a> Worker<'a> {
    fn new(packer: &'a Packer) -> Result<Self> {
        Ok(Self { encoder: ChunkEncoder::new(packer)?, cursor: Cursor::default(), reader: None })
    }

    /// Cuts and stores all of `input` on this thread. `stored` hears of each segment's spans, and `segmenter` is
    /// called for the worker's first file only. The inner error is the input's.
    pub fn store(
        &mut self,
        input: &mut dyn Input,
        segmenter: impl FnOnce() -> Segmenter,
        lineage: &Lineage,
        mut stored: impl FnMut(&mut ChunkEncoder, Vec<Span>) -> Result<()>,
    ) -> Result<io::Result<()>> {
        let (segmenter, segment) = self.reader.get_or_insert_with(|| (segmenter(), Segment::default()));
        segmenter.reset(input.offset());
        loop {
            match segmenter.fill(input, segment) {
                Ok(true) => self.encoder.store().repo.observer.check_cancelled()?,
                ended => return Ok(ended.map(drop)),
            }
            let spans = lineage.store_segment(&mut self.encoder, segment)?;
            stored(&mut self.encoder, spans)?;
        }
    }

    /// Like [`store`](Self::store), but gives the stream, and counts its bytes as progress.
    pub fn store_stream(
        &mut self,
        input: &mut dyn Input,
        segmenter: impl FnOnce() -> Segmenter,
        lineage: &Lineage,
    ) -> Result<io::Result<Stream>> {
        let mut stream = StreamBuilder::new(Role::File);
        let read = self.store(input, segmenter, lineage, |encoder, spans| {
            encoder.store().repo.observer.advance(0, length_of(&spans));
            spans.into_iter().try_for_each(|span| stream.push(encoder, span))
        })?;
        match read {
            Ok(()) => stream.finish(&mut self.encoder).map(Ok),
            Err(cause) => Ok(Err(cause)),
        }
    }
}

type Task<'a> = Box<dyn FnOnce(&mut Worker) -> Result<Step> + Send + 'a>;

#[derive(Default)]
struct Batch<'a> {
    steps: Vec<Step>,
    /// Each with the step that its result replaces.
    tasks: Vec<(usize, Task<'a>)>,
}

/// A batch's steps with its tasks done. A worker that fails sends nothing, and its error is the run's.
type Done = Vec<Step>;

/// What the assembler gets of a batch.
struct Awaited<'a> {
    done: Receiver<Done>,
    /// The tasks that it does itself, each with the step that its result replaces.
    tasks: Vec<(usize, Task<'a>)>,
}

pub(crate) struct Feed<'a> {
    batch: Batch<'a>,
    tasks_in_order: Vec<(usize, Task<'a>)>,
    bytes: u64,
    batch_bytes: u64,
    free_segments: Arc<Mutex<Vec<Segment>>>,
    observer: &'a dyn Observer,
    workers: Sender<(Batch<'a>, Sender<Done>)>,
    assembler: Sender<Awaited<'a>>,
}

impl<'a> Feed<'a> {
    pub fn step(&mut self, step: Step) -> Result<()> {
        self.batch.steps.push(step);
        // Each batch becomes a block, which keeps neighbouring files together.
        if self.batch.steps.len() >= BATCH_STEPS || self.bytes >= self.batch_bytes / 8 * 7 {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Adds a step that a worker has to make, by going through about `bytes` of content.
    pub fn task(
        &mut self,
        bytes: u64,
        task: impl FnOnce(&mut Worker) -> Result<Step> + Send + 'a,
    ) -> Result<()> {
        self.batch.tasks.push((self.batch.steps.len(), Box::new(task)));
        self.bytes = self.bytes.saturating_add(bytes);
        self.step(Step::Nothing)
    }

    /// Adds a step that is made only when all earlier ones are complete. Everything waits for it meanwhile.
    pub fn in_order(&mut self, task: impl FnOnce(&mut Worker) -> Result<Step> + Send + 'a) -> Result<()> {
        self.tasks_in_order.push((self.batch.steps.len(), Box::new(task)));
        self.step(Step::Nothing)
    }

    /// Cuts all of `input` here and has the workers store its segments, so that one large file keeps them all
    /// busy. `stored` hears of each segment's offset and spans. The inner error is the input's.
    pub fn segments(
        &mut self,
        input: &mut dyn Input,
        segmenter: &mut Segmenter,
        lineage: &Arc<Lineage>,
        stored: impl Fn(u64, &[Span]) + Copy + Send + 'a,
    ) -> Result<io::Result<()>> {
        segmenter.reset(input.offset());
        loop {
            let mut segment = self.free_segments.lock().pop().unwrap_or_default();
            let filled = segmenter.fill(input, &mut segment);
            if !matches!(filled, Ok(true)) {
                self.free_segments.lock().push(segment);
                return Ok(filled.map(drop));
            }
            let (lineage, spare) = (lineage.clone(), self.free_segments.clone());
            // Even a short segment holds a whole buffer, so only a few may share a batch.
            self.task((segment.bytes as u64).max(self.batch_bytes / 4), move |worker| {
                let spans = lineage.store_segment(&mut worker.encoder, &segment)?;
                stored(segment.offset, &spans);
                spare.lock().push(segment);
                Ok(Step::Spans(spans))
            })?;
        }
    }

    fn flush(&mut self) -> Result<()> {
        self.observer.check_cancelled()?;
        let (done, awaited) = bounded(1);
        self.bytes = 0;
        let awaited = Awaited { done: awaited, tasks: std::mem::take(&mut self.tasks_in_order) };
        // The other side ends early only with an error of its own, which takes this one's place.
        self.assembler.send(awaited).map_err(|_| Error::interrupted())?;
        self.workers.send((std::mem::take(&mut self.batch), done)).map_err(|_| Error::interrupted())
    }
}

/// A tree that has been built.
#[derive(Default)]
pub(crate) struct Built {
    pub listing: Stream,
    pub contents: Contents,
    pub missing: Vec<Missing>,
    pub missing_count: u64,
    /// How many entries other than folders there are of each kind of [`Change`].
    pub changes: [u64; 3],
}

impl Built {
    pub fn note_missing(&mut self, observer: &dyn Observer, path: &[u8], error: &Error) {
        observer.event(Event::Skipped { path, error });
        self.missing_count += 1;
        if self.missing.len() < MAX_MISSING {
            self.missing.push(Missing { path: OsStr::from_bytes(path).into(), reason: error.to_string() });
        }
    }
}

/// Hears of each entry other than a folder, with its path, once it is complete.
pub(super) type Added<'a> = &'a (dyn Fn(&[u8], &Entry, Change) + Sync);

/// What to build a tree with.
pub(crate) struct Pipeline<'a> {
    pub packer: &'a Packer,
    pub workers: usize,
    /// The path of the top folder, for messages.
    pub root: &'a [u8],
    /// An earlier listing of the top folder.
    pub previous: Option<Stream>,
    pub added: Added<'a>,
}

impl<'a> Pipeline<'a> {
    /// Builds the tree that `produce` feeds in. The caller then finishes the writer.
    pub fn run(self, produce: impl FnOnce(&mut Feed<'a>) -> Result<()>) -> Result<Built> {
        let (packer, observer) = (self.packer, &*self.packer.store().repo.observer);
        let failed = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let (failed, count) = (&failed, affordable(self.workers));
            let (workers, batches) = bounded(1);
            let (assembler, results) = bounded(4 * count);
            let assembly = spawn_scoped(scope, move || self.assemble(results, failed))?;
            let threads = spawn_workers(scope, count, move || work(packer, batches, failed));
            let threads = threads.inspect_err(|_| failed.store(true, Ordering::Relaxed))?;
            let batch_bytes = packer.block_size() as u64;
            let mut feed = Feed {
                batch: Batch::default(),
                tasks_in_order: Vec::new(),
                bytes: 0,
                batch_bytes,
                free_segments: Arc::default(),
                observer,
                workers,
                assembler,
            };
            let produced = produce(&mut feed).and_then(|()| feed.flush());
            failed.fetch_or(produced.is_err(), Ordering::Relaxed);
            drop(feed);
            let built = assembly.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            for thread in threads {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            built.and_then(|built| produced.map(|()| built))
        })
    }

    fn assemble(self, results: Receiver<Awaited>, failed: &AtomicBool) -> Result<Built> {
        let mut assembler = Assembler::new(Worker::new(self.packer)?, self.root, self.previous, self.added);
        let assemble = |Awaited { done, tasks }| {
            let mut tasks = tasks.into_iter().peekable();
            for (index, step) in done.recv().map_err(|_| Error::interrupted())?.into_iter().enumerate() {
                let step = match tasks.next_if(|(place, _)| *place == index) {
                    Some((_, task)) if !failed.load(Ordering::Relaxed) => task(&mut assembler.worker)?,
                    _ => step,
                };
                assembler.take(step)?;
            }
            Ok(())
        };
        results.into_iter().try_for_each(assemble).inspect_err(|_| failed.store(true, Ordering::Relaxed))?;
        if failed.load(Ordering::Relaxed) { Ok(Built::default()) } else { assembler.finish() }
    }
}

/// As many workers as the limit on open files leaves room for. Beyond that, sound files would fail to open.
fn affordable(workers: usize) -> usize {
    /// For the scan, the index, the packs being written and whatever else the process has open.
    const SET_ASIDE: u64 = 48;
    /// The folders of its cursor, a file, and a pack that holds a base.
    const EACH: u64 = 8;
    let limit = crate::sys::limits::open_files().unwrap_or(u64::MAX);
    (limit.saturating_sub(SET_ASIDE) / EACH).min(workers as u64).max(1) as usize
}

fn work(packer: &Packer, batches: Receiver<(Batch, Sender<Done>)>, failed: &AtomicBool) -> Result<()> {
    let mut worker = Worker::new(packer)?;
    for (Batch { mut steps, tasks }, done) in batches {
        for (index, task) in tasks.into_iter().take_while(|_| !failed.load(Ordering::Relaxed)) {
            packer.store().repo.observer.check_cancelled()?;
            steps[index] = task(&mut worker)?;
        }
        worker.encoder.pause()?;
        let _ = done.send(steps);
    }
    if failed.load(Ordering::Relaxed) { Ok(()) } else { worker.encoder.finish() }
}
