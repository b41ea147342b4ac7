//! As much of the zip format as it takes to cut an archive at its members and to find them again.
//!
//! Nothing here is relied on for a file's content. If an archive is misread, its chunks are only
//! cut or matched less well. The layouts are those of PKWARE's APPNOTE.
//!
//! It uses only `chunker`.

mod cuts;
mod directory;
mod header;

pub(crate) use cuts::MemberCutter;
pub(crate) use directory::{Directory, LARGEST_TAIL, Listed};
pub(crate) use header::{Header, HeaderKind, Members, is_zip, sniff_length};
