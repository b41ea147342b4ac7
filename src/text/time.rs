//! Dates and times of day, absolute or counted back from now.

use std::ops::RangeInclusive;

use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp, ZonedDateTime};

use super::duration::{parse_duration, parse_retention_period};
use super::escape::quoted;
use crate::error::{Error, Result};

const MAX_LENGTH: usize = 100;
const UNKNOWN_FORM: &str = "its form is unknown";

/// Reads a time such as `2026-03-01`, `2026-03-01 14:30`, `1 March 2026`, `yesterday` or `3d`
/// (ago).
///
/// The result runs from the first to the last instant that the text stands for: a whole day for a
/// date, a minute for `14:30`. Without an offset, the zone is that of `now`.
pub fn parse_time(text: &str, now: &ZonedDateTime) -> Result<RangeInclusive<Timestamp>> {
    let refuse = |why: &str| {
        Error::invalid(format!("{} is not a time: {why}", quoted(text)))
            .with_hint("write it like 2026-03-01, '2026-03-01 14:30', yesterday or 3d")
    };
    if text.len() > MAX_LENGTH {
        return Err(refuse("it is too long"));
    }
    let lower = text.trim().to_lowercase();
    if lower == "now" {
        return Ok(now.timestamp()..=now.timestamp());
    }
    let why = match absolute(&lower, now) {
        Ok(range) => return Ok(range),
        Err(why) => why,
    };
    let length = lower.trim_end_matches("ago").trim_end();
    match parse_duration(length) {
        Ok(span) => {
            let then = now
                .checked_sub(span)
                .map_err(|_| refuse("it is too long ago"))?
                .timestamp();
            Ok(then..=then)
        }
        Err(error) if parse_retention_period(length).is_ok() => Err(error),
        Err(_) => Err(refuse(why)),
    }
}

fn absolute(text: &str, now: &ZonedDateTime) -> Result<RangeInclusive<Timestamp>, &'static str> {
    const OUT_OF_RANGE: &str = "it is out of range";
    let (day, clock) = split_clock(text);
    let date = date(day, now.date())?;
    let Some(clock) = clock else {
        let start = |date: Date| {
            date.to_zoned_datetime(now.time_zone().clone())
                .map(|day| day.timestamp())
        };
        let next = date.tomorrow().and_then(start).map_err(|_| OUT_OF_RANGE)?;
        return Ok(start(date).map_err(|_| OUT_OF_RANGE)?..=next - SignedDuration::from_nanos(1));
    };
    let (clock, zone) = split_zone(clock)?;
    let (time, precision) = time_of_day(clock).ok_or("there is no such time of day")?;
    let zone = zone.as_ref().unwrap_or(now.time_zone());
    let first = zone
        .to_timestamp(date.to_datetime(time))
        .map_err(|_| OUT_OF_RANGE)?;
    Ok(first
        ..=first
            .checked_add(precision - SignedDuration::from_nanos(1))
            .map_err(|_| OUT_OF_RANGE)?)
}

/// The time of day starts with the digits before the first colon.
fn split_clock(text: &str) -> (&str, Option<&str>) {
    let Some((before, _)) = text.split_once(':') else {
        return (text, None);
    };
    let day = before.trim_end_matches(|c: char| c.is_ascii_digit());
    let clock = &text[day.len()..];
    let day = day.trim_end_matches([' ', ',', '_']);
    let before_t = day
        .strip_suffix('t')
        .filter(|day| day.ends_with(|c: char| c.is_ascii_digit()));
    let day = before_t.or_else(|| day.strip_suffix(" at")).unwrap_or(day);
    (if day.is_empty() { "today" } else { day }, Some(clock))
}

fn split_zone(clock: &str) -> Result<(&str, Option<TimeZone>), &'static str> {
    if let Some(clock) = ["z", "utc", "gmt"]
        .iter()
        .find_map(|name| clock.strip_suffix(name))
    {
        return Ok((clock, Some(TimeZone::UTC)));
    }
    let Some(sign_at) = clock.find(['+', '-']) else {
        return Ok((clock, None));
    };
    let (clock, offset) = clock.split_at(sign_at);
    let digits = offset[1..].replacen(':', "", 1);
    let hours_and_minutes = match digits.len() {
        2 => number::<i32>(&digits).map(|hours| (hours, 0)),
        4 => number::<i32>(&digits).map(|both| (both / 100, both % 100)),
        _ => None,
    };
    let sign = if offset.starts_with('-') { -1 } else { 1 };
    let offset = hours_and_minutes
        .filter(|(_, minutes)| *minutes < 60)
        .and_then(|(hours, minutes)| {
            Offset::from_seconds(sign * (hours * 3600 + minutes * 60)).ok()
        })
        .ok_or("the offset from UTC is malformed")?;
    Ok((clock, Some(TimeZone::fixed(offset))))
}

/// The time, and how much of the clock its last digit stands for.
fn time_of_day(clock: &str) -> Option<(Time, SignedDuration)> {
    let clock = clock.trim();
    let half_day = clock.strip_suffix("am").map(|clock| (clock, 0));
    let half_day = half_day.or_else(|| clock.strip_suffix("pm").map(|clock| (clock, 12)));
    let (hour, rest) = half_day
        .map_or(clock, |(clock, _)| clock.trim_end())
        .split_once(':')?;
    let hour = match (number::<i8>(hour)?, half_day) {
        (hour, None) => hour,
        (hour @ 1..=12, Some((_, added))) => hour % 12 + added,
        _ => return None,
    };
    if !rest
        .bytes()
        .all(|byte| matches!(byte, b'0'..=b'9' | b':' | b'.' | b','))
    {
        return None;
    }
    let precision = match rest.len() {
        2 => SignedDuration::from_secs(60),
        5 => SignedDuration::from_secs(1),
        _ => SignedDuration::from_nanos(1),
    };
    Some((format!("{hour:02}:{rest}").parse().ok()?, precision))
}

fn date(text: &str, today: Date) -> Result<Date, &'static str> {
    const WEEKDAYS: [&str; 7] = [
        "monday",
        "tuesday",
        "wednesday",
        "thursday",
        "friday",
        "saturday",
        "sunday",
    ];
    let mut words: Vec<_> = text
        .split([' ', ',', '-', '/', '.'])
        .filter(|word| !word.is_empty())
        .collect();
    let weekday = |word: &str| position(&WEEKDAYS, word);
    match words[..] {
        ["today"] => return Ok(today),
        ["yesterday"] => return today.yesterday().map_err(|_| UNKNOWN_FORM),
        [name] | ["last", name] if weekday(name).is_some() => {
            let days_before =
                std::iter::successors(today.yesterday().ok(), |day| day.yesterday().ok());
            let is_named = |day: &Date| Some(day.weekday().to_monday_one_offset()) == weekday(name);
            return days_before.take(7).find(is_named).ok_or(UNKNOWN_FORM);
        }
        [all] if all.len() == 8 && all.is_ascii() => words = vec![&all[..4], &all[4..6], &all[6..]],
        [name, _, _, _] if weekday(name).is_some() => drop(words.remove(0)),
        _ => {}
    }
    let (year, month, day) = match words[..] {
        [year, month, day] if year.len() == 4 && number::<i16>(year).is_some() => {
            (year, month, day)
        }
        [first, second, year] if year.len() == 4 => {
            match (number::<i8>(first), number::<i8>(second)) {
                (None, _) if month_number(first).is_some() => (year, first, second),
                // Wherever dates are written with dots, the day comes first.
                _ if text.contains('.') => (year, second, first),
                (Some(a @ ..=12), Some(b @ ..=12)) if a != b => {
                    return Err("either the day or the month could come first");
                }
                (_, Some(13..)) => (year, first, second),
                _ => (year, second, first),
            }
        }
        [_, _, year] if number::<i8>(year).is_some() => return Err("the year needs four digits"),
        _ => return Err(UNKNOWN_FORM),
    };
    let day = ["st", "nd", "rd", "th"]
        .iter()
        .find_map(|ending| day.strip_suffix(ending))
        .unwrap_or(day);
    match (number(year), month_number(month), number(day)) {
        (Some(year), Some(month), Some(day)) => {
            Date::new(year, month, day).map_err(|_| "there is no such day")
        }
        _ => Err(UNKNOWN_FORM),
    }
}

fn month_number(word: &str) -> Option<i8> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    number(word).or_else(|| position(&MONTHS, word))
}

/// Which name, counting from one, `word` spells or abbreviates.
fn position(names: &[&str], word: &str) -> Option<i8> {
    names
        .iter()
        .zip(1..)
        .find_map(|(name, place)| (word.len() >= 3 && name.starts_with(word)).then_some(place))
}

fn number<T: std::str::FromStr>(digits: &str) -> Option<T> {
    digits
        .bytes()
        .all(|byte| byte.is_ascii_digit())
        .then(|| digits.parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A Wednesday, in a zone that moved from +01 to +02 three days before.
    fn now() -> ZonedDateTime {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        "2026-04-01T10:00:00Z"
            .parse::<Timestamp>()
            .unwrap()
            .to_zoned_datetime(zone)
    }

    #[test]
    fn times_are_read_in_the_usual_spellings() {
        let spellings: [(&str, &[&str]); 6] = [
            (
                "2026-03-24T23:00:00Z",
                &[
                    "2026-03-25",
                    "2026/3/25",
                    "20260325",
                    "25.03.2026",
                    "25/03/2026",
                    "3/25/2026",
                    "25-Mar-2026",
                    "March 25th, 2026",
                    "Wed, 25 Mar 2026",
                    "last Wednesday",
                ],
            ),
            (
                "2026-03-01T13:30:00Z",
                &[
                    "2026-03-01T14:30",
                    "2026-03-01 14:30:00",
                    "2026-03-01T13:30:00Z",
                    "2026-03-01 13:30 UTC",
                    "2026-03-01T08:30:00-05:00",
                    "2026-03-01 19:00:00 +0530",
                    "1 March 2026 at 2:30 PM",
                    "1.3.2026, 14:30",
                ],
            ),
            (
                "2026-03-30T22:00:00Z",
                &["yesterday", "Tuesday", "yesterday 12:00am"],
            ),
            (
                "2026-03-28T11:00:00Z",
                &["4d", "4 days ago", "95h", "sat 12:00"],
            ),
            ("2026-04-01T10:00:00Z", &["now", "12:00", "today 12:00"]),
            ("2026-06-30T22:00:00Z", &["July 1 2026", "1st July 2026"]),
        ];
        for (expected, texts) in spellings {
            for text in texts {
                assert_eq!(
                    parse_time(text, &now()).unwrap().start().to_string(),
                    expected,
                    "{text}"
                );
            }
        }
    }

    #[test]
    fn a_time_lasts_as_long_as_its_last_digit() {
        for (text, last) in [
            ("2026-03-29", "2026-03-29T21:59:59.999999999Z"),
            ("2026-03-01T10:30Z", "2026-03-01T10:30:59.999999999Z"),
            ("2026-03-01T10:30:05Z", "2026-03-01T10:30:05.999999999Z"),
            ("2026-03-01T10:30:05.25Z", "2026-03-01T10:30:05.25Z"),
        ] {
            assert_eq!(parse_time(text, &now()).unwrap().end().to_string(), last);
        }
    }

    #[test]
    fn unclear_times_are_refused_with_the_cause() {
        for (text, cause) in [
            ("03/04/2026", "day or the month"),
            ("03/04/26", "four digits"),
            ("2026-02-30", "no such day"),
            ("2026-03-01 25:00", "time of day"),
            ("2026-03-01 10:00+1", "offset"),
            ("9999-12-31", "out of range"),
            ("30m", "minutes (min) or months"),
            ("soon", "unknown"),
            ("", "unknown"),
        ] {
            assert!(
                parse_time(text, &now())
                    .unwrap_err()
                    .to_string()
                    .contains(cause),
                "{text}"
            );
        }
    }
}
