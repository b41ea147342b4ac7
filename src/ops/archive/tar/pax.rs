//! The records of a pax extended header, each `LENGTH KEY=VALUE\n`.

use crate::FileTime;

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
    let text =
        format!("{}{}.{:09}", if total < 0 { "-" } else { "" }, total.abs() / BILLION, total.abs() % BILLION);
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
