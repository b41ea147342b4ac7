//! Numbers, times, names and entries as people read them.

use std::time::Duration;

use backup::text::{escape, format_size};
use backup::{Change, Downloads, Entry, EntryKind, Savings, Snapshot};
use jiff::Timestamp;
use jiff::tz::TimeZone;

/// `1,234,567`.
pub fn number(value: u64) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", number(value / 1000), value % 1000),
    }
}

/// `1 file`, `2 files`.
pub fn count(value: u64, noun: &str) -> String {
    format!(
        "{} {noun}{}",
        number(value),
        if value == 1 { "" } else { "s" }
    )
}

/// The two largest units of a length of time: `40s`, `3min 5s`, `2d 4h`.
pub fn age(seconds: u64) -> String {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86_400);
    match seconds {
        ..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}min {}s", seconds % 60),
        3600..86_400 => format!("{hours}h {}min", minutes % 60),
        _ => format!("{days}d {}h", hours % 24),
    }
}

/// How long some work took.
pub fn elapsed(time: Duration) -> String {
    if time.as_secs() < 10 {
        format!("{:.1}s", time.as_secs_f64())
    } else {
        age(time.as_secs())
    }
}

/// Local time to the second, in a form that `@TIME` reads back.
pub fn time(time: Timestamp) -> String {
    TimeZone::system()
        .to_datetime(time)
        .strftime("%F %T")
        .to_string()
}

/// A host, name or tag, made safe to print.
pub fn label(text: &str) -> String {
    escape(text.as_bytes())
}

/// `NAME on HOST`.
pub fn series(snapshot: &Snapshot) -> String {
    format!("{} on {}", label(&snapshot.name), label(&snapshot.host))
}

/// What each means of saving space has saved.
pub fn savings(savings: &Savings) -> [(&'static str, u64); 4] {
    let by_deduplication = savings.bytes.saturating_sub(savings.after_deduplication);
    let by_unwrapping = savings.unwrapped.saturating_sub(savings.unwrapped_stored);
    let by_deltas = savings
        .after_deduplication
        .saturating_sub(savings.after_deltas + by_unwrapping);
    let by_compression = savings
        .after_deltas
        .saturating_sub(savings.after_compression);
    [
        ("deduplication", by_deduplication),
        ("deltas", by_deltas),
        ("unwrapping", by_unwrapping),
        ("compression", by_compression),
    ]
}

/// Lines for a summary on what deltas have cost in a remote repository, if anything.
pub fn downloads(downloads: &Downloads) -> String {
    let mut text = String::new();
    if downloads.requests > 0 {
        text += &format!(
            "\n  Fetched:  {} of older data in {}, for deltas that saved about {}",
            format_size(downloads.bytes),
            count(downloads.requests, "request"),
            format_size(downloads.saved_bytes),
        );
    }
    if downloads.forgone_bytes > 0 {
        text += &format!(
            "\n  No delta: about {}, whose older data cost too much to fetch; a larger --cache-size \
             keeps that here, and --delta always fetches it",
            format_size(downloads.forgone_bytes),
        );
    }
    text
}

/// `3 files, 1.50 MiB`.
pub fn files(files: u64, bytes: u64) -> String {
    format!("{}, {}", count(files, "file"), format_size(bytes))
}

/// The letter that `ls -l` uses, and a word.
pub fn kind(kind: &EntryKind) -> (char, &'static str) {
    match kind {
        EntryKind::File => ('-', "file"),
        EntryKind::Folder => ('d', "folder"),
        EntryKind::Symlink(_) => ('l', "symlink"),
        EntryKind::Fifo => ('p', "fifo"),
        EntryKind::CharacterDevice(..) => ('c', "character-device"),
        EntryKind::BlockDevice(..) => ('b', "block-device"),
        _ => ('?', "other"),
    }
}

/// `drwxr-sr-x`.
pub fn permissions(entry: &Entry) -> String {
    let mut text = String::from(kind(&entry.kind).0);
    for (shift, special_bit, special) in [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')] {
        let has = |bit: u32| (entry.mode >> shift) & bit != 0;
        text.push(if has(4) { 'r' } else { '-' });
        text.push(if has(2) { 'w' } else { '-' });
        text.push(match (entry.mode & special_bit != 0, has(1)) {
            (true, true) => special,
            (true, false) => special.to_ascii_uppercase(),
            (false, true) => 'x',
            (false, false) => '-',
        });
    }
    text
}

/// A file's size, or what else the entry is.
pub fn size_or_kind(entry: &Entry) -> String {
    match entry.kind {
        EntryKind::File => format_size(entry.size()),
        _ => kind(&entry.kind).1.to_owned(),
    }
}

/// The letter that restic's `diff` uses, and a word.
pub fn sign(change: Change) -> (char, &'static str) {
    match change {
        Change::Added => ('+', "added"),
        Change::Removed => ('-', "removed"),
        Change::Kind => ('T', "retyped"),
        Change::Metadata => ('U', "metadata"),
        _ => ('M', "modified"),
    }
}

/// A line of a file with its control characters escaped, but not its tabs and backslashes.
pub fn printable(line: &[u8]) -> String {
    let pieces = line
        .split_inclusive(|byte| b"\t\\".contains(byte))
        .map(|piece| match piece {
            [text @ .., kept @ (b'\t' | b'\\')] => format!("{}{}", escape(text), char::from(*kept)),
            text => escape(text),
        });
    pieces.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_grouped_and_rounded_down() {
        assert_eq!(
            [0, 999, 1000, 12_003_040].map(number),
            ["0", "999", "1,000", "12,003,040"]
        );
        assert_eq!(
            [59, 185, 3600, 190_000].map(age),
            ["59s", "3min 5s", "1h 0min", "2d 4h"]
        );
    }

    #[test]
    fn a_line_keeps_tabs_and_backslashes_but_cannot_drive_a_terminal() {
        assert_eq!(printable(b"\ta\\b\x1b[2J\r\xff"), "\ta\\b\\x1b[2J\\r\\xff");
    }
}
