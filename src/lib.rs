//! A deduplicating backup library.

mod error;
mod observer;
pub mod storage;
pub mod text;

pub use error::{Error, ErrorKind, Result};
pub use observer::{Event, Observer, Silent, Work};
