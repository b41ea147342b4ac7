//! The user's own commands around a run.

use std::ffi::{OsStr, OsString};
use std::io;
use std::process::Stdio;
use std::time::Duration;

use backup::{Error, ErrorKind, Result};
use rustix::process::{Pid, Signal, kill_process};

use crate::shell;
use crate::terminal::Output;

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
}

/// What hooks find in their environment.
pub type Variables = Vec<(&'static str, OsString)>;

impl Hooks {
    /// Stops at the first that fails, or when the user interrupts.
    pub fn before(&self, variables: &Variables, out: &Output) -> Result<()> {
        self.before.iter().try_for_each(|script| run("before", script, variables, || out.check_cancelled()))
    }

    /// These clean up, so each one runs whatever has happened. Gives their failures.
    pub fn after(&self, variables: &Variables) -> Vec<Error> {
        run_all("after", &self.after, variables)
    }

    /// Announces the outcome. Gives the hooks' own failures.
    pub fn announce(&self, success: bool, variables: &Variables) -> Vec<Error> {
        match success {
            true => run_all("on-success", &self.on_success, variables),
            false => run_all("on-failure", &self.on_failure, variables),
        }
    }
}

fn run_all(key: &str, scripts: &[OsString], variables: &Variables) -> Vec<Error> {
    scripts.iter().filter_map(|script| run(key, script, variables, || Ok(())).err()).collect()
}

/// Messages name a hook by its key alone, because its text often holds a token.
fn run(key: &str, script: &OsStr, variables: &Variables, go_on: impl Fn() -> Result<()>) -> Result<()> {
    let cannot_run = |cause| Error::io(format!("cannot run the '{key}' hook"), cause);
    let mut command = shell::command(script);
    // Standard output is kept for results, which may be JSON.
    command.envs(variables.iter().cloned()).stdin(Stdio::null()).stdout(io::stderr());
    let mut child = command.spawn().map_err(cannot_run)?;
    loop {
        match child.try_wait().map_err(cannot_run)? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => {
                let message = format!("the '{key}' hook {}", shell::describe_failure(status));
                return Err(Error::new(ErrorKind::Other, message));
            }
            None => std::thread::sleep(Duration::from_millis(10)),
        }
        if let Err(interrupted) = go_on() {
            // It may have ended by itself just now.
            let _ = kill_process(Pid::from_child(&child), Signal::TERM);
            return Err(interrupted);
        }
    }
}
