//! The `key=value,…` part of a spec: its syntax, its numbers, and suggestions for typos.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::rule::Size;
use crate::error::{Error, ErrorKind, Result};

pub(super) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// The pairs of a spec. Each key is known and occurs once.
pub(super) struct Keys<'a>(Vec<(&'a str, &'a str)>);

impl<'a> Keys<'a> {
    pub fn parse(text: Option<&'a str>, known: &[&str]) -> Result<Self> {
        let mut keys = Self(Vec::new());
        for pair in text.into_iter().flat_map(|text| text.split(',')) {
            let Some((key, value)) = pair.split_once('=') else {
                return Err(invalid(format!("{pair:?} is not of the form key=value"))
                    .with_hint(format!("the keys are {}", known.join(", "))));
            };
            let key = key.trim();
            if !known.contains(&key) {
                return Err(unknown("key", key, known));
            }
            if keys.has(key) {
                return Err(invalid(format!("{key} is given twice")));
            }
            keys.0.push((key, value.trim()));
        }
        Ok(keys)
    }

    pub fn has(&self, key: &str) -> bool {
        self.text(key).is_some()
    }

    pub fn text(&self, key: &str) -> Option<&'a str> {
        self.0.iter().find(|pair| pair.0 == key).map(|pair| pair.1)
    }

    pub fn number<T>(&self, key: &str, range: RangeInclusive<T>) -> Result<Option<T>>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        self.within(
            key,
            &range,
            format_args!("{} to {}", range.start(), range.end()),
        )
    }

    pub fn size(&self, key: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
        self.within(
            key,
            &range,
            format_args!("{} to {}", Size(*range.start()), Size(*range.end())),
        )
    }

    fn within<T>(
        &self,
        key: &str,
        range: &RangeInclusive<T>,
        limits: impl Display,
    ) -> Result<Option<T>>
    where
        T: TryFrom<i128> + PartialOrd,
    {
        let Some(text) = self.text(key) else {
            return Ok(None);
        };
        let number = number(text).ok_or_else(|| {
            invalid(format!("{key} must be a whole number, not {text:?}"))
                .with_hint("write it as 65536, 0x10000 or 64K")
        })?;
        match T::try_from(number) {
            Ok(number) if range.contains(&number) => Ok(Some(number)),
            _ => Err(invalid(format!("{key} must be from {limits}, not {text}"))),
        }
    }
}

/// Reads `12`, `-12`, `0xc`, `12K`, `12KiB` and the like. Too many digits saturate, to fail a range
/// check.
fn number(text: &str) -> Option<i128> {
    let text = text.to_ascii_lowercase();
    let (sign, text) = text
        .strip_prefix('-')
        .map_or((1, text.as_str()), |rest| (-1, rest));
    let (radix, text) = text
        .strip_prefix("0x")
        .map_or((10, text), |rest| (16, rest));
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_digit(radix))
            .unwrap_or(text.len()),
    );
    let scale: i128 = match unit {
        _ if digits.is_empty() => return None,
        "" | "b" => 1,
        "k" | "kb" | "kib" => 1 << 10,
        "m" | "mb" | "mib" => 1 << 20,
        "g" | "gb" | "gib" => 1 << 30,
        _ => return None,
    };
    Some(
        sign * i128::from_str_radix(digits, radix)
            .unwrap_or(i128::MAX)
            .saturating_mul(scale),
    )
}

/// The error for a word that is none of `known`, with the nearest one if any is near.
pub(super) fn unknown(what: &str, word: &str, known: &[&str]) -> Error {
    let lower = word.to_lowercase();
    let nearest = known
        .iter()
        .map(|name| (strsim::damerau_levenshtein(&lower, name), *name))
        .filter(|&(edits, name)| {
            edits <= name.len().div_ceil(3)
                || lower.starts_with(name)
                || (lower.len() > 2 && name.starts_with(&lower))
        })
        .min_by_key(|&(edits, _)| edits);
    let guess = nearest
        .map(|(_, name)| format!(" (did you mean {name}?)"))
        .unwrap_or_default();
    invalid(format!("unknown {what} {word:?}{guess}"))
        .with_hint(format!("choose from {}", known.join(", ")))
}
