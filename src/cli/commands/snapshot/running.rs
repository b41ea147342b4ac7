//! Leaves nothing of a command running once its output is no longer wanted.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus};
use std::time::{Duration, Instant};

use backup::sys::process::Process;
use backup::sys::signals::Ending;

/// How long a command that is asked to end may take to clean up.
const GRACE: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(10);

/// A command that has been started. If it is dropped before it is seen to end, it is ended with all
/// that it started.
pub struct Running {
    child: Child,
    has_own_group: bool,
    has_ended: bool,
}

impl Running {
    pub fn start(command: &mut Command) -> io::Result<Self> {
        // Outside the terminal's process group, a command would be stopped as soon as it asked for
        // a password.
        let has_own_group = std::fs::File::open("/dev/tty").is_err();
        if has_own_group {
            command.process_group(0);
        }
        Ok(Self {
            child: command.spawn()?,
            has_own_group,
            has_ended: false,
        })
    }

    pub fn stdout(&mut self) -> Option<&mut ChildStdout> {
        self.child.stdout.as_mut()
    }

    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child
            .try_wait()
            .inspect(|status| self.has_ended = status.is_some())
    }

    /// Failures are ignored, since any of them may have ended by itself just now.
    fn signal(&self, family: &[Process], signal: Ending) {
        let leader = self.child.id();
        let _ = if self.has_own_group {
            signal.send_to_group(leader)
        } else {
            signal.send(leader)
        };
        let is_signalled = |process: &Process| {
            if self.has_own_group {
                process.group == leader
            } else {
                process.id == leader
            }
        };
        for process in family
            .iter()
            .filter(|process| !is_signalled(process) && process.is_running())
        {
            let _ = signal.send(process.id);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.has_ended {
            return;
        }
        // The child is waited for only at the end, so that its id cannot pass to another process
        // meanwhile.
        let family = Process::family_of(self.child.id());
        self.signal(&family, Ending::Terminate);
        let deadline = Instant::now() + GRACE;
        while family.iter().any(Process::is_running) && Instant::now() < deadline {
            std::thread::sleep(PAUSE);
        }
        self.signal(&family, Ending::Kill);
        // One that belongs to another user, or hangs on a dead mount, does not end.
        let deadline = Instant::now() + GRACE;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(PAUSE);
        }
    }
}
