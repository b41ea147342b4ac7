//! The user's folders, and the small text files that they keep settings and lists in.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use backup::text::{escape_path, format_size};
use backup::{Error, ErrorKind, Result};

/// The user's home folder, from `HOME` or else the list of users.
pub fn home() -> Option<PathBuf> {
    std::env::home_dir().filter(|home| home.is_absolute())
}

/// Replaces a leading `~` with the home folder.
pub fn expand_home(path: &Path) -> Result<PathBuf> {
    let Ok(rest) = path.strip_prefix("~") else {
        return Ok(path.to_owned());
    };
    let home = home().ok_or_else(|| {
        Error::new(
            ErrorKind::NotFound,
            "there is no home folder for ~ to stand for",
        )
        .with_hint("set HOME")
    })?;
    Ok(home.join(rest).components().collect())
}

/// The kinds of folder in the XDG base directory specification.
#[derive(Clone, Copy)]
pub enum Base {
    Cache,
    Config,
    Data,
    State,
}

impl Base {
    /// Its variable, and its usual place in the home folder.
    fn names(self) -> (&'static str, &'static str) {
        match self {
            Self::Cache => ("XDG_CACHE_HOME", ".cache"),
            Self::Config => ("XDG_CONFIG_HOME", ".config"),
            Self::Data => ("XDG_DATA_HOME", ".local/share"),
            Self::State => ("XDG_STATE_HOME", ".local/state"),
        }
    }

    /// The variable and its value, if it is set. The specification says to ignore a relative one.
    pub fn setting(self) -> Option<(&'static str, PathBuf)> {
        let variable = self.names().0;
        std::env::var_os(variable)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
            .map(|path| (variable, path))
    }

    /// The folder that all programs share.
    pub fn folder(self) -> Option<PathBuf> {
        self.setting()
            .map(|(_, path)| path)
            .or_else(|| Some(home()?.join(self.names().1)))
    }

    /// This program's folder within it.
    pub fn own_folder(self) -> Option<PathBuf> {
        Some(self.folder()?.join("backup"))
    }
}

/// Whether reading `path` takes from standard input.
pub fn is_standard_input(path: &Path) -> bool {
    ["-", "/dev/stdin"].map(Path::new).contains(&path)
}

/// A file, or standard input for `-`.
pub fn open_input(path: &Path) -> io::Result<Box<dyn Read + Send>> {
    Ok(if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    })
}

/// Reads a file of at most `limit` bytes and hands it to `decode`. Errors name it as `what`.
pub fn read<T>(
    what: &str,
    path: &Path,
    limit: usize,
    decode: impl FnOnce(&[u8]) -> Result<T>,
) -> Result<T> {
    let failed = format!("cannot read the {what} {}", escape_path(path));
    let mut bytes = zeroize::Zeroizing::new(Vec::new());
    open_input(path)
        .and_then(|input| input.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| Error::io(&failed, cause))?;
    if bytes.len() > limit {
        let message = format!("{failed}: it is longer than {}", format_size(limit as u64));
        return Err(super::invalid(message).with_hint("check that this is the file you meant"));
    }
    decode(&bytes).map_err(|error| error.context(failed))
}

/// The path from the root, without following links.
pub fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path)
        .map_err(|cause| Error::io(format!("cannot locate {}", escape_path(path)), cause))
}
