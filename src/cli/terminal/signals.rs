//! Ctrl-C, SIGTERM and SIGHUP ask the work to stop, and end the program if it does not.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use backup::sys::signals::is_ignored;
use backup::{Error, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::flag;
use signal_hook::iterator::Signals;

use super::{Output, prompt};
use crate::exit::Exit;

/// A read from a dead mount never sees the flag. Ending at any point leaves a sound repository.
pub const GRACE: Duration = Duration::from_millis(1500);

static HAS_RESPITE: AtomicBool = AtomicBool::new(false);

/// While this lives, the program is not ended by force, because it has hooks to run.
pub struct Respite(());

impl Respite {
    pub fn begin() -> Self {
        HAS_RESPITE.store(true, Ordering::SeqCst);
        Self(())
    }

    pub fn is_in_force() -> bool {
        HAS_RESPITE.load(Ordering::SeqCst)
    }
}

impl Drop for Respite {
    fn drop(&mut self) {
        HAS_RESPITE.store(false, Ordering::SeqCst);
    }
}

/// Gives the program time to end by itself: any respite, and then [`GRACE`].
pub fn wait_for_own_end() {
    loop {
        while Respite::is_in_force() {
            thread::sleep(Duration::from_millis(50));
        }
        thread::sleep(GRACE);
        if !Respite::is_in_force() {
            return;
        }
    }
}

/// Starts to listen for signals.
pub fn watch(out: &Arc<Output>) -> Result<()> {
    let cannot = |cause| Error::io("cannot watch for signals", cause);
    // Catching this turns a write past `ulimit -f` into an ordinary error.
    flag::register(SIGXFSZ, Arc::default()).map_err(cannot)?;
    // Under `nohup`, the work is meant to outlast its terminal.
    let stops: &[_] = if is_ignored(SIGHUP) {
        &[SIGINT, SIGTERM]
    } else {
        &[SIGINT, SIGTERM, SIGHUP]
    };

    let has_watcher = Signals::new(stops).is_ok_and(|signals| start_watcher(signals).is_ok());
    for &signal in stops {
        if !has_watcher {
            // With no thread or file left for a watcher, it takes a second signal to end a stuck
            // program.
            flag::register_conditional_shutdown(
                signal,
                Exit::Interrupted as i32,
                out.cancel_flag().clone(),
            )
            .map_err(cannot)?;
        }
        flag::register(signal, out.cancel_flag().clone()).map_err(cannot)?;
    }
    Ok(())
}

fn start_watcher(mut signals: Signals) -> std::io::Result<()> {
    let wait = move || {
        signals.forever().next();
        let was_at_prompt = prompt::abandon();
        if !was_at_prompt || Respite::is_in_force() {
            wait_for_own_end();
        }
        signal_hook::low_level::exit(Exit::Interrupted as i32);
    };
    thread::Builder::new()
        .name("signals".into())
        .spawn(wait)
        .map(drop)
}
