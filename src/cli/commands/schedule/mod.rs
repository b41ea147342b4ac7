//! `backup schedule`
//!
//! It makes a `plan`, which `systemd` or `cron` writes in its own words.

mod cron;
mod plan;
mod systemd;

use std::ffi::OsString;
use std::fs;
use std::path::PathBuf;

use backup::storage::as_owner_of;
use backup::text::escape_path;
use backup::{Error, ErrorKind, Result};
use jiff::civil::Time;
use serde_json::json;

use self::plan::{Period, Schedule};
use self::systemd::Manager;
use super::run::Job;
use crate::context::Context;
use crate::exit::Exit;
use crate::settings::files::{self, Base};
use crate::settings::{Access, PasswordSource, values};

/// Write a systemd timer, or print a cron line, that runs a profile
#[derive(clap::Args)]
#[command(after_help = "Examples:
  backup schedule home                   # every night at 02:00
  backup schedule home --every hourly
  backup schedule home --at 22:30 --cron")]
pub struct Args {
    /// A profile of the config file
    #[arg(value_name = "PROFILE")]
    name: String,
    /// How often to run: weekly is on Mondays, and monthly on the 1st
    #[arg(long, value_name = "PERIOD", default_value = "daily")]
    every: Period,
    /// The time of day; an hourly run uses only its minutes
    #[arg(long, value_name = "HH:MM", default_value = "02:00", value_parser = time_of_day)]
    at: Time,
    /// Print a line for `crontab -e` instead
    #[arg(long, conflicts_with_all = ["system", "output", "dry_run"])]
    cron: bool,
    /// Write to /etc/systemd/system rather than to ~/.config/systemd/user
    #[arg(long)]
    system: bool,
    /// Write to this folder
    #[arg(short, long, value_name = "DIR", value_parser = values::path())]
    output: Option<PathBuf>,
    /// Print the units and write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

fn time_of_day(text: &str) -> Result<Time, String> {
    Time::strptime("%H:%M", text.trim()).map_err(|_| "write it like 02:00 or 22:30".to_owned())
}

pub fn run(args: Args, context: &Context) -> Result<Exit> {
    let context = &context.with_profile(Some(&args.name))?;
    // A profile that cannot run should fail now, while somebody is looking.
    Job::of(context)?;
    let words = command_line(context, &args.name)?;
    let folders = [Base::Cache, Base::Data, Base::State]
        .into_iter()
        .filter_map(Base::setting)
        .collect();
    let schedule = Schedule {
        profile: args.name.clone(),
        words,
        folders,
        every: args.every,
        at: args.at,
    };
    if args.cron {
        let line = cron::line(&schedule)?;
        match context.out.is_json() {
            true => context.out.record("cron", json!({"line": line}))?,
            false => context.out.line(line)?,
        }
    } else {
        write_units(&args, &schedule, context)?;
    }
    Ok(Exit::Done)
}

fn write_units(args: &Args, schedule: &Schedule, context: &Context) -> Result<()> {
    let out = &context.out;
    let usual = if args.system {
        Some("/etc/systemd/system".into())
    } else {
        user_units()
    };
    let folder = args.output.clone().or(usual).ok_or_else(|| {
        Error::new(ErrorKind::NotFound, "there is no home folder to write to")
            .with_hint("use --system or --output")
    })?;
    let manager = if args.system {
        Manager::System
    } else {
        Manager::User
    };
    let name = systemd::unit_name(&schedule.profile);
    for (kind, text) in [
        ("service", systemd::service(schedule, manager)),
        ("timer", systemd::timer(schedule)),
    ] {
        let path = folder.join(format!("{name}.{kind}"));
        let shown = escape_path(&path);
        let fields = json!({"path": shown, "text": text, "dry_run": args.dry_run});
        if args.dry_run {
            out.report("unit", fields, format!("# {shown}\n{text}"));
            continue;
        }
        if fs::read(&path).is_ok_and(|old| !old.starts_with(systemd::MARK.as_bytes())) {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("{shown} exists, and was not written by backup"),
            )
            .with_hint("move it away, or choose another folder with --output"));
        }
        as_owner_of(&folder, || {
            fs::create_dir_all(&folder).and_then(|()| fs::write(&path, &text))
        })
        .map_err(|cause| Error::io(format!("cannot write {shown}"), cause))?;
        out.report("unit", fields, format!("Wrote {shown}"));
    }
    if !args.dry_run && args.output.is_none() {
        let systemctl = if args.system {
            "systemctl"
        } else {
            "systemctl --user"
        };
        out.note(format!(
            "To start it: {systemctl} daemon-reload && {systemctl} enable --now {name}.timer"
        ));
        if !args.system {
            out.note("To let it run while you are logged out: loginctl enable-linger");
        }
    }
    Ok(())
}

fn user_units() -> Option<PathBuf> {
    Some(Base::Config.folder()?.join("systemd/user"))
}

/// A scheduled run has none of this shell's variables, so what they and the flags say is spelled
/// out.
fn command_line(context: &Context, profile: &str) -> Result<Vec<OsString>> {
    let program =
        std::env::current_exe().map_err(|cause| Error::io("cannot locate this program", cause))?;
    let mut words = vec![program.into_os_string(), "run".into()];
    let mut add = |flag: &str, value: Option<OsString>| {
        words.extend(value.map(|value| OsString::from_iter([format!("--{flag}=").into(), value])));
    };
    let absolute = |path| files::absolute(path).map(PathBuf::into_os_string);
    let number = |value: Option<u64>| value.map(|value| format!("{value}B").into());
    let explicit = &context.explicit;
    add("config", context.config.path.clone().map(Into::into));
    add("profile", Some(profile.into()));
    // The default repository stays unnamed, so that the first run may create it.
    add(
        "repo",
        explicit
            .repo
            .as_ref()
            .map(|_| context.repo_argument())
            .transpose()?,
    );
    let has_own_password = Access::default()
        .or(context.config.profile(Some(profile))?.parse()?)
        .password
        .is_some();
    match &explicit.password {
        Some(PasswordSource::File(path)) => add("password-file", Some(absolute(path)?)),
        // A command may hold the password itself, and units and process lists are there for all to
        // read.
        Some(_) if !has_own_password => context.out.warn(
            &Error::new(
                ErrorKind::Other,
                "the scheduled run will not have the password that is set here",
            )
            .with_hint("put password-file or password-command in the profile"),
        ),
        _ => {}
    }
    add(
        "cache-dir",
        explicit.cache_dir.as_deref().map(absolute).transpose()?,
    );
    add("cache-size", number(explicit.cache_size));
    add(
        "lease",
        explicit
            .lease
            .map(|lease| format!("{}s", lease.as_secs()).into()),
    );
    add("limit-upload", number(explicit.limit_upload));
    add("limit-download", number(explicit.limit_download));
    add("ssh-command", explicit.ssh_command.clone());
    add(
        "threads",
        explicit.threads.map(|threads| threads.to_string().into()),
    );
    words.extend(
        explicit
            .metadata_credentials
            .then(|| "--metadata-credentials".into()),
    );
    words.extend(explicit.no_sync.then(|| "--no-sync".into()));
    Ok(words)
}
