//! The tar format: ustar, GNU and pax.
//!
//! The format is written here because the `tar` crate, as of 0.4.47, lacks three things that an
//! import relies on. It knows sparse files only in GNU's old format, and not in the three that pax
//! archives use. It reads a long name or an extended header into memory whatever its size. And it
//! takes an archive that was cut between members for a complete one, so files would be left out in
//! silence. The reader is fuzzed.
//!
//! It turns members into entries and back, and knows no repository. It may use `fs`, `tree` and the
//! layers below them.

mod acl;
mod errors;
mod extended;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzzing;
mod header;
mod pax;
pub(crate) mod read;
mod sparse;
pub(crate) mod write;

pub(crate) use self::header::BLOCK;

/// Whether these bytes start with a header.
pub(crate) fn is_archive(start: &[u8]) -> bool {
    start
        .first_chunk()
        .is_some_and(|block| header::Header(*block).is_valid())
}
