//! The records of a pax extended header, each `LENGTH KEY=VALUE\n`.

use std::io;
use std::str::FromStr;

use super::errors::malformed;
use crate::tree::FileTime;

const BILLION: i128 = 1_000_000_000;
pub(super) const XATTR: &[u8] = b"SCHILY.xattr.";

#[derive(Default)]
pub(super) struct Records(pub Vec<u8>);

impl Records {
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (key, value) = (key.as_ref(), value.as_ref());
        // The length counts its own digits.
        let rest = key.len() + value.len() + 3;
        let digits = |number: usize| number.ilog10() as usize + 1;
        let length = (rest + digits(rest + digits(rest))).to_string();
        for part in [length.as_bytes(), b" ", key, b"=", value, b"\n"] {
            self.0.extend_from_slice(part);
        }
    }
}

/// A decimal number of seconds, so a quarter of a second before 1970 is `-0.25`.
pub(super) fn time_text(time: FileTime) -> String {
    let total = i128::from(time.seconds) * BILLION + i128::from(time.nanoseconds);
    let text = format!(
        "{}{}.{:09}",
        if total < 0 { "-" } else { "" },
        total.abs() / BILLION,
        total.abs() % BILLION
    );
    text.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// The key for an extended attribute. A key cannot hold `=`, which GNU tar escapes so.
pub(super) fn xattr_key(name: &[u8]) -> Vec<u8> {
    let mut key = XATTR.to_vec();
    for &byte in name {
        match byte {
            b'%' => key.extend(b"%25"),
            b'=' => key.extend(b"%3D"),
            _ => key.push(byte),
        }
    }
    key
}

/// An attribute's name from the end of its key, with the `%XX` escapes of the bytes that
/// `is_escaped` takes undone.
pub(super) fn xattr_name(mut key: &[u8], is_escaped: impl Fn(u8) -> bool) -> Vec<u8> {
    let mut name = Vec::with_capacity(key.len());
    while let Some(&first) = key.first() {
        let mut byte = [first];
        let is_escape = first == b'%'
            && key
                .get(1..3)
                .is_some_and(|digits| hex::decode_to_slice(digits, &mut byte).is_ok())
            && is_escaped(byte[0]);
        name.push(if is_escape { byte[0] } else { first });
        key = &key[if is_escape { 3 } else { 1 }..];
    }
    name
}

pub(super) fn decimal<T: FromStr>(text: &[u8]) -> io::Result<T> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.ok_or_else(|| malformed("a number in an extended header"))
}

/// Digits beyond nanoseconds are dropped.
pub(super) fn time(text: &[u8]) -> io::Result<FileTime> {
    let (whole, fraction) = split_once(text, b'.').unwrap_or((text, b""));
    if !fraction.iter().all(u8::is_ascii_digit) {
        return Err(malformed("a time"));
    }
    let digits = fraction.iter().chain(b"000000000").take(9);
    let part = digits.fold(0, |part, digit| part * 10 + i128::from(digit - b'0'));
    let total = i128::from(decimal::<i64>(whole)?) * BILLION
        + if text.starts_with(b"-") { -part } else { part };
    let seconds = total
        .div_euclid(BILLION)
        .try_into()
        .map_err(|_| malformed("a time"))?;
    Ok(FileTime {
        seconds,
        nanoseconds: total.rem_euclid(BILLION) as u32,
    })
}

fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = bytes.iter().position(|&byte| byte == separator)?;
    Some((&bytes[..at], &bytes[at + 1..]))
}

/// Takes the key and value of the first record off `records`. A value may hold any bytes.
pub(super) fn take_record<'a>(records: &mut &'a [u8]) -> io::Result<(&'a [u8], &'a [u8])> {
    let mut take = || {
        let (digits, _) = split_once(records, b' ')?;
        let record = records.split_off(..decimal::<usize>(digits).ok()?)?;
        split_once(record.get(digits.len() + 1..)?.strip_suffix(b"\n")?, b'=')
    };
    take().ok_or_else(|| malformed("an extended header"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_of_every_length_are_read_back() {
        for length in 0..1100 {
            let (mut records, value) = (Records::default(), vec![b'\n'; length]);
            records.put("k", &value);
            let mut rest = &records.0[..];
            assert_eq!(
                (take_record(&mut rest).unwrap(), rest),
                ((&b"k"[..], &value[..]), &[][..])
            );
        }
    }

    #[test]
    fn times_are_decimal_numbers() {
        for (text, seconds, nanoseconds) in [
            ("0", 0, 0),
            ("100", 100, 0),
            ("-0.25", -1, 750_000_000),
            ("-1.000000001", -2, 999_999_999),
            ("-9223372036854775808", i64::MIN, 0),
            ("9223372036854775807.5", i64::MAX, 500_000_000),
        ] {
            assert_eq!(
                time(text.as_bytes()).unwrap(),
                FileTime {
                    seconds,
                    nanoseconds
                }
            );
            assert_eq!(
                time_text(FileTime {
                    seconds,
                    nanoseconds
                }),
                text
            );
        }
        for text in ["", "1.x", "1e3", "-9223372036854775808.5"] {
            assert!(time(text.as_bytes()).is_err(), "{text}");
        }
    }
}
