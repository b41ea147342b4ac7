//! Ctrl-C and SIGTERM ask the work to stop, and end the program if it does not.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use backup::{Error, Result};
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::{Output, prompt};
use crate::exit::Exit;

/// A read from a dead mount or a silent pipe never sees the flag. Ending at any point leaves a sound repository.
const GRACE: Duration = Duration::from_millis(1500);

/// Starts the thread that waits for signals.
pub fn watch(out: &Arc<Output>) -> Result<()> {
    let cannot = |cause| Error::io("cannot watch for signals", cause);
    // Catching SIGXFSZ turns a write past `ulimit -f` into an ordinary error.
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGXFSZ]).map_err(cannot)?;
    let out = out.clone();
    let wait = move || {
        if signals.forever().any(|signal| signal != SIGXFSZ) {
            out.cancel_flag().store(true, Ordering::Relaxed);
            if !prompt::abandon() {
                thread::sleep(GRACE);
            }
            signal_hook::low_level::exit(Exit::Interrupted as i32);
        }
    };
    thread::Builder::new().name("signals".into()).spawn(wait).map(drop).map_err(cannot)
}
