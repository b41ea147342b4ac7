//! Names are bytes, and may hold anything. This is their one printable form, and the way back from
//! it.

use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Makes bytes safe to print: `\\`, `\n`, `\t`, `\r`, and `\xNN` for invalid UTF-8, control
/// characters and characters that reorder or break a line. [`unescape`] gives the bytes back.
pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let hex = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for piece in bytes.utf8_chunks() {
        for c in piece.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                '\n' => text.push_str("\\n"),
                '\t' => text.push_str("\\t"),
                '\r' => text.push_str("\\r"),
                _ if c.is_control()
                    || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}') =>
                {
                    hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
                }
                _ => text.push(c),
            }
        }
        hex(&mut text, piece.invalid());
    }
    text
}

/// [`escape`] for a path.
pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// Reverses [`escape`]. A backslash that starts no escape stands for itself.
pub fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(text.len());
    let mut decoded = [0];
    loop {
        let (byte, used) = match text {
            [] => return bytes,
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b'x', high, low, ..]
                if hex::decode_to_slice([*high, *low], &mut decoded).is_ok() =>
            {
                (decoded[0], 4)
            }
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        text = &text[used..];
    }
}

/// What somebody typed, made safe and short enough to repeat in a message.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("'{}…'", escape(&text.as_bytes()[..end])),
        None => format!("'{}'", escape(text.as_bytes())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unsafe_bytes_are_escaped_and_letters_are_not() {
        assert_eq!(
            escape(b"caf\xc3\xa9 \xff\n\x1b[2J\\"),
            r"café \xff\n\x1b[2J\\"
        );
        assert_eq!(
            escape("a\u{202e}b\u{9b}".as_bytes()),
            r"a\xe2\x80\xaeb\xc2\x9b"
        );
    }

    #[test]
    fn every_pair_of_bytes_comes_back() {
        for pair in 0..=u16::MAX {
            let name = [&b"\\"[..], &pair.to_be_bytes(), b"x41"].concat();
            assert_eq!(unescape(escape(&name).as_bytes()), name);
        }
    }
}
