//! Numbers, times and names as people read them.

use std::time::Duration;

use backup::text::{escape, format_size};
use backup::{Savings, Snapshot};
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
    format!("{} {noun}{}", number(value), if value == 1 { "" } else { "s" })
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
    if time.as_secs() < 10 { format!("{:.1}s", time.as_secs_f64()) } else { age(time.as_secs()) }
}

/// Local time to the second, in a form that `@TIME` reads back.
pub fn time(time: Timestamp) -> String {
    TimeZone::system().to_datetime(time).strftime("%F %T").to_string()
}

/// A host, name or tag, made safe to print.
pub fn label(text: &str) -> String {
    escape(text.as_bytes())
}

/// `NAME on HOST`.
pub fn series(snapshot: &Snapshot) -> String {
    format!("{} on {}", label(&snapshot.name), label(&snapshot.host))
}

/// What deduplication, deltas and compression each saved.
pub fn savings(savings: &Savings) -> [(&'static str, u64); 3] {
    [
        ("deduplication", savings.bytes.saturating_sub(savings.after_deduplication)),
        ("deltas", savings.after_deduplication.saturating_sub(savings.after_deltas)),
        ("compression", savings.after_deltas.saturating_sub(savings.after_compression)),
    ]
}

/// `3 files, 1.50 MiB`.
pub fn files(files: u64, bytes: u64) -> String {
    format!("{}, {}", count(files, "file"), format_size(bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_are_grouped_and_rounded_down() {
        assert_eq!([0, 999, 1000, 12_003_040].map(number), ["0", "999", "1,000", "12,003,040"]);
        assert_eq!([59, 185, 3600, 190_000].map(age), ["59s", "3min 5s", "1h 0min", "2d 4h"]);
    }
}
