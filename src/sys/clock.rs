//! Processor time, which does not run while a thread waits for a core or a disk.

use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).try_into().unwrap_or_default()
}

pub(crate) fn process_time() -> Duration {
    read(ClockId::ProcessCPUTime)
}

/// Runs `work`, and says how much of this thread's time it took. Each reading is a system call.
pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> (T, Duration) {
    let started = read(ClockId::ThreadCPUTime);
    (work(), read(ClockId::ThreadCPUTime) - started)
}
