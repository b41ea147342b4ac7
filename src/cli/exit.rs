//! Exit codes. Scripts depend on them, so they never change.

use std::process::ExitCode;

use backup::{Error, ErrorKind};

/// How a command ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    /// Done, but some files were not read or restored.
    Partial = 3,
    Damaged = 4,
    NoRepository = 10,
    WrongPassword = 12,
    Interrupted = 130,
}

impl Exit {
    /// `self` when there is a reason for it, and otherwise [`Exit::Done`].
    pub fn when(self, reason: bool) -> Self {
        if reason { self } else { Self::Done }
    }
}

impl From<&Error> for Exit {
    fn from(error: &Error) -> Self {
        match error.kind() {
            ErrorKind::Invalid => Self::Usage,
            ErrorKind::Damaged => Self::Damaged,
            ErrorKind::NoRepository => Self::NoRepository,
            ErrorKind::WrongPassword => Self::WrongPassword,
            ErrorKind::Interrupted => Self::Interrupted,
            _ => Self::Failed,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}
