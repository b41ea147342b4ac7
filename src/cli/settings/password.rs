//! Getting a password from a variable, a file, a command or the keyboard. No message ever quotes
//! one.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::path::PathBuf;
use std::process::Stdio;

use backup::{Error, ErrorKind, Password, Result, text};
use zeroize::Zeroizing;

use super::{files, invalid};
use crate::shell;
use crate::terminal::prompt;

const MAX_SOURCE_BYTES: usize = 64 << 10;

/// Where the user said that a password is to be had.
#[derive(Clone)]
pub enum PasswordSource {
    Given(Password),
    File(PathBuf),
    Command(OsString),
}

impl PasswordSource {
    /// The source that a pair of flags names.
    pub fn of(file: Option<PathBuf>, command: Option<OsString>) -> Option<Self> {
        command.map(Self::Command).or(file.map(Self::File))
    }

    pub fn read(&self) -> Result<Password> {
        match self {
            Self::Given(password) => Ok(password.clone()),
            Self::File(path) => files::read("password file", path, MAX_SOURCE_BYTES, only_line),
            Self::Command(script) => from_command(script),
        }
    }

    /// The ways to give a password whose flags start with `role`, such as `new-`.
    pub fn advice(role: &str) -> String {
        let variable = role.to_uppercase().replace('-', "_");
        format!("use --{role}password-file, --{role}password-command or BACKUP_{variable}PASSWORD")
    }

    /// Asks on the terminal.
    pub fn ask(question: &str, role: &str) -> Result<Password> {
        password_typed(&typed(question, role)?)
    }

    /// Asks twice, since a slip in a new password would lock the user out for good.
    pub fn ask_new(role: &str) -> Result<Password> {
        let first = typed("New password", role)?;
        let password = password_typed(&first)?;
        if first != typed("The same again", role)? {
            return Err(Error::new(ErrorKind::Refused, "the two passwords differ")
                .with_hint("nothing was changed; try again"));
        }
        Ok(password)
    }
}

fn typed(question: &str, role: &str) -> Result<Zeroizing<Vec<u8>>> {
    prompt::secret(question)?.ok_or_else(|| {
        Error::new(
            ErrorKind::WrongPassword,
            "a password is needed, and there is no terminal to ask on",
        )
        .with_hint(PasswordSource::advice(role))
    })
}

fn password_typed(bytes: &[u8]) -> Result<Password> {
    Password::new(bytes)
        .map_err(|error| Error::new(ErrorKind::WrongPassword, error.to_string()).with_source(error))
}

/// Taking the first line of a key file or of random bytes would silently make a weak password.
fn only_line(bytes: &[u8]) -> Result<Password> {
    match &Zeroizing::new(text::lines(bytes)?)[..] {
        [] => Err(invalid("it is empty")),
        [line] => trimmed(line),
        _ => Err(invalid("it has more than one line").with_hint("put only the password in it")),
    }
}

fn trimmed(line: &[u8]) -> Result<Password> {
    // In a legacy code page the same letters are other bytes, and typing them would never open the
    // repository.
    let line = str::from_utf8(line)
        .map_err(|_| invalid("it is not text in UTF-8 or UTF-16").with_hint("save it as UTF-8"))?;
    Password::new(line.trim_ascii())
}

/// The first line counts, because password managers print notes after it.
fn from_command(script: &OsStr) -> Result<Password> {
    let cannot_run = |cause| Error::io("cannot run the password command", cause);
    let failed = |how: String| Error::new(ErrorKind::Other, format!("the password command {how}"));
    // Standard input may be the data of a snapshot, which the command must not eat.
    let mut child = shell::command(script)
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .spawn()
        .map_err(cannot_run)?;
    let mut printed = Zeroizing::new(Vec::new());
    let read = child
        .stdout
        .take()
        .map(|pipe| pipe.take(MAX_SOURCE_BYTES as u64).read_to_end(&mut printed));
    let status = child.wait().map_err(cannot_run)?;
    read.transpose().map_err(cannot_run)?;
    if !status.success() {
        return Err(failed(shell::describe_failure(status)));
    }
    let unusable = |error: Error| error.context("cannot use what the password command printed");
    match Zeroizing::new(text::lines(&printed).map_err(unusable)?).first() {
        Some(line) => trimmed(line).map_err(unusable),
        None => Err(failed("printed nothing".into())),
    }
}
