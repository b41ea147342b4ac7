//! What a profile tells `run` to do.

use std::ffi::OsString;
use std::path::PathBuf;

use backup::Result;
use clap::Args;

use super::hooks::Hooks;
use crate::commands::{copy, prune, snapshot};
use crate::context::{Context, parse_location};
use crate::settings::{Access, invalid, values};

/// These never appear on a command line. They are flags so that the config file is read like one.
#[derive(Args)]
pub struct Job {
    #[arg(long, value_name = "PATH", value_parser = values::path())]
    pub paths: Vec<PathBuf>,
    #[command(flatten)]
    pub snapshot: snapshot::Flags,
    #[command(flatten)]
    pub prune: prune::Flags,
    #[arg(long, value_name = "REPO")]
    pub copy_to: Vec<OsString>,
    #[command(flatten)]
    pub destination: copy::Destination,
    #[arg(long, value_name = "PERCENT", value_parser = values::percent)]
    pub check: Option<f64>,
    #[command(flatten)]
    pub hooks: Hooks,
}

/// The flags whose names are the keys of the config file.
pub fn config_keys() -> clap::Command {
    Job::augment_args(Access::augment_args(clap::Command::new("config")))
}

impl Job {
    /// The job of the profile in force.
    pub fn of(context: &Context) -> Result<Self> {
        let job: Self = context
            .config
            .profile(context.profile.as_deref())?
            .parse()?;
        let lists = job.snapshot.files_from.len() + job.snapshot.files_from_raw.len();
        if job.paths.len() + lists + job.snapshot.command.len() == 0 {
            let names: Vec<_> = context.config.profile_names().collect();
            let hint = match (&context.config.path, &context.profile) {
                (None, _) => "write a config file; `backup run --help` shows one".to_owned(),
                (_, None) if !names.is_empty() => format!("name a profile: {}", names.join(", ")),
                _ => "add a line such as paths = [\"~/data\"] to the profile".to_owned(),
            };
            return Err(invalid("there is nothing to back up").with_hint(hint));
        }
        job.copy_to
            .iter()
            .try_for_each(|destination| parse_location(destination).map(drop))?;
        Ok(job)
    }
}
