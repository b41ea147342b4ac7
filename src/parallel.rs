//! Spreads independent jobs over threads.

use parking_lot::Mutex;

use crate::error::Result;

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
            scope.spawn(run);
        }
        run();
    });
    state.into_inner().map(drop)
}
