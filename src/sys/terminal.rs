//! The terminal, and standard error without its lock.

use std::fs::File;
use std::io::{self, IoSlice};

use rustix::process::getpgrp;
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcgetpgrp, tcsetattr};

/// How a terminal treats what is typed.
pub struct Modes(Termios);

impl Modes {
    /// Those that it has now.
    pub fn of(terminal: &File) -> io::Result<Self> {
        Ok(Self(tcgetattr(terminal)?))
    }

    /// The same, but that a line is read at a time and is not shown.
    pub fn without_echo(&self) -> Self {
        let mut silent = self.0.clone();
        silent.local_modes.remove(LocalModes::ECHO);
        silent.local_modes.insert(LocalModes::ICANON);
        Self(silent)
    }

    /// Puts them in force at once.
    pub fn apply(&self, terminal: &File) -> io::Result<()> {
        Ok(tcsetattr(terminal, OptionalActions::Now, &self.0)?)
    }
}

/// Whether this process has a terminal, and is in the group that may read from it.
pub fn is_in_foreground() -> bool {
    File::open("/dev/tty").is_ok_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))
}

/// Writes to standard error in one call, which takes no lock and no memory.
pub fn write_last_words(parts: &[IoSlice]) {
    // There is nobody left to tell of a failure.
    let _ = rustix::io::writev(io::stderr(), parts);
}
