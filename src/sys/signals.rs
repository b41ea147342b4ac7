//! Which signals are ignored, and sending those that end a process.

use std::ffi::c_int;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::io::Errno;
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

/// Whether this process ignores a signal, as it does `SIGHUP` under `nohup`.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: zeros are a valid `sigaction`, and with no new action the call only fills it in.
    unsafe {
        let mut present: libc::sigaction = std::mem::zeroed();
        let is_known = libc::sigaction(signal, std::ptr::null(), &mut present) == 0;
        is_known && present.sa_sigaction == libc::SIG_IGN
    }
}

/// Has a command ignore Ctrl-C, which goes to every process on the terminal.
pub(crate) fn shield_from_interrupt(command: &mut Command) {
    // SAFETY: `signal` is async-signal-safe, and the closure touches no memory.
    unsafe {
        command.pre_exec(|| {
            libc::signal(libc::SIGINT, libc::SIG_IGN);
            Ok(())
        });
    }
}

/// A signal that ends a process.
#[derive(Clone, Copy)]
pub enum Ending {
    /// It may clean up first.
    Terminate,
    /// It ends at once.
    Kill,
}

impl Ending {
    /// Sends it to one process.
    pub fn send(self, process: u32) -> io::Result<()> {
        Ok(kill_process(pid(process)?, self.signal())?)
    }

    /// Sends it to every process in the group that `leader` leads.
    pub fn send_to_group(self, leader: u32) -> io::Result<()> {
        Ok(kill_process_group(pid(leader)?, self.signal())?)
    }

    fn signal(self) -> Signal {
        match self {
            Self::Terminate => Signal::TERM,
            Self::Kill => Signal::KILL,
        }
    }
}

/// Zero and negative numbers would stand for many processes, and are refused.
fn pid(id: u32) -> Result<Pid, Errno> {
    i32::try_from(id)
        .ok()
        .and_then(Pid::from_raw)
        .ok_or(Errno::SRCH)
}
