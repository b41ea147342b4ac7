//! Text that people type, save and read: names, sizes, times and lists.

mod duration;
mod escape;
mod saved;
mod size;
mod time;

pub use duration::{parse_duration, parse_retention_period};
pub use escape::{escape, escape_path, unescape};
pub use saved::{MAX_TEXT_BYTES, decode, lines};
pub use size::{format_size, parse_percent, parse_size};
pub use time::parse_time;

/// What somebody typed, made safe and short enough to repeat in a message.
pub(crate) fn quoted(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("'{}…'", escape(&text.as_bytes()[..end])),
        None => format!("'{}'", escape(text.as_bytes())),
    }
}
