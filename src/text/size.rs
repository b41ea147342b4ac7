//! Sizes and percentages.

use super::escape::quoted;
use crate::error::{Error, Result};

/// Reads a size such as `4096`, `500m`, `1.5 GB` or `2GiB`.
///
/// As in GNU coreutils, `K` and `KiB` are 1024 bytes and `KB` is 1000. Case does not matter.
pub fn parse_size(text: &str) -> Result<u64> {
    let refuse = |why: &str| {
        Error::invalid(format!("{} is not a size: {why}", quoted(text)))
            .with_hint("write it like 500M, 1.5GB or 2GiB")
    };
    let (number, unit) = split_number(text).map_err(refuse)?;
    let unit = unit.to_ascii_lowercase();
    let scale = match unit.as_bytes() {
        [] | b"b" | b"byte" | b"bytes" => Some(1),
        [prefix] | [prefix, b'i'] | [prefix, b'i', b'b'] => {
            power(*prefix).map(|power| 1024_u128.pow(power))
        }
        [prefix, b'b'] => power(*prefix).map(|power| 1000_u128.pow(power)),
        _ => None,
    };
    let scale = scale.ok_or_else(|| refuse("the unit is unknown"))?;
    if scale == 1 && number.digits % number.divisor != 0 {
        return Err(refuse("a fraction needs a unit"));
    }
    let bytes = number
        .digits
        .checked_mul(scale)
        .and_then(|bytes| (bytes / number.divisor).try_into().ok());
    bytes.ok_or_else(|| refuse("it is too large"))
}

fn power(prefix: u8) -> Option<u32> {
    b"kmgtp"
        .iter()
        .zip(1..)
        .find_map(|(&letter, power)| (letter == prefix).then_some(power))
}

/// Reads a number from 0 to 100, with or without `%`.
pub fn parse_percent(text: &str) -> Result<f64> {
    let refuse = |why: &str| {
        Error::invalid(format!("{} is not a percentage: {why}", quoted(text)))
            .with_hint("write it like 5 or 2.5%")
    };
    match split_number(text).map_err(refuse)? {
        (number, "" | "%") if number.digits <= 100 * number.divisor => {
            Ok(number.digits as f64 / number.divisor as f64)
        }
        (_, "" | "%") => Err(refuse("it is more than 100")),
        _ => Err(refuse("only % may follow the number")),
    }
}

/// A size for people, to three or four digits: `512 B`, `1.50 MiB`, `224 GiB`.
pub fn format_size(bytes: u64) -> String {
    if bytes < 1024 {
        return format!("{bytes} B");
    }
    let mut value = bytes as f64 / 1024.0;
    let mut unit = "KiB";
    for larger in ["MiB", "GiB", "TiB", "PiB", "EiB"] {
        if value >= 1023.5 {
            (value, unit) = (value / 1024.0, larger);
        }
    }
    let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
    format!("{value:.decimals$} {unit}")
}

/// An exact decimal fraction.
pub(super) struct Decimal {
    pub digits: u128,
    pub divisor: u128,
}

/// Splits a leading number from what follows it. A comma may group thousands or mark the fraction.
pub(super) fn split_number(text: &str) -> Result<(Decimal, &str), &'static str> {
    let text = text.trim();
    let end = text
        .find(|c| !matches!(c, '0'..='9' | '.' | ',' | '_'))
        .unwrap_or(text.len());
    let number = text[..end].replace('_', "");
    if !number.contains(|c: char| c.is_ascii_digit()) {
        return Err(if text.starts_with('-') {
            "it is negative"
        } else {
            "a number is missing"
        });
    }
    if number.len() > 30 {
        return Err("it has too many digits");
    }
    let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
    let groups: Vec<_> = whole.split(',').collect();
    let (whole, fraction) = match groups[..] {
        [before, after] if fraction.is_empty() && (after.len() != 3 || before == "0") => {
            (before.to_owned(), after)
        }
        [_, _] if fraction.is_empty() => {
            return Err("the comma could mark thousands or a fraction");
        }
        _ if groups[1..].iter().all(|group| group.len() == 3) => (groups.concat(), fraction),
        _ => return Err("the commas are misplaced"),
    };
    let digits = (whole + fraction)
        .parse()
        .map_err(|_| "the number is malformed")?;
    Ok((
        Decimal {
            digits,
            divisor: 10_u128.pow(fraction.len() as u32),
        },
        text[end..].trim_start(),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_the_usual_spellings() {
        for (text, bytes) in [
            ("0", 0),
            (" 12 bytes ", 12),
            ("64K", 65_536),
            ("500m", 500 << 20),
            ("1.5 GB", 1_500_000_000),
            ("1,5\u{a0}gb", 1_500_000_000),
            ("2GiB", 2 << 30),
            (".5Ti", 1 << 39),
            ("1,000,000", 1_000_000),
            ("18446744073709551615", u64::MAX),
        ] {
            assert_eq!(parse_size(text).unwrap(), bytes, "{text}");
        }
    }

    #[test]
    fn unclear_sizes_are_refused_with_the_cause() {
        for (text, cause) in [
            ("", "number is missing"),
            ("-1G", "negative"),
            ("1,500 MB", "comma"),
            ("1.2.3M", "malformed"),
            ("1.5", "needs a unit"),
            ("8 Mbit", "unit"),
            ("99999P", "too large"),
        ] {
            assert!(
                parse_size(text).unwrap_err().to_string().contains(cause),
                "{text}"
            );
        }
    }

    #[test]
    fn percentages_lie_between_0_and_100() {
        assert_eq!(
            ["0", "2.5%", "100 %"].map(|text| parse_percent(text).unwrap()),
            [0.0, 2.5, 100.0]
        );
        assert!(
            ["100.1", "-1", "NaN", "5G"]
                .iter()
                .all(|text| parse_percent(text).is_err())
        );
    }

    #[test]
    fn sizes_are_rounded_into_the_next_unit() {
        let shown = [1023, 1024, 10_239, (1 << 20) - 1, 224 << 30, u64::MAX].map(format_size);
        assert_eq!(
            shown,
            [
                "1023 B", "1.00 KiB", "10.0 KiB", "1.00 MiB", "224 GiB", "16.0 EiB"
            ]
        );
    }
}
