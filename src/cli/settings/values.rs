//! Parsers for the values of flags, in the form that clap wants.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use backup::{Error, Result, text};
use clap::builder::{OsStringValueParser, TypedValueParser};
use jiff::tz::TimeZone;
use jiff::{Span, Timestamp, ZonedDateTime};

use super::files::expand_home;

/// clap shows only an error's message, so the hint has to be part of it.
pub fn explained<T>(result: Result<T>) -> Result<T, String> {
    result.map_err(|error| match crate::terminal::remedy::hint(&error) {
        Some(hint) => format!("{error}; {hint}"),
        None => error.to_string(),
    })
}

/// Any of the library's types that parses, such as a chunker.
pub fn parsed<T: FromStr<Err = Error>>(text: &str) -> Result<T, String> {
    explained(text.parse())
}

/// A path in which `~` is expanded, since shells leave `--flag=~/x` alone.
pub fn path() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().try_map(|text: OsString| match text.is_empty() {
        true => Err("the path is empty".to_owned()),
        false => explained(expand_home(text.as_ref())),
    })
}

pub fn size(text: &str) -> Result<u64, String> {
    explained(text::parse_size(text))
}

/// Bytes a second. A bare number is KiB, as in restic and borg.
pub fn rate(text: &str) -> Result<u64, String> {
    match text.trim().parse::<u64>() {
        Ok(kibibytes) => Ok(kibibytes.saturating_mul(1024)),
        Err(_) => size(text.trim().trim_end_matches("/s")),
    }
}

pub fn percent(text: &str) -> Result<f64, String> {
    explained(text::parse_percent(text))
}

pub fn duration(text: &str) -> Result<Span, String> {
    explained(text::parse_duration(text))
}

/// The library would quietly clamp a lease outside these bounds.
pub fn lease(text: &str) -> Result<Duration, String> {
    let end = Timestamp::UNIX_EPOCH
        .to_zoned_datetime(TimeZone::UTC)
        .checked_add(duration(text)?)
        .ok();
    end.and_then(|end| {
        SystemTime::try_from(end.timestamp())
            .ok()?
            .duration_since(SystemTime::UNIX_EPOCH)
            .ok()
    })
    .filter(|lease| (Duration::from_secs(1)..=Duration::from_secs(24 * 3600)).contains(lease))
    .ok_or_else(|| "it must be from 1s to 24h".to_owned())
}

pub fn retention_period(text: &str) -> Result<Span, String> {
    explained(text::parse_retention_period(text))
}

/// The first instant of a time such as `2026-03-01`.
pub fn time(text: &str) -> Result<Timestamp, String> {
    explained(text::parse_time(text, &ZonedDateTime::now())).map(|range| *range.start())
}

/// How many to keep, where `all`, `unlimited` and `-1` set no limit.
pub fn count(text: &str) -> Result<u32, String> {
    match text.trim() {
        "all" | "unlimited" | "-1" => Ok(u32::MAX),
        number => number
            .parse()
            .map_err(|_| "it must be a whole number, or 'all'".to_owned()),
    }
}

/// A host, a name or a tag.
pub fn label(text: &str) -> Result<String, String> {
    match text.trim() {
        "" => Err("it is empty".to_owned()),
        label => Ok(label.to_owned()),
    }
}

pub fn threads(text: &str) -> Result<NonZeroUsize, String> {
    const MOST: usize = 1024;
    let threads = text
        .parse()
        .ok()
        .filter(|threads: &NonZeroUsize| threads.get() <= MOST);
    threads.ok_or_else(|| format!("it must be a whole number from 1 to {MOST}"))
}

/// Undoes the escapes with which names are shown. A doubled backslash means the same in a glob, so
/// it stays.
pub fn glob(typed: &[u8]) -> Vec<u8> {
    let (mut glob, mut rest) = (Vec::new(), typed);
    while let Some(at) = rest.windows(2).position(|pair| pair == br"\\") {
        glob.extend(text::unescape(&rest[..at]).iter().chain(br"\\"));
        rest = &rest[at + 2..];
    }
    glob.extend(text::unescape(rest));
    glob
}
