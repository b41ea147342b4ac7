//! No failure, crash or interleaving loses data. `docs/internals/safety.md` says what is tried
//! here.

mod cancel;
mod commands;
mod crashes;
pub mod disk;
mod full_disk;
pub mod history;
mod lagging;
mod races;
mod scheduler;
mod schedules;

/// Runs `work` on each job, on all cores.
pub fn on_all_cores<T: Send>(jobs: impl Iterator<Item = T> + Send, work: impl Fn(T) + Sync) {
    let jobs = std::sync::Mutex::new(jobs);
    let next = || jobs.lock().unwrap().next();
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| std::iter::from_fn(next).for_each(&work));
        }
    });
}
