//! `backup prune`

mod flags;

pub use flags::Flags;
