//! Ending with a clear error when the system refuses memory or a thread, where Rust would abort or
//! panic.
//!
//! Ending at any point leaves a sound repository. Nothing here may take memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use backup::sys::memory::Reserve;
use backup::sys::{process, terminal};
use backup::{Error, ErrorKind};

use crate::exit::Exit;
use crate::terminal::signals::{self, Respite};

/// What has run out, and what to do about it. Neither text needs escaping in JSON.
#[derive(Clone, Copy)]
struct Shortage {
    message: &'static str,
    hint: &'static str,
}

const MEMORY: Shortage = Shortage {
    message: "there is not enough memory",
    hint: "raise the limit on memory (`ulimit -v`, `ulimit -d`), or use fewer --threads",
};
const THREADS: Shortage = Shortage {
    message: "cannot start a thread",
    hint: "raise the limit on processes (`ulimit -u`, TasksMax) or on memory (`ulimit -v`), or use fewer --threads",
};

/// Enough to start hooks and to record the run.
const RESERVE_SIZE: usize = 4 << 20;

static RESERVE: Reserve<RESERVE_SIZE> = Reserve::empty();
static SHORTAGE: OnceLock<Shortage> = OnceLock::new();
static WANTS_JSON: AtomicBool = AtomicBool::new(false);

/// The system's allocator, except that a refusal ends the program with an error.
pub struct Allocator;

// SAFETY: each call goes unchanged to the system's allocator, and none unwinds.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller keeps the same contract.
        granted(unsafe { System.realloc(memory, layout, size) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller keeps the same contract.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[inline]
fn granted(memory: *mut u8) -> *mut u8 {
    if memory.is_null() {
        give_up(MEMORY)
    } else {
        memory
    }
}

/// Some libraries answer a refused thread, or a failed allocation of their C code, with a panic.
/// Any other panic is shown as usual.
pub fn catch_panics(wants_json: bool) {
    WANTS_JSON.store(wants_json, Ordering::Relaxed);
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        let says = |words: &str| {
            panic
                .payload_as_str()
                .is_some_and(|message| message.contains(words))
        };
        if says("alternative stack") || says("zstd returned null") {
            give_up(MEMORY);
        }
        if says("spawn") && says("thread") {
            give_up(THREADS);
        }
        usual(panic);
    }));
}

/// Keeps some memory back for the time when the rest has run out.
pub fn set_memory_aside() {
    if RESERVE.fill().is_err() {
        give_up(MEMORY);
    }
}

/// The error for a thread that the system refused.
pub fn no_thread(cause: std::io::Error) -> Error {
    Error::io(THREADS.message, cause).with_hint(THREADS.hint)
}

/// Why some thread has stopped for good, if one has.
pub fn shortage() -> Option<Error> {
    SHORTAGE
        .get()
        .map(|shortage| Error::new(ErrorKind::Other, shortage.message).with_hint(shortage.hint))
}

/// Ends the program. If the main thread has hooks to run, this thread stands still until it has
/// done so.
#[cold]
fn give_up(shortage: Shortage) -> ! {
    let is_first = SHORTAGE.set(shortage).is_ok();
    if Respite::is_in_force() && !process::is_main_thread() {
        RESERVE.release();
        signals::wait_for_own_end();
    } else if !is_first {
        // Let the first finish its message.
        std::thread::sleep(signals::GRACE);
    }
    report(shortage);
    signal_hook::low_level::exit(Exit::Failed as i32)
}

/// Goes past the program's output, whose locks this very thread may hold.
fn report(Shortage { message, hint }: Shortage) {
    let parts = match WANTS_JSON.load(Ordering::Relaxed) {
        true => [
            r#"{"type":"error","code":1,"message":""#,
            message,
            r#"","hint":""#,
            hint,
            "\"}\n",
        ],
        false => ["error: ", message, "\nhint: ", hint, "\n"],
    };
    terminal::write_last_words(&parts.map(|part| std::io::IoSlice::new(part.as_bytes())));
}
