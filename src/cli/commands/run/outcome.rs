//! What has come of a run so far: its snapshot, and the failure that decides its exit code.

use backup::{Error, ErrorKind, Result, Snapshot};

use super::hooks::Variables;
use crate::exit::Exit;
use crate::limits::exhaustion;
use crate::terminal::Output;

pub struct Outcome<'a> {
    out: &'a Output,
    pub snapshot: Option<Snapshot>,
    failure: Option<Failure>,
    /// Why the run was cut short. It is told only after the hooks, since a step that was left
    /// behind may be stuck in the output.
    cut_short: Option<Error>,
}

struct Failure {
    step: &'static str,
    exit: Exit,
    message: String,
}

impl<'a> Outcome<'a> {
    pub fn new(out: &'a Output) -> Self {
        Self {
            out,
            snapshot: None,
            failure: None,
            cut_short: None,
        }
    }

    pub fn exit(&self) -> Exit {
        self.failure
            .as_ref()
            .map_or(Exit::Done, |failure| failure.exit)
    }

    pub fn message(&self) -> Option<String> {
        self.failure.as_ref().map(|failure| failure.message.clone())
    }

    /// Whether another step may begin.
    pub fn may_go_on(&mut self) -> bool {
        self.cut_short.is_none()
            && self
                .step("interrupted", self.out.check_cancelled())
                .is_some()
    }

    /// Reports a step's failure, if it has one, and otherwise gives its result.
    pub fn step<T>(&mut self, step: &'static str, result: Result<T>) -> Option<T> {
        // Ctrl-C reaches child processes too, and their deaths can surface first.
        let error = match result {
            Ok(value) => return Some(value),
            Err(error) => self.out.check_cancelled().err().unwrap_or(error),
        };
        self.note(step, Exit::from(&error), error.to_string());
        if error.kind() == ErrorKind::Interrupted || exhaustion::shortage().is_some() {
            self.cut_short = Some(error);
        } else {
            self.out.fail(&error);
        }
        None
    }

    /// Reports hooks that failed to clean up or to announce. An interruption does not explain that
    /// away.
    pub fn hooks_failed(&mut self, step: &'static str, errors: Vec<Error>) {
        for error in errors {
            self.note(step, self.out.error(&error), error.to_string());
        }
    }

    /// The first failure counts, except that anything outranks unreadable files, and an
    /// interruption everything.
    pub fn note(&mut self, step: &'static str, exit: Exit, message: String) {
        if matches!(self.exit(), Exit::Done | Exit::Partial) || exit == Exit::Interrupted {
            self.failure = Some(Failure {
                step,
                exit,
                message,
            });
        }
    }

    pub fn tell_why_it_was_cut_short(&self) {
        if let Some(error) = &self.cut_short {
            self.out.error(error);
        }
    }

    /// What hooks are told of it.
    pub fn variables(&self) -> Variables {
        let mut variables = Variables::new();
        let mut set = |name, value: String| variables.push((name, value.into()));
        set("BACKUP_EXIT_CODE", (self.exit() as u8).to_string());
        if let Some(snapshot) = &self.snapshot {
            set("BACKUP_SNAPSHOT_ID", snapshot.id.to_string());
            set(
                "BACKUP_ADDED_BYTES",
                snapshot.totals.added_bytes.to_string(),
            );
        }
        if let Some(failure) = &self.failure {
            set("BACKUP_FAILED_STEP", failure.step.to_owned());
            set("BACKUP_ERROR", failure.message.replace('\0', " "));
        }
        variables
    }
}
