//! What every command is given: the settings that apply, the output, and the way to the repository.

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::sync::Arc;

use backup::storage::Location;
use backup::text::escape_path;
use backup::{Error, ErrorKind, Password, Repository, Result};

use crate::opener::Opener;
use crate::settings::files::{self, Base};
use crate::settings::{Access, Config, Environment, Globals, PasswordSource, invalid};
use crate::terminal::Output;

/// The surroundings of one command.
#[derive(Clone)]
pub struct Context {
    pub out: Arc<Output>,
    environment: Environment,
    pub config: Config,
    /// The profile in force.
    pub profile: Option<String>,
    /// What the flags and variables say.
    pub explicit: Access,
    /// The same, with the config file beneath it.
    pub access: Access,
}

impl Context {
    /// `config_keys` has a flag for each key that the config file may hold.
    pub fn new(
        globals: Globals,
        environment: Environment,
        config_keys: clap::Command,
        out: Arc<Output>,
    ) -> Result<Self> {
        let config_path = globals.config.or(environment.path("BACKUP_CONFIG")?);
        let config = Config::load(config_path, config_keys)?;
        let variable = environment
            .get("BACKUP_PROFILE")
            .map(|name| name.to_string_lossy().into_owned());
        let explicit = globals.access.or(Access::from_environment(&environment)?);
        let context = Self {
            out,
            environment,
            config,
            profile: None,
            explicit,
            access: Access::default(),
        };
        context.with_profile(globals.profile.or(variable).as_deref())
    }

    /// The same flags and variables over another profile.
    pub fn with_profile(&self, name: Option<&str>) -> Result<Self> {
        let access = self
            .explicit
            .clone()
            .or(self.config.profile(name)?.parse()?);
        Ok(Self {
            profile: name.map(str::to_owned),
            access,
            ..self.clone()
        })
    }

    /// Where the repository is.
    pub fn location(&self) -> Result<Location> {
        if let Some(repo) = &self.access.repo {
            return parse_location(repo);
        }
        let folder = Base::Data.own_folder().ok_or_else(|| {
            Error::new(
                ErrorKind::NoRepository,
                "there is no home folder to hold the default repository",
            )
            .with_hint("name one with --repo")
        })?;
        Ok(folder.join("repo").into())
    }

    /// The location as `--repo` would take it from any folder.
    pub fn repo_argument(&self) -> Result<OsString> {
        let location = self.location()?;
        Ok(location
            .local_path()
            .map_or_else(|| location.to_string().into(), Into::into))
    }

    /// Opens the repository, and asks for its password if need be.
    pub fn open(&self) -> Result<Repository> {
        self.opener()?.open()
    }

    /// The repository, not yet opened or created.
    pub fn opener(&self) -> Result<Opener> {
        let password = self
            .access
            .password
            .as_ref()
            .map(PasswordSource::read)
            .transpose()?;
        Opener::new(&self.access, &self.out, &self.location()?, password, "")
    }

    /// A second password, from its own flags or else from the variables that start with `variable`.
    pub fn other_password(
        &self,
        flags: Option<PasswordSource>,
        variable: &str,
    ) -> Result<Option<Password>> {
        flags
            .or(self.environment.password(variable)?)
            .as_ref()
            .map(PasswordSource::read)
            .transpose()
    }
}

/// Reads a repository's location as the user wrote it. A local one becomes absolute.
pub fn parse_location(text: &OsStr) -> Result<Location> {
    let location = Location::parse(text)?;
    let Some(path) = location.local_path() else {
        return Ok(location);
    };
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
