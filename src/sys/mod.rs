//! The operating system. No other folder calls it but through the standard library.
//!
//! It uses only `error`.

pub(crate) mod uncached;
