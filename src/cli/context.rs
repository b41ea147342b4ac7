//! What every command is given: the settings that apply, the output, and the way to the repository.

use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::path::Path;
use std::sync::Arc;

use backup::storage::{Location, StorageOptions};
use backup::text::escape_path;
use backup::{Error, ErrorKind, Result};

use crate::commands;
use crate::settings::files::{self, Base};
use crate::settings::{Access, Config, Environment, Globals, invalid};
use crate::terminal::Output;

/// The surroundings of one command.
#[derive(Clone)]
pub struct Context {
    pub out: Arc<Output>,
    pub environment: Environment,
    pub config: Config,
    /// The profile in force.
    pub profile: Option<String>,
    /// What the flags and variables say.
    pub explicit: Access,
    /// The same, with the config file beneath it.
    pub access: Access,
}

impl Context {
    pub fn new(globals: Globals, environment: Environment, out: Arc<Output>) -> Result<Self> {
        let config_path = globals.config.or(environment.path("BACKUP_CONFIG")?);
        let config = Config::load(config_path, commands::config_keys())?;
        let variable = environment.get("BACKUP_PROFILE").map(|name| name.to_string_lossy().into_owned());
        let explicit = globals.access.or(Access::from_environment(&environment)?);
        let context = Self { out, environment, config, profile: None, explicit, access: Access::default() };
        context.with_profile(globals.profile.or(variable).as_deref())
    }

    /// The same flags and variables over another profile.
    pub fn with_profile(&self, name: Option<&str>) -> Result<Self> {
        let access = self.explicit.clone().or(self.config.profile(name)?.parse()?);
        Ok(Self { profile: name.map(str::to_owned), access, ..self.clone() })
    }

    /// Where the repository is.
    pub fn location(&self) -> Result<Location> {
        if let Some(repo) = &self.access.repo {
            return parse_location(repo);
        }
        let folder = Base::Data.own_folder().ok_or_else(|| {
            Error::new(ErrorKind::NoRepository, "there is no home folder to hold the default repository")
                .with_hint("name one with --repo")
        })?;
        Ok(folder.join("repo").into())
    }

    fn storage_options(&self) -> Result<StorageOptions> {
        let mut options = StorageOptions::default();
        let text_only = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.into_string().ok()?))
        };
        options.variables = std::env::vars_os().filter_map(text_only).collect();
        options.home = files::home();
        options.upload_limit = self.access.limit_upload.and_then(NonZeroU64::new);
        options.download_limit = self.access.limit_download.and_then(NonZeroU64::new);
        options.metadata_credentials = self.access.metadata_credentials;
        options.cancel = self.out.cancel_flag().clone();
        if let Some(command) = &self.access.ssh_command {
            // The shell splits the user's words, and passes on the ones that are added without reading them.
            let script = [OsStr::new("exec"), command, OsStr::new("\"$@\"")].join(OsStr::new(" "));
            options.ssh_command = vec!["/bin/sh".into(), "-c".into(), script, "ssh".into()];
        }
        Ok(options)
    }
}

/// Reads a repository's location as the user wrote it. A local one becomes absolute.
pub fn parse_location(text: &OsStr) -> Result<Location> {
    let location = Location::parse(text)?;
    let Some(path) = location.local_path() else { return Ok(location) };
    let path = files::expand_home(path)?;
    if path.as_os_str().as_encoded_bytes().starts_with(b"~") {
        return Err(invalid(format!(
            "cannot expand {}: only ~/ is understood",
            escape_path(Path::new(text))
        ))
        .with_hint("write the whole path, or put ./ before a name that starts with ~"));
    }
    Ok(files::absolute(&path)?.into())
}
