//! The threads that build a tree. One feeds in steps and tasks in tree order, workers do the tasks
//! in any order, and one assembles the results in the first order again. Both queues are bounded.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::ScopedJoinHandle;

use crossbeam_channel::{Receiver, bounded};

use super::assembler::{Added, Assembler};
use super::built::Built;
use super::feed::{Assignment, Awaited, Batch, Feed};
use super::worker::Worker;
use crate::chunks::Packer;
use crate::error::{Error, Result};
use crate::parallel::{spawn_scoped, spawn_workers};
use crate::tree::stream::Stream;

/// How many batches, for each worker, may wait for a slow one before them.
const BATCHES_AHEAD: usize = 4;

/// Raised by a thread that fails, so that the others stop working and finish nothing.
#[derive(Default)]
struct Alarm(AtomicBool);

impl Alarm {
    fn raise(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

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
    /// Builds the tree that `produce` feeds in. The caller then finishes the packer.
    pub fn run(self, produce: impl FnOnce(&mut Feed<'a>) -> Result<()>) -> Result<Built> {
        let packer = self.packer;
        let count = affordable(self.workers);
        let alarm = &Alarm::default();
        std::thread::scope(|scope| {
            let (to_workers, assignments) = bounded(1);
            let (to_assembler, awaited) = bounded(BATCHES_AHEAD * count);
            let assembly = spawn_scoped(scope, move || self.assemble(awaited, alarm))?;
            let workers =
                match spawn_workers(scope, count, move || work(packer, assignments, alarm)) {
                    Ok(workers) => workers,
                    Err(error) => {
                        alarm.raise();
                        return Err(error);
                    }
                };

            let mut feed = Feed::new(packer, to_workers, to_assembler);
            let produced = produce(&mut feed).and_then(|()| feed.flush());
            if produced.is_err() {
                alarm.raise();
            }
            // This closes both queues, at which the other threads end.
            drop(feed);

            // A worker's failure interrupts the assembler, and that interrupts the feed. So the
            // true cause is the first error in this order.
            let built = join(assembly);
            for worker in workers {
                join(worker)?;
            }
            let built = built?;
            produced?;
            Ok(built)
        })
    }

    fn assemble(self, batches: Receiver<Awaited>, alarm: &Alarm) -> Result<Built> {
        let worker = Worker::new(self.packer)?;
        let mut assembler = Assembler::new(worker, self.root, self.previous, self.added);
        for batch in batches {
            if let Err(error) = assemble_batch(&mut assembler, batch, alarm) {
                alarm.raise();
                return Err(error);
            }
        }
        if alarm.is_raised() {
            // The tree is not all there, and the run ends with the other thread's error.
            return Ok(Built::default());
        }
        assembler.finish()
    }
}

fn assemble_batch(assembler: &mut Assembler, batch: Awaited, alarm: &Alarm) -> Result<()> {
    let steps = batch.done.recv().map_err(|_| Error::interrupted())?;
    let mut tasks = batch.tasks.into_iter().peekable();
    for (index, step) in steps.into_iter().enumerate() {
        let step = match tasks.next_if(|(place, _)| *place == index) {
            Some((_, task)) if !alarm.is_raised() => task(&mut assembler.worker)?,
            _ => step,
        };
        assembler.take(step)?;
    }
    Ok(())
}

fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// As many workers as the limit on open files leaves room for. Beyond that, sound files would fail
/// to open.
fn affordable(workers: usize) -> usize {
    /// For the scan, the index, the packs being written and whatever else the process has open.
    const SET_ASIDE: u64 = 48;
    /// The folders of its cursor, a file, and a pack that holds a base.
    const EACH: u64 = 8;
    let limit = crate::sys::limits::open_files().unwrap_or(u64::MAX);
    (limit.saturating_sub(SET_ASIDE) / EACH)
        .min(workers as u64)
        .max(1) as usize
}

fn work(packer: &Packer, assignments: Receiver<Assignment>, alarm: &Alarm) -> Result<()> {
    let mut worker = Worker::new(packer)?;
    for Assignment { batch, done } in assignments {
        let Batch { mut steps, tasks } = batch;
        for (index, task) in tasks {
            if alarm.is_raised() {
                break;
            }
            packer.store().repo.observer.check_cancelled()?;
            steps[index] = task(&mut worker)?;
        }
        worker.encoder.pause()?;
        // An assembler that no longer listens has an error of its own.
        let _ = done.send(steps);
    }
    if alarm.is_raised() {
        return Ok(());
    }
    worker.encoder.finish()
}
