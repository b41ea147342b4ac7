//! Passes on what a hook prints, so that it is not killed for printing once our own reader has
//! gone.
//!
//! Ctrl-C on `backup run | tee log` ends `tee` too, just when the hooks have to clean up.

use std::fs::File;
use std::io::{self, PipeWriter};
use std::os::fd::AsFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use crate::shell;

/// Copies for as long as that works, and then drops the rest.
const SCRIPT: &str = "command -p cat; command -p cat >/dev/null";
/// How long the last of a hook's output is waited for. A server that the hook started may never
/// close it.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// A process rather than a thread, since a server that a hook started may print long after this
/// program has ended.
pub struct Relay(Child);

impl Relay {
    /// Gives the end to print to. There is none if standard error cannot break, or if no relay can
    /// be started.
    pub fn start() -> Option<(Self, PipeWriter)> {
        let stderr = File::from(io::stderr().as_fd().try_clone_to_owned().ok()?);
        let kind = stderr.metadata().ok()?.file_type();
        if !kind.is_fifo() && !kind.is_socket() {
            return None;
        }
        let (reader, input) = io::pipe().ok()?;
        let mut command = shell::command(SCRIPT.as_ref());
        command.stdin(reader).stdout(stderr).stderr(Stdio::null());
        // A signal to our group must not reach it, and it must keep no disk busy.
        command.process_group(0).current_dir("/");
        Some((Self(command.spawn().ok()?), input))
    }
}

/// Waits for it to catch up, so that a hook's output comes before what is said of the hook.
impl Drop for Relay {
    fn drop(&mut self) {
        let began = Instant::now();
        while matches!(self.0.try_wait(), Ok(None)) && began.elapsed() < LAST_WORDS {
            std::thread::sleep(Duration::from_millis(2));
        }
    }
}
