//! The config file. Its keys are the names of flags, and clap reads its values, so the two cannot
//! drift apart.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use backup::storage::Location;
use backup::text::{self, escape_path};
use backup::{Error, ErrorKind, Result};
use clap::{Arg, ArgAction, Args, Command};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::files::{self, Base};
use super::{invalid, usage_error};
use crate::terminal::format::label;

const MAX_BYTES: usize = 1 << 20;
const PROFILES: &str = "profiles";

/// The settings at the top of the file, and its profiles.
#[derive(Clone, Default)]
pub struct Config {
    /// The absolute path of the file, if there is one.
    pub path: Option<PathBuf>,
    top: Profile,
    profiles: BTreeMap<String, Profile>,
}

/// For each key, the arguments that would say the same on the command line.
#[derive(Clone, Default)]
pub struct Profile(BTreeMap<String, Vec<OsString>>);

impl Config {
    /// Reads the file that was named, or else the default one if it exists. `flags` defines the
    /// keys.
    pub fn load(named: Option<PathBuf>, flags: Command) -> Result<Self> {
        let default = || Self::default_path().filter(|path| path.symlink_metadata().is_ok());
        let Some(path) = named.or_else(default) else {
            return Ok(Self::default());
        };
        let path = files::absolute(&path)?;
        let text = files::read("config file", &path, MAX_BYTES, |bytes| {
            String::from_utf8(text::decode(bytes)?).map_err(|_| {
                invalid("it is not text in UTF-8 or UTF-16").with_hint("save it as UTF-8")
            })
        })?;
        Reader {
            path: &path,
            text: &text,
            flags,
        }
        .config()
    }

    fn default_path() -> Option<PathBuf> {
        Some(Base::Config.own_folder()?.join("config.toml"))
    }

    pub fn profile_names(&self) -> impl Iterator<Item = &str> {
        self.profiles.keys().map(String::as_str)
    }

    /// A profile laid over the top of the file, or the top alone.
    pub fn profile(&self, name: Option<&str>) -> Result<Profile> {
        let mut merged = self.top.clone();
        let Some(name) = name else { return Ok(merged) };
        let own = self
            .profiles
            .get(name)
            .ok_or_else(|| self.no_such_profile(name))?;
        // A profile's password replaces the shared one, whichever way each is given.
        for (stem, _) in own.0.keys().filter_map(|key| key.split_once("password-")) {
            merged
                .0
                .retain(|key, _| !key.starts_with(&format!("{stem}password-")));
        }
        merged.0.extend(own.0.clone());
        Ok(merged)
    }

    fn no_such_profile(&self, name: &str) -> Error {
        let names: Vec<_> = self.profile_names().map(label).collect();
        let file = self
            .path
            .clone()
            .or_else(Self::default_path)
            .unwrap_or("the config file".into());
        let hint = match closest(name, self.profile_names()) {
            Some(close) => format!("did you mean '{}'?", label(close)),
            None if names.is_empty() => {
                format!("add [{PROFILES}.{}] to {}", label(name), escape_path(&file))
            }
            None => format!("{} has {}", escape_path(&file), names.join(", ")),
        };
        Error::new(
            ErrorKind::NotFound,
            format!("there is no profile '{}'", label(name)),
        )
        .with_hint(hint)
    }
}

impl Profile {
    /// Reads the keys that `T` has flags for.
    pub fn parse<T: Args>(&self) -> Result<T> {
        let flags = T::augment_args(Command::new("config"));
        let words: Vec<_> = flags
            .get_arguments()
            .filter_map(|flag| self.0.get(flag.get_long()?))
            .flatten()
            .collect();
        (flags.no_binary_name(true).try_get_matches_from(words))
            .and_then(|matches| T::from_arg_matches(&matches))
            .map_err(|error| usage_error(&error).context("in the config file"))
    }
}

struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    flags: Command,
}

impl Reader<'_> {
    fn config(&self) -> Result<Config> {
        let mut top = DeTable::parse(self.text)
            .map(Spanned::into_inner)
            .map_err(|error| {
                let offset = error.span().unwrap_or_default().start;
                self.error_at(offset, error.message())
                    .with_hint(self.syntax_hint(offset))
            })?;
        let mut profiles = BTreeMap::new();
        if let Some(tables) = top.remove(PROFILES) {
            for (name, table) in self.table(&tables)? {
                profiles.insert(
                    name.get_ref().to_string(),
                    self.profile(self.table(table)?)?,
                );
            }
        }
        Ok(Config {
            path: Some(self.path.to_owned()),
            top: self.profile(&top)?,
            profiles,
        })
    }

    fn table<'v, 't>(&self, value: &'v Spanned<DeValue<'t>>) -> Result<&'v DeTable<'t>> {
        let misplaced = || {
            self.error_at(
                value.span().start,
                &format!("a profile starts with [{PROFILES}.NAME]"),
            )
        };
        value.get_ref().as_table().ok_or_else(misplaced)
    }

    fn profile(&self, table: &DeTable<'_>) -> Result<Profile> {
        let mut profile = Profile::default();
        for (spelling, value) in table {
            let key = spelling.get_ref().replace('_', "-");
            let at_key = |error: Error| error.context(self.place(spelling.span().start));
            let flag = self
                .flags
                .get_arguments()
                .find(|flag| flag.get_long() == Some(&key));
            let flag =
                flag.ok_or_else(|| at_key(self.unknown_key(spelling.get_ref(), value.get_ref())))?;
            let words = self
                .words(&key, flag, value.get_ref())
                .map_err(|error| at_key(error.context(&key)))?;
            if profile.0.insert(key.clone(), words).is_some() {
                return Err(at_key(invalid(format!("{key} is set twice"))));
            }
        }
        Ok(profile)
    }

    fn unknown_key(&self, key: &str, value: &DeValue<'_>) -> Error {
        let keys = self
            .flags
            .get_arguments()
            .filter_map(Arg::get_long)
            .filter(|_| !value.is_table());
        let hint = match closest(key, keys.chain([PROFILES])) {
            _ if key == "password" => "use password-file or password-command".to_owned(),
            Some(close) => format!("did you mean '{close}'?"),
            None if value.is_table() => {
                format!("a profile starts with [{PROFILES}.NAME], and has no sections")
            }
            None => "`backup run --help` lists the keys".to_owned(),
        };
        invalid(format!("the key '{}' is unknown", label(key))).with_hint(hint)
    }

    fn words(&self, key: &str, flag: &Arg, value: &DeValue<'_>) -> Result<Vec<OsString>> {
        let values: Vec<_> = match (flag.get_action(), value) {
            (ArgAction::SetTrue, DeValue::Boolean(on)) => {
                return Ok(on.then(|| format!("--{key}").into()).into_iter().collect());
            }
            (ArgAction::SetTrue, _) => {
                return Err(invalid("it must be true or false, without quotes"));
            }
            (ArgAction::Append, DeValue::Array(list)) => {
                list.iter().map(Spanned::get_ref).collect()
            }
            _ => vec![value],
        };
        let word = |value| {
            let mut word = OsString::from(format!("--{key}="));
            word.push(self.anchored(flag, scalar(value)?));
            Ok(word)
        };
        let words = values.into_iter().map(word).collect::<Result<Vec<_>>>()?;
        // Values are tried here, where their line is known. Conflicts between keys show when they
        // are used.
        match self
            .flags
            .clone()
            .no_binary_name(true)
            .try_get_matches_from(&words)
        {
            Ok(_) => Ok(words),
            Err(error) => Err(std::error::Error::source(&error)
                .map_or(usage_error(&error), |why| invalid(why.to_string()))),
        }
    }

    /// A relative path starts at the config file, since a scheduled run has no particular working
    /// folder.
    fn anchored(&self, flag: &Arg, value: String) -> OsString {
        let is_path = match flag
            .get_value_names()
            .and_then(<[_]>::first)
            .map(|name| name.as_str())
        {
            Some("FILE" | "DIR" | "PATH") => !value.is_empty(),
            Some("REPO") => {
                Location::parse(value.as_ref()).is_ok_and(|location| !location.is_remote())
            }
            _ => false,
        };
        match self.path.parent() {
            Some(folder) if is_path && !value.starts_with('~') => folder.join(value).into(),
            _ => value.into(),
        }
    }

    /// Text that was pasted from a page or a word processor has faults that are hard to see.
    fn syntax_hint(&self, offset: usize) -> &'static str {
        let line = self
            .text
            .lines()
            .nth(self.lines_before(offset))
            .unwrap_or_default();
        if line.contains(|c: char| c.is_whitespace() && !c.is_ascii()) {
            "the line has a non-breaking or other special space; type an ordinary one"
        } else if line.contains(['“', '”', '„', '‘', '’']) {
            "the line has curly quotes; type straight ones"
        } else {
            "the file is TOML: write key = \"text\", key = [\"a\", \"b\"] or key = true"
        }
    }

    fn lines_before(&self, offset: usize) -> usize {
        self.text
            .bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
    }

    fn place(&self, offset: usize) -> String {
        format!(
            "{}, line {}",
            escape_path(self.path),
            self.lines_before(offset) + 1
        )
    }

    fn error_at(&self, offset: usize, message: &str) -> Error {
        invalid(message).context(self.place(offset))
    }
}

fn scalar(value: &DeValue<'_>) -> Result<String> {
    match value {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().to_owned()),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        _ => Err(invalid(format!(
            "it takes text or a number, not this {}",
            value.type_str()
        ))),
    }
}

/// The candidate that `typed` is most likely a slip for.
fn closest<'a>(typed: &str, candidates: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.to_lowercase().chars().take(64).collect();
    let scored = candidates.map(|candidate| (strsim::jaro_winkler(&typed, candidate), candidate));
    scored
        .filter(|(score, _)| *score > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, candidate)| candidate)
}
