//! The `BACKUP_*` variables, read once.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use backup::{Password, Result};

use super::PasswordSource;
use super::files::expand_home;

/// The variables that were set and not empty when the program started.
#[derive(Clone, Default)]
pub struct Environment(BTreeMap<String, OsString>);

impl Environment {
    /// Reads the variables, and removes those that may hold a password so that no child process
    /// inherits them.
    ///
    /// # Safety
    ///
    /// No other thread may be running.
    pub unsafe fn take() -> Self {
        let ours: BTreeMap<_, _> = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value)))
            .filter(|(name, value)| name.starts_with("BACKUP_") && !value.is_empty())
            .collect();
        for name in ours
            .keys()
            .filter(|name| name.ends_with("_PASSWORD") || name.ends_with("_PASSWORD_COMMAND"))
        {
            // SAFETY: the caller promises that no other thread can be reading the environment.
            unsafe { std::env::remove_var(name) };
        }
        Self(ours)
    }

    pub fn get(&self, name: &str) -> Option<OsString> {
        self.0.get(name).cloned()
    }

    pub fn path(&self, name: &str) -> Result<Option<PathBuf>> {
        self.0
            .get(name)
            .map(|path| expand_home(path.as_ref()))
            .transpose()
    }

    /// The password that `NAME_COMMAND`, `NAME_FILE` or `NAME` gives, in that order.
    pub fn password(&self, name: &str) -> Result<Option<PasswordSource>> {
        let indirect = PasswordSource::of(
            self.path(&format!("{name}_FILE"))?,
            self.get(&format!("{name}_COMMAND")),
        );
        let given = self
            .get(name)
            .map(|password| Password::new(password.into_vec()))
            .transpose()?;
        Ok(indirect.or(given.map(PasswordSource::Given)))
    }
}
