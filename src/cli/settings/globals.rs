//! The flags that every command takes.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use backup::Result;
use clap::ValueHint;

use super::{Environment, PasswordSource, files, invalid, values};
use crate::terminal::Display;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Global options")]
pub struct Globals {
    #[command(flatten)]
    pub access: Access,
    /// The config file [env: BACKUP_CONFIG] [default: ~/.config/backup/config.toml]
    #[arg(long, global = true, value_name = "FILE", value_parser = values::path())]
    pub config: Option<PathBuf>,
    /// Take settings from this profile of the config file [env: BACKUP_PROFILE]
    #[arg(long, global = true, value_name = "NAME")]
    pub profile: Option<String>,
    #[command(flatten)]
    pub display: Display,
}

/// How to reach and open a repository. The config file takes these too.
#[derive(clap::Args, Clone, Default)]
pub struct Access {
    /// A folder, sftp://[user@]host[:port]/path, s3://bucket/prefix, az://… or gs://…
    /// [env: BACKUP_REPO] [default: ~/.local/share/backup/repo]
    #[arg(short, long, global = true, value_hint = ValueHint::DirPath)]
    pub repo: Option<OsString>,
    /// Read the password from a file [env: BACKUP_PASSWORD_FILE, or BACKUP_PASSWORD for the
    /// password itself]
    #[arg(long, global = true, value_name = "FILE", value_parser = values::path())]
    pub password_file: Option<PathBuf>,
    /// Take the password from a shell command's output [env: BACKUP_PASSWORD_COMMAND]
    #[arg(
        long,
        global = true,
        value_name = "COMMAND",
        conflicts_with = "password_file"
    )]
    pub password_command: Option<OsString>,
    /// Where to keep the index, which can always be rebuilt [env: BACKUP_CACHE_DIR] [default:
    /// ~/.cache/backup]
    #[arg(long, global = true, value_name = "DIR", value_parser = values::path())]
    pub cache_dir: Option<PathBuf>,
    /// The most of a remote repository's data to keep in the cache [default: 1G]
    #[arg(long, global = true, value_name = "SIZE", value_parser = values::size)]
    pub cache_size: Option<u64>,
    /// The most to write to the repository in a second, such as 2M; a bare number is KiB
    #[arg(long, global = true, value_name = "RATE", value_parser = values::rate)]
    pub limit_upload: Option<u64>,
    /// The most to read from the repository in a second
    #[arg(long, global = true, value_name = "RATE", value_parser = values::rate)]
    pub limit_download: Option<u64>,
    /// How long a prune elsewhere waits for a sign of life before it takes this run for dead
    /// [default: 10min]
    #[arg(long, global = true, value_name = "DURATION", value_parser = values::lease)]
    pub lease: Option<Duration>,
    /// The program, with its options, that makes SFTP connections [env: BACKUP_SSH_COMMAND]
    /// [default: ssh]
    #[arg(long, global = true, value_name = "COMMAND")]
    pub ssh_command: Option<OsString>,
    /// Ask the cloud's metadata service for credentials when there are no others
    #[arg(long, global = true)]
    pub metadata_credentials: bool,
    /// Do not sync the repository or restored files, for storage that cannot; a power cut can then
    /// lose or damage what was just written
    #[arg(long, global = true)]
    pub no_sync: bool,
    /// Threads to work with [default: one for each core]
    #[arg(long, global = true, value_name = "N", value_parser = values::threads)]
    pub threads: Option<NonZeroUsize>,
    /// The password of the highest layer that has one, however it is given there.
    #[arg(skip)]
    pub password: Option<PasswordSource>,
}

impl Access {
    pub fn from_environment(environment: &Environment) -> Result<Self> {
        Ok(Self {
            repo: environment.get("BACKUP_REPO"),
            password: environment.password("BACKUP_PASSWORD")?,
            cache_dir: environment.path("BACKUP_CACHE_DIR")?,
            ssh_command: environment.get("BACKUP_SSH_COMMAND"),
            ..Self::default()
        })
    }

    /// Refuses to let standard input serve more than one of the password and `other_readers`, since
    /// the first would leave nothing for the second.
    pub fn share_standard_input(&self, other_readers: usize) -> Result<()> {
        let has_password = matches!(&self.password, Some(PasswordSource::File(path)) if files::is_standard_input(path));
        if other_readers + usize::from(has_password) > 1 {
            return Err(
                invalid("standard input can be read only once").with_hint("give the rest in files")
            );
        }
        Ok(())
    }

    /// Fills what is not set here from a layer of lower rank.
    pub fn or(self, lower: Self) -> Self {
        Self {
            repo: self.repo.or(lower.repo),
            password: (self.password.or(PasswordSource::of(
                self.password_file,
                self.password_command,
            )))
            .or(lower.password)
            .or(PasswordSource::of(
                lower.password_file,
                lower.password_command,
            )),
            password_file: None,
            password_command: None,
            cache_dir: self.cache_dir.or(lower.cache_dir),
            cache_size: self.cache_size.or(lower.cache_size),
            limit_upload: self.limit_upload.or(lower.limit_upload),
            limit_download: self.limit_download.or(lower.limit_download),
            lease: self.lease.or(lower.lease),
            ssh_command: self.ssh_command.or(lower.ssh_command),
            metadata_credentials: self.metadata_credentials || lower.metadata_credentials,
            no_sync: self.no_sync || lower.no_sync,
            threads: self.threads.or(lower.threads),
        }
    }
}
