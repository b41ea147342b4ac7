//! Doing a step of a run on a thread of its own, so that the hooks still run if it never comes
//! back.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use backup::{Error, ErrorKind, Result};

use crate::limits::exhaustion;
use crate::terminal::Output;

/// How long interrupted work has to end by itself before the cleaning up begins. Work that is left
/// behind keeps its files open, and a hook may want to unmount them.
pub const PATIENCE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(50);
/// As much as the main thread usually has.
const STACK_SIZE: usize = 8 << 20;

/// Does `work`, and leaves it behind if it outlasts an interruption by `patience`, or runs out of
/// memory.
pub fn watched<T: Send + 'static>(
    out: &Output,
    patience: Duration,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (done, outcome) = mpsc::channel();
    let thread = std::thread::Builder::new()
        .stack_size(STACK_SIZE)
        .spawn(move || drop(done.send(work())));
    let thread = thread.map_err(exhaustion::no_thread)?;
    let mut interrupted_at = None;
    loop {
        match outcome.recv_timeout(TICK) {
            Ok(outcome) => {
                // It has nothing left to do, and counts against a limit on threads until it has
                // gone.
                let _ = thread.join();
                return outcome;
            }
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::new(
                    ErrorKind::Other,
                    "a step stopped on a fault in this program",
                ));
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
        if let Some(shortage) = exhaustion::shortage() {
            return Err(shortage);
        }
        if let Err(interrupted) = out.check_cancelled()
            && interrupted_at.get_or_insert_with(Instant::now).elapsed() > patience
        {
            return Err(interrupted);
        }
    }
}
