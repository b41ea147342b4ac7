//! Living within the limits that the process was given on memory and open files.
//!
//! It may use the library, `exit` and `terminal`.

pub mod exhaustion;

use std::num::NonZeroUsize;

use backup::sys::{limits, memory};

/// The usual limit. Children inherit it, and those that use `select` break beyond it.
const USUAL_OPEN_FILES: u64 = 1024;

/// About how much of something the program needs in any case, and how much more for each of its
/// `--threads`.
struct Need {
    fixed: u64,
    each_thread: u64,
}

const MEMORY: Need = Need {
    fixed: 192 << 20,
    each_thread: 96 << 20,
};
const OPEN_FILES: Need = Need {
    fixed: 32,
    each_thread: 16,
};

/// Makes the most of the limits. It must be called before any thread starts.
pub fn prepare() {
    // If this fails, fewer threads are used.
    let _ = limits::raise_open_files(USUAL_OPEN_FILES);
    if let Some(limit) = limits::memory() {
        memory::share_arenas(limit);
        exhaustion::set_memory_aside();
    }
}

/// One thread for each core, or as many as the limits leave room for.
pub fn default_threads() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    cores
        .min(MEMORY.threads_within(limits::memory()))
        .min(OPEN_FILES.threads_within(limits::open_files()))
}

impl Need {
    fn threads_within(&self, limit: Option<u64>) -> usize {
        let Some(limit) = limit else {
            return usize::MAX;
        };
        usize::try_from(limit.saturating_sub(self.fixed) / self.each_thread)
            .unwrap_or(usize::MAX)
            .max(1)
    }
}
