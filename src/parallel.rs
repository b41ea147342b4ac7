//! Starts threads, and spreads independent jobs over them.
//!
//! The system may refuse a thread, at which the standard library's `spawn` panics. These functions
//! go on with fewer, or give an error.

use std::io;
use std::thread::{Builder, JoinHandle, Scope, ScopedJoinHandle};

use crossbeam_channel::Receiver;
use parking_lot::Mutex;
use rayon::{ThreadBuilder, ThreadPoolBuilder};

use crate::error::{Error, Result};
use crate::remedy::Remedy;

/// Starts a thread that the caller cannot do without.
pub(crate) fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    Builder::new().spawn(work).map_err(refused)
}

/// Starts a scoped thread that the caller cannot do without. Start such threads before any workers.
pub(crate) fn spawn_scoped<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    work: impl FnOnce() -> T + Send + 'scope,
) -> Result<ScopedJoinHandle<'scope, T>> {
    Builder::new().spawn_scoped(scope, work).map_err(refused)
}

/// Runs a clone of `work` on each of up to `wanted` scoped threads. It fails only if not even one
/// can start.
pub(crate) fn spawn_workers<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    wanted: usize,
    work: impl FnOnce() -> T + Clone + Send + 'scope,
) -> Result<Vec<ScopedJoinHandle<'scope, T>>> {
    let mut copies = std::iter::repeat_n(work, wanted);
    let Some(first) = copies.next() else {
        return Ok(Vec::new());
    };
    let mut workers = vec![spawn_scoped(scope, first)?];
    leaving_room(|| workers.extend(copies.map_while(|work| spawn_scoped(scope, work).ok())));
    Ok(workers)
}

/// Calls `start`, which starts threads that are only a help. Under a limit, they must not take the
/// last places from threads and child processes that are needed later, so those places are kept
/// occupied meanwhile.
pub(crate) fn leaving_room<T>(start: impl FnOnce() -> T) -> T {
    const PLACES: usize = 8;
    const STACK_SIZE: usize = 64 << 10;
    let (release, released) = crossbeam_channel::bounded::<()>(0);
    let occupy = |released: Receiver<()>| {
        Builder::new()
            .stack_size(STACK_SIZE)
            .spawn(move || released.recv())
            .ok()
    };
    let occupants: Vec<_> = std::iter::repeat_n(released, PLACES)
        .map_while(occupy)
        .collect();
    let started = start();
    drop(release);
    for occupant in occupants {
        let _ = occupant.join();
    }
    started
}

/// Does `work`, which uses rayon, on up to `threads` threads that end with it. Rayon's own pool
/// would start one for each core, keep them for good, and panic if it could not.
pub(crate) fn in_rayon_pool<T: Send>(
    threads: usize,
    mut work: impl FnMut() -> T + Send,
) -> Result<T> {
    if rayon::current_thread_index().is_some() {
        return Ok(work());
    }
    let pool = ThreadPoolBuilder::new().num_threads(threads);
    if let Ok(done) = pool.build_scoped(ThreadBuilder::run, |pool| pool.install(&mut work)) {
        return Ok(done);
    }
    let alone = ThreadPoolBuilder::new()
        .num_threads(1)
        .use_current_thread()
        .build();
    let alone = alone.map_err(|cause| refused(io::Error::other(cause)))?;
    let done = alone.install(work);
    // This thread belongs to the pool from now on, so the pool must last.
    std::mem::forget(alone);
    Ok(done)
}

fn refused(cause: io::Error) -> Error {
    Error::io("cannot start a thread", cause).with_remedy(Remedy::AllowMoreThreads)
}

/// Calls `work` on each job, on up to `threads` threads. The first error stops the rest.
pub(crate) fn for_each<T: Send>(
    threads: usize,
    jobs: impl IntoIterator<Item = T, IntoIter: Send>,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    share(threads, jobs, |mine| {
        for job in mine {
            work(job)?;
        }
        Ok(())
    })
}

/// Like [`for_each`], for threads that keep state: each is handed an iterator over its share.
pub(crate) fn share<T: Send>(
    threads: usize,
    jobs: impl IntoIterator<Item = T, IntoIter: Send>,
    work: impl Fn(&mut dyn Iterator<Item = T>) -> Result<()> + Sync,
) -> Result<()> {
    let jobs = jobs.into_iter();
    let threads = threads.min(jobs.size_hint().1.unwrap_or(usize::MAX));
    let state = Mutex::new(Ok(jobs));
    let run = || {
        let mut mine = std::iter::from_fn(|| state.lock().as_mut().ok()?.next());
        if let Err(error) = work(&mut mine) {
            let mut state = state.lock();
            if state.is_ok() {
                *state = Err(error);
            }
        }
    };
    std::thread::scope(|scope| {
        for _ in 1..threads {
            // This thread works too, so it can do without the others.
            if spawn_scoped(scope, run).is_err() {
                break;
            }
        }
        run();
    });
    state.into_inner().map(drop)
}
