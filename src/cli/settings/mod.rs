//! Where settings come from. A flag beats a variable, which beats the config file.

mod config;
mod environment;
pub mod files;
mod globals;
pub mod lists;
mod password;
pub mod values;

use backup::{Error, ErrorKind};

pub use config::Config;
pub use environment::Environment;
pub use globals::{Access, Globals};
pub use password::PasswordSource;

/// An error for arguments or settings that make no sense, which exits with code 2.
pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// The first paragraph of one of clap's errors, on one line.
pub fn usage_error(error: &clap::Error) -> Error {
    let text = error.render().to_string();
    let words: Vec<_> = text.split("\n\n").next().unwrap_or_default().split_whitespace().collect();
    invalid(words.join(" ").trim_start_matches("error: "))
}
