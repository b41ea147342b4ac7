//! What an import says of members that it leaves out, and of archives that it cannot read.

use std::io;

use crate::error::{Error, ErrorKind};
use crate::ingest::Step;
use crate::text::escape;

/// How much of a member's path a message shows.
const MAX_SHOWN: usize = 1000;

fn shown(path: &[u8]) -> &[u8] {
    &path[..path.len().min(MAX_SHOWN)]
}

/// Reports a member that is not in the snapshot as the archive has it.
pub(super) fn left_out(path: &[u8], error: Error) -> Step {
    Step::Missing {
        name: shown(path).to_vec(),
        error,
    }
}

/// The error for an archive that cannot be read beyond the header of `last`.
pub(super) fn unreadable(cause: io::Error, last: Option<&[u8]>) -> Error {
    let cause = match cause.downcast::<Error>() {
        Ok(error) => return error,
        Err(cause) => cause,
    };
    let advice = match cause.kind() {
        io::ErrorKind::UnexpectedEof => "check that whatever wrote or copied it has succeeded",
        io::ErrorKind::Unsupported => "one whole tar archive is needed: plain, gzip or zstd",
        io::ErrorKind::FileTooLarge => {
            "unpack the archive with tar, and take a snapshot of the result"
        }
        _ => "check the archive with `tar -tf`",
    };
    let place = last.map_or(String::new(), |path| {
        format!(" beyond '{}'", escape(shown(path)))
    });
    let cause = if cause.kind() == io::ErrorKind::UnexpectedEof {
        io::Error::other("it is cut short")
    } else {
        cause
    };
    Error::io(format!("cannot read the archive{place}"), cause)
        .with_hint(format!("no snapshot was made; {advice}"))
}

/// The error for a scratch database that has failed.
pub(in crate::ops) fn scratch_failed(cause: rusqlite::Error) -> Error {
    let message = format!("cannot keep a temporary list of the archive's members: {cause}");
    Error::new(ErrorKind::Other, message)
        .with_source(cause)
        .with_hint("set TMPDIR to a folder with free space")
}
