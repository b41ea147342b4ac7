//! Text that people type, save and read: names, sizes, times and lists.

mod escape;

pub use escape::{escape, escape_path, unescape};
