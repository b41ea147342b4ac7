//! Hands freed memory back to the system.

/// Each stage and each chunker has new threads, and glibc keeps what the old ones freed in their own arenas.
pub(super) fn release_freed() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it takes no pointer, touches only free memory, and may be called from any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}
