//! The printable form of names, which are bytes. Listings and JSON show them in it.
//!
//! Also sizes, times and lists as people write them. It may use only `error`.

mod duration;
mod escape;
mod saved;
mod size;
mod time;

pub(crate) use escape::quoted;
pub use escape::{escape, escape_path, unescape};

// Sizes, times and lists as people type and save them. The program shares these, and they are no
// promise.
#[doc(hidden)]
pub use {
    duration::{parse_duration, parse_retention_period},
    saved::{MAX_TEXT_BYTES, code_page_warning, decode, lines},
    size::{format_size, parse_percent, parse_size},
    time::parse_time,
};
