//! The steps of a tree, in the order in which a source feeds them in.

use crate::error::{Error, Result};
use crate::tree::Entry;
use crate::tree::stream::{Span, Stream};

/// How an entry compares with the parent snapshot's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    New,
    Changed,
    Unchanged,
}

pub(crate) enum Step {
    /// A folder begins. `previous` is an earlier listing of it, for deltas.
    Enter {
        name: Vec<u8>,
        previous: Option<Stream>,
    },
    /// The folder ends, with its entry.
    Leave(Entry),
    /// An entry with all its content. With a flaw it is kept, and still counts as missing.
    Add {
        entry: Entry,
        change: Change,
        flaw: Option<Error>,
    },
    /// More of a file whose entry follows.
    Spans(Vec<Span>),
    /// The spans so far do not count.
    Restart,
    /// The entry of the file whose spans came before.
    EndOfFile {
        entry: Entry,
        change: Change,
        flaw: Option<Error>,
    },
    /// The spans so far are the content of a file that the caller lists later.
    Unlisted(Box<dyn FnOnce(Stream) -> Result<()> + Send>),
    /// An entry that could not be read; with an empty name, the current folder.
    Missing { name: Vec<u8>, error: Error },
    /// The current folder may have held more than is listed, for a reason that is reported
    /// elsewhere.
    Doubt,
    /// Also holds the place of a step that a task has yet to make.
    Nothing,
}

/// How much of a file some spans cover, holes included.
pub(crate) fn length_of(spans: &[Span]) -> u64 {
    spans.iter().map(|span| span.length).sum()
}
