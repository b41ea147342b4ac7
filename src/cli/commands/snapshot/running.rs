//! Leaves nothing of a command running once its output is no longer wanted.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};

/// How long a command that is asked to end may take to clean up.
const GRACE: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(10);

/// A command that has been started. If it is dropped before it is seen to end, it is ended with all that it started.
pub struct Running {
    child: Child,
    has_own_group: bool,
    has_ended: bool,
}

impl Running {
    pub fn start(command: &mut Command) -> io::Result<Self> {
        // Outside the terminal's process group, a command would be stopped as soon as it asked for a password.
        let has_own_group = std::fs::File::open("/dev/tty").is_err();
        if has_own_group {
            command.process_group(0);
        }
        Ok(Self { child: command.spawn()?, has_own_group, has_ended: false })
    }

    pub fn stdout(&mut self) -> Option<&mut ChildStdout> {
        self.child.stdout.as_mut()
    }

    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        self.child.try_wait().inspect(|status| self.has_ended = status.is_some())
    }

    /// Failures are ignored, since any of them may have ended by itself just now.
    fn signal(&self, family: &[Process], signal: Signal) {
        let leader = Pid::from_child(&self.child);
        let _ = if self.has_own_group {
            kill_process_group(leader, signal)
        } else {
            kill_process(leader, signal)
        };
        let is_signalled = |process: &Process| {
            if self.has_own_group { process.group == leader } else { process.id == leader }
        };
        for process in family.iter().filter(|process| !is_signalled(process) && process.is_running()) {
            let _ = kill_process(process.id, signal);
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if self.has_ended {
            return;
        }
        // The child is waited for only at the end, so that its id cannot pass to another process meanwhile.
        let family = Process::family_of(Pid::from_child(&self.child));
        self.signal(&family, Signal::TERM);
        let deadline = Instant::now() + GRACE;
        while family.iter().any(Process::is_running) && Instant::now() < deadline {
            std::thread::sleep(PAUSE);
        }
        self.signal(&family, Signal::KILL);
        // One that belongs to another user, or hangs on a dead mount, does not end.
        let deadline = Instant::now() + GRACE;
        while matches!(self.child.try_wait(), Ok(None)) && Instant::now() < deadline {
            std::thread::sleep(PAUSE);
        }
    }
}

/// What `/proc` says of a process that is running.
struct Process {
    id: Pid,
    parent: Option<Pid>,
    group: Pid,
    /// Tells it from a later one with the same id.
    started: u64,
}

impl Process {
    fn read(id: Pid) -> Option<Self> {
        let line = std::fs::read(format!("/proc/{}/stat", id.as_raw_nonzero())).ok()?;
        // The name, in parentheses, may hold any byte.
        let after_name = line.rsplit(|&byte| byte == b')').next()?;
        let fields: Vec<_> = std::str::from_utf8(after_name).ok()?.split_whitespace().collect();
        let id_at = |index: usize| Pid::from_raw(fields.get(index)?.parse().ok().filter(|&id| id > 0)?);
        let process = Self {
            id,
            parent: id_at(1),
            group: id_at(2).unwrap_or(id),
            started: fields.get(19)?.parse().ok()?,
        };
        (fields[0] != "Z").then_some(process)
    }

    fn is_running(&self) -> bool {
        Self::read(self.id).is_some_and(|now| now.started == self.started)
    }

    /// A process, its descendants, and the members of the group that it leads.
    fn family_of(leader: Pid) -> Vec<Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let all =
            entries.filter_map(|entry| Self::read(Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?));
        let (mut family, mut others): (Vec<_>, Vec<_>) =
            all.partition(|it| it.id == leader || it.group == leader);
        let mut next = 0;
        while let Some(parent) = family.get(next).map(|process| process.id) {
            family.extend(others.extract_if(.., |process| process.parent == Some(parent)));
            next += 1;
        }
        family
    }
}
