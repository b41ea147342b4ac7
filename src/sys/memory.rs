//! The allocator, and memory that is kept back from it.

use std::ffi::c_void;
use std::io;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous, munmap};

/// Hands freed memory back to the system. glibc keeps what a thread freed in that thread's arena.
pub(crate) fn release_freed() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, touches only free memory, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has each large block go back to the system as soon as it is freed. That costs page faults, but
/// a process that starts many threads one after another otherwise keeps the peaks of them all.
pub fn unmap_large_blocks() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it only sets a number in the allocator.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 << 10);
    }
}

/// Fits the allocator to a limit in bytes. glibc reserves 64 MiB of addresses for each thread's own
/// arena, which a few threads make more than the limit.
#[cfg(target_env = "gnu")]
pub fn share_arenas(limit: u64) {
    let arenas = (limit >> 30).clamp(1, 64) as libc::c_int;
    // SAFETY: it only sets a number in the allocator.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas) };
}

/// Other allocators need no fitting.
#[cfg(not(target_env = "gnu"))]
pub fn share_arenas(_limit: u64) {}

/// `SIZE` bytes that count against the limits on memory until they are released. It never
/// allocates.
pub struct Reserve<const SIZE: usize>(AtomicPtr<c_void>);

impl<const SIZE: usize> Reserve<SIZE> {
    /// One that holds nothing yet.
    pub const fn empty() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }

    /// Takes the memory from the system.
    pub fn fill(&self) -> io::Result<()> {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let mapping = unsafe { mmap_anonymous(null_mut(), SIZE, access, MapFlags::PRIVATE) }?;
        self.0.store(mapping, Ordering::SeqCst);
        Ok(())
    }

    /// Gives it back, if it is held.
    pub fn release(&self) {
        let mapping = self.0.swap(null_mut(), Ordering::SeqCst);
        if !mapping.is_null() {
            // SAFETY: nothing refers to the mapping, and the swap gave it to this thread alone.
            let _ = unsafe { munmap(mapping, SIZE) };
        }
    }
}
