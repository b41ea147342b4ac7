//! Lengths of time.

use jiff::{Span, Unit};

use super::escape::quoted;
use super::size::{Decimal, split_number};
use crate::error::{Error, Result};

/// Reads a length of time such as `30d`, `2 weeks`, `1y6m` or `1h30m`.
///
/// `m` is months or minutes according to its neighbours. Alone it could be either, and is refused.
pub fn parse_duration(text: &str) -> Result<Span> {
    parse(text, LoneM::Refused)
}

/// Like [`parse_duration`], but `6m` is six months, as in the retention rules of restic and borg.
pub fn parse_retention_period(text: &str) -> Result<Span> {
    parse(text, LoneM::Months)
}

/// What the unit `m` means where no neighbour decides it.
#[derive(PartialEq, Eq)]
enum LoneM {
    Refused,
    Months,
}

fn parse(text: &str, lone_m: LoneM) -> Result<Span> {
    let refuse = |why: &str| {
        Error::invalid(format!("{} is not a length of time: {why}", quoted(text)))
            .with_hint("write it like 90min, 26h, 30d, '2 weeks', 6mo or 1y6m")
    };
    let terms = terms(&text.to_lowercase()).map_err(refuse)?;
    let mut span = Span::new();
    let mut seen = Vec::new();
    for (index, (number, unit)) in terms.iter().enumerate() {
        let before = seen.last().copied();
        let after = terms.get(index + 1).and_then(|term| term.1);
        let unit = match (*unit, before, after) {
            (Some(unit), ..) => unit,
            (None, Some(Unit::Hour), _) | (None, _, Some(Unit::Second)) => Unit::Minute,
            (None, Some(Unit::Year), _) | (None, _, Some(Unit::Week | Unit::Day | Unit::Hour)) => {
                Unit::Month
            }
            _ if lone_m == LoneM::Months => Unit::Month,
            _ => return Err(refuse("m could be minutes (min) or months (mo)")),
        };
        let (count, unit) = without_fraction(number, unit)
            .ok_or_else(|| refuse("use a smaller unit for the fraction"))?;
        if seen.contains(&unit) {
            return Err(refuse("a unit is used twice"));
        }
        seen.push(unit);
        span = set(span, unit, count).ok_or_else(|| refuse("it is too long"))?;
    }
    Ok(span)
}

/// Each number with its unit, or with `None` for a bare `m`.
fn terms(mut text: &str) -> Result<Vec<(Decimal, Option<Unit>)>, &'static str> {
    let mut terms = Vec::new();
    loop {
        let (number, rest) = split_number(text)?;
        let (word, rest) = rest.split_at(
            rest.find(|c: char| !c.is_alphabetic())
                .unwrap_or(rest.len()),
        );
        let unit = match word {
            "" => return Err("a unit is missing"),
            "m" => None,
            "y" | "yr" | "yrs" | "year" | "years" => Some(Unit::Year),
            "mo" | "mos" | "mon" | "month" | "months" => Some(Unit::Month),
            "w" | "wk" | "wks" | "week" | "weeks" => Some(Unit::Week),
            "d" | "day" | "days" => Some(Unit::Day),
            "h" | "hr" | "hrs" | "hour" | "hours" => Some(Unit::Hour),
            "min" | "mins" | "minute" | "minutes" => Some(Unit::Minute),
            "s" | "sec" | "secs" | "second" | "seconds" => Some(Unit::Second),
            _ => return Err("the unit is unknown"),
        };
        terms.push((number, unit));
        let rest = rest.trim_start_matches([' ', ',']);
        text = rest.strip_prefix("and ").unwrap_or(rest);
        if text.is_empty() {
            return Ok(terms);
        }
    }
}

/// Turns a fraction into a whole number of a smaller unit: 1.5 years are 18 months.
fn without_fraction(number: &Decimal, mut unit: Unit) -> Option<(u128, Unit)> {
    let mut digits = number.digits;
    while !digits.is_multiple_of(number.divisor) {
        let (factor, smaller) = match unit {
            Unit::Year => (12, Unit::Month),
            Unit::Week => (7, Unit::Day),
            Unit::Day => (24, Unit::Hour),
            Unit::Hour => (60, Unit::Minute),
            Unit::Minute => (60, Unit::Second),
            _ => return None,
        };
        (digits, unit) = (digits * factor, smaller);
    }
    Some((digits / number.divisor, unit))
}

fn set(span: Span, unit: Unit, count: u128) -> Option<Span> {
    let count = i64::try_from(count).ok()?;
    let span = match unit {
        Unit::Year => span.try_years(count),
        Unit::Month => span.try_months(count),
        Unit::Week => span.try_weeks(count),
        Unit::Day => span.try_days(count),
        Unit::Hour => span.try_hours(count),
        Unit::Minute => span.try_minutes(count),
        _ => span.try_seconds(count),
    };
    span.ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_in_the_usual_spellings() {
        for (text, iso) in [
            ("30d", "P30D"),
            ("2 Weeks", "P2W"),
            ("1y6m", "P1Y6M"),
            ("2y5m7d3h", "P2Y5M7DT3H"),
            ("1h30m", "PT1H30M"),
            ("48H", "PT48H"),
            ("1.5 days", "PT36H"),
            ("1 year, 2 months and 3 days", "P1Y2M3D"),
        ] {
            assert_eq!(parse_duration(text).unwrap().to_string(), iso, "{text}");
        }
    }

    #[test]
    fn a_lone_m_is_months_only_in_retention() {
        assert!(
            parse_duration("6m")
                .unwrap_err()
                .to_string()
                .contains("minutes (min) or months (mo)")
        );
        assert_eq!(parse_retention_period("6m").unwrap().to_string(), "P6M");
    }

    #[test]
    fn malformed_durations_are_refused() {
        for text in [
            "",
            "30",
            "-3d",
            "3 fortnights",
            "1d1d",
            "1.5mo",
            "99999999y",
            "d",
        ] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
