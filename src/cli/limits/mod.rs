//! Living within the limits that the process was given on memory and open files.

pub mod exhaustion;

use std::num::NonZeroUsize;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The usual limit. Children inherit it, and those that use `select` break beyond it.
const USUAL_OPEN_FILES: u64 = 1024;

/// About how much of something the program needs in any case, and how much more for each of its `--threads`.
struct Need {
    fixed: u64,
    each_thread: u64,
}

const MEMORY: Need = Need { fixed: 192 << 20, each_thread: 96 << 20 };
const OPEN_FILES: Need = Need { fixed: 32, each_thread: 16 };

/// Makes the most of the limits. It must be called before any thread starts.
pub fn prepare() {
    let files = getrlimit(Resource::Nofile);
    if files.current.is_some_and(|current| current < USUAL_OPEN_FILES) {
        let raised = files.maximum.map_or(USUAL_OPEN_FILES, |most| most.min(USUAL_OPEN_FILES));
        // If this fails, fewer threads are used.
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..files });
    }
    if let Some(limit) = memory_limit() {
        share_arenas(limit);
        exhaustion::set_memory_aside();
    }
}

/// One thread for each core, or as many as the limits leave room for.
pub fn default_threads() -> usize {
    let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
    cores
        .min(MEMORY.threads_within(memory_limit()))
        .min(OPEN_FILES.threads_within(getrlimit(Resource::Nofile).current))
}

impl Need {
    fn threads_within(&self, limit: Option<u64>) -> usize {
        let Some(limit) = limit else { return usize::MAX };
        usize::try_from(limit.saturating_sub(self.fixed) / self.each_thread).unwrap_or(usize::MAX).max(1)
    }
}

/// The lower of `ulimit -v` and `ulimit -d`. They count memory that is only reserved, too.
fn memory_limit() -> Option<u64> {
    [Resource::As, Resource::Data].into_iter().filter_map(|resource| getrlimit(resource).current).min()
}

/// glibc reserves 64 MiB of addresses for each thread's own arena, which a few threads make more than the limit.
#[cfg(target_env = "gnu")]
fn share_arenas(limit: u64) {
    let arenas = (limit >> 30).clamp(1, 64) as libc::c_int;
    // SAFETY: it only sets a number in the allocator.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas) };
}

#[cfg(not(target_env = "gnu"))]
fn share_arenas(_limit: u64) {}
