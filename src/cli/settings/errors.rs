//! The errors of settings that cannot be used.

use backup::{Error, ErrorKind};

/// An error for arguments or settings that make no sense, which exits with code 2.
pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// The first paragraph of one of clap's errors, on one line.
pub fn usage_error(error: &clap::Error) -> Error {
    let text = error.render().to_string();
    let words: Vec<_> = text
        .split("\n\n")
        .next()
        .unwrap_or_default()
        .split_whitespace()
        .collect();
    invalid(words.join(" ").trim_start_matches("error: "))
}
