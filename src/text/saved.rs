//! Small text files in the forms that editors save them.

use crate::error::{Error, Result};

/// The longest file that [`decode`] and [`lines`] accept.
pub const MAX_TEXT_BYTES: usize = 256 << 20;

/// The text of a file as UTF-8 with `\n` line ends and no byte-order mark.
///
/// UTF-16 is recognised with or without its mark. Other bytes that are not UTF-8 are left as they
/// are, because they may be part of a file name.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>> {
    if bytes.len() > MAX_TEXT_BYTES {
        return Err(
            Error::invalid(format!("it is longer than {} MiB", MAX_TEXT_BYTES >> 20))
                .with_hint("check that this is the file you meant"),
        );
    }
    let mut text = match bytes {
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes)?,
        _ if bytes.contains(&0) => from_unmarked_utf16(bytes)?,
        _ => bytes.strip_prefix(UTF8_MARK).unwrap_or(bytes).to_vec(),
    };
    let mut after_return = false;
    text.retain_mut(|byte| {
        let second_half = after_return && *byte == b'\n';
        after_return = *byte == b'\r';
        if after_return {
            *byte = b'\n';
        }
        !second_half
    });
    Ok(text)
}

/// The lines of a file that are not blank, after [`decode`]. Spaces around a line are kept.
pub fn lines(bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    Ok(decode(bytes)?
        .split(|&byte| byte == b'\n')
        // Lists that were joined with `cat` have a mark where each part began.
        .map(|line| line.strip_prefix(UTF8_MARK).unwrap_or(line))
        .filter(|line| !line.trim_ascii().is_empty())
        .map(<[u8]>::to_vec)
        .collect())
}

/// A warning about the first line that is neither UTF-8 nor a comment. Such bytes may be meant, but
/// more often an editor saved the list in a legacy code page.
pub fn code_page_warning(lines: &[Vec<u8>]) -> Option<Error> {
    let odd = lines
        .iter()
        .find(|line| !line.starts_with(b"#") && str::from_utf8(line).is_err())?;
    let message = format!(
        "'{}' is not UTF-8, and matches only those very bytes",
        super::escape(odd)
    );
    Some(Error::invalid(message).with_hint("save the file as UTF-8"))
}

const UTF8_MARK: &[u8] = b"\xef\xbb\xbf";

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>> {
    let (pairs, odd_byte) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|text| odd_byte.is_empty() && !text.contains('\0'))
        .map(String::into_bytes)
        .ok_or_else(not_text)
}

/// Text has NUL bytes only when it is UTF-16, where they are mostly the high halves of ASCII
/// characters.
fn from_unmarked_utf16(bytes: &[u8]) -> Result<Vec<u8>> {
    let zeros_from = |first| {
        bytes
            .iter()
            .skip(first)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
    };
    let (even, odd) = (zeros_from(0), zeros_from(1));
    let is_list_from_print0 = even + odd < bytes.len() / 3
        && str::from_utf8(bytes)
            .is_ok_and(|text| text.chars().all(|c| c == '\0' || !c.is_control()));
    if is_list_from_print0 {
        return Err(not_text());
    }
    from_utf16(
        bytes,
        if odd >= even {
            u16::from_le_bytes
        } else {
            u16::from_be_bytes
        },
    )
}

fn not_text() -> Error {
    Error::invalid("it is not text in UTF-8 or UTF-16")
        .with_hint("save it as UTF-8, with one entry a line")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encodings(text: &str) -> Vec<Vec<u8>> {
        let both_marked_and_not = [text.to_owned(), format!("\u{feff}{text}")];
        let encode = |text: String| {
            let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            [text.into_bytes(), little, big]
        };
        both_marked_and_not.into_iter().flat_map(encode).collect()
    }

    #[test]
    fn every_way_of_saving_gives_the_same_lines() {
        for entries in [
            &["*.tmp", " café/😀 "][..],
            &["документы/фото"],
            &["写真", "文書"],
            &["x"],
        ] {
            let expected: Vec<_> = entries.iter().map(|entry| entry.as_bytes()).collect();
            for end in ["\n", "\r\n", "\r", "\n\n \t\r\n"] {
                for text in [entries.join(end), entries.join(end) + end] {
                    for bytes in encodings(&text) {
                        assert_eq!(lines(&bytes).unwrap(), expected, "{bytes:x?}");
                    }
                }
            }
        }
    }

    #[test]
    fn line_numbers_survive_decoding() {
        assert_eq!(decode(b"a\r\n\r\nb\r\rc\n").unwrap(), b"a\n\nb\n\nc\n");
    }

    #[test]
    fn names_that_are_not_utf8_survive() {
        assert_eq!(
            lines(b"caf\xe9\r\n\xff").unwrap(),
            [&b"caf\xe9"[..], b"\xff"]
        );
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for bytes in [
            &b"/home/me\0/etc/x\0"[..],
            b"\xff\xfea\0b",
            b"\xff\xfe\0\0a\0\0\0",
            b"\0\0\0\0",
        ] {
            assert!(lines(bytes).is_err(), "{bytes:x?}");
        }
        assert!(
            decode(&vec![0; MAX_TEXT_BYTES + 1])
                .unwrap_err()
                .to_string()
                .contains("256 MiB")
        );
    }
}
