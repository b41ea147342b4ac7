//! `backup snapshot`

mod flags;

pub use flags::Flags;
