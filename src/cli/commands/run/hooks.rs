//! The user's own commands around a run.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use backup::sys::signals::Ending;
use backup::sys::terminal::is_in_foreground;
use backup::{Error, ErrorKind, Result};

use super::relay::Relay;
use super::watch::PATIENCE;
use crate::exit::Exit;
use crate::shell;
use crate::terminal::Output;

const TICK: Duration = Duration::from_millis(10);

#[derive(clap::Args)]
pub struct Hooks {
    #[arg(long)]
    before: Vec<OsString>,
    #[arg(long)]
    after: Vec<OsString>,
    #[arg(long)]
    on_success: Vec<OsString>,
    #[arg(long)]
    on_failure: Vec<OsString>,
    #[arg(long)]
    finally: Vec<OsString>,
}

/// What hooks find in their environment.
pub type Variables = Vec<(&'static str, OsString)>;

impl Hooks {
    pub fn has_after(&self) -> bool {
        !self.after.is_empty()
    }

    /// Whether there are hooks that undo something.
    pub fn clean_up(&self) -> bool {
        self.has_after() || !self.finally.is_empty()
    }

    /// Stops at the first that fails, or when the user interrupts.
    pub fn before(&self, variables: &Variables, out: &Output) -> Result<()> {
        for script in &self.before {
            out.check_cancelled()?;
            Hook::start("before", script, variables)?.finish_unless_interrupted(out)?;
        }
        Ok(())
    }

    /// These clean up, so each one runs whatever has happened. Gives their failures.
    pub fn after(&self, variables: &Variables) -> Vec<Error> {
        run_all("after", &self.after, variables)
    }

    /// Announces the outcome. Gives the hooks' own failures.
    pub fn announce(&self, exit: Exit, variables: &Variables) -> Vec<Error> {
        match exit {
            Exit::Done => run_all("on-success", &self.on_success, variables),
            _ => run_all("on-failure", &self.on_failure, variables),
        }
    }

    /// Like [`after`](Self::after), for the very end.
    pub fn finally(&self, variables: &Variables) -> Vec<Error> {
        run_all("finally", &self.finally, variables)
    }
}

fn run_all(key: &'static str, scripts: &[OsString], variables: &Variables) -> Vec<Error> {
    let run = |script: &OsString| Hook::start(key, script, variables)?.finish();
    scripts
        .iter()
        .filter_map(|script| run(script).err())
        .collect()
}

/// A hook that has started. Messages name it by its key alone, because its text often holds a
/// token.
struct Hook {
    key: &'static str,
    child: Child,
    has_own_group: bool,
    _relay: Option<Relay>,
}

impl Hook {
    fn start(key: &'static str, script: &OsStr, variables: &Variables) -> Result<Self> {
        let mut command = shell::command(script);
        // Standard output is kept for results, which may be JSON.
        command
            .envs(variables.iter().cloned())
            .stdin(Stdio::null())
            .stdout(io::stderr());
        let mut relay = None;
        if let Some((started, input)) = Relay::start() {
            let copy = input.try_clone().map_err(|cause| cannot_run(key, cause))?;
            command.stdout(copy).stderr(input);
            relay = Some(started);
        }
        // A signal to our whole group, as from `timeout`, must not cut a clean-up short. But only
        // the group in the foreground of a terminal can ask there for a password.
        let has_own_group = !is_in_foreground();
        if has_own_group {
            command.process_group(0);
        }
        let child = command.spawn().map_err(|cause| cannot_run(key, cause))?;
        Ok(Self {
            key,
            child,
            has_own_group,
            _relay: relay,
        })
    }

    fn finish(mut self) -> Result<()> {
        let status = self
            .child
            .wait()
            .map_err(|cause| cannot_run(self.key, cause))?;
        self.judge(status)
    }

    fn finish_unless_interrupted(mut self, out: &Output) -> Result<()> {
        loop {
            if let Some(status) = self
                .child
                .try_wait()
                .map_err(|cause| cannot_run(self.key, cause))?
            {
                return self.judge(status);
            }
            if let Err(interrupted) = out.check_cancelled() {
                self.stop();
                return Err(interrupted);
            }
            std::thread::sleep(TICK);
        }
    }

    fn judge(&self, status: ExitStatus) -> Result<()> {
        if status.success() {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Other,
            format!(
                "the '{}' hook {}",
                self.key,
                shell::describe_failure(status)
            ),
        ))
    }

    /// Waits for it to end, lest it go on to do what the next hooks have already undone.
    fn stop(&mut self) {
        self.send(Ending::Terminate);
        let asked = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) {
            if asked.elapsed() > PATIENCE {
                return self.send(Ending::Kill);
            }
            std::thread::sleep(TICK);
        }
    }

    fn send(&self, signal: Ending) {
        let id = self.child.id();
        // It may have ended by itself just now.
        let _ = if self.has_own_group {
            signal.send_to_group(id)
        } else {
            signal.send(id)
        };
    }
}

fn cannot_run(key: &str, cause: io::Error) -> Error {
    Error::io(format!("cannot run the '{key}' hook"), cause)
}
