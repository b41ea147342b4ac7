//! How the library reports progress and problems, and learns that it should stop. It never prints.

use crate::error::{Error, Result};

/// Listens to an operation. Calls come from several threads at once.
pub trait Observer: Send + Sync {
    /// Something happened.
    fn event(&self, _event: Event<'_>) {}

    /// Polled often; when true, the operation ends soon with
    /// [`ErrorKind::Interrupted`](crate::ErrorKind::Interrupted).
    fn cancelled(&self) -> bool {
        false
    }

    /// Whether it is worth extra work, such as a scan of the sources, to report [`Event::Total`].
    fn wants_totals(&self) -> bool {
        false
    }
}

/// What an [`Observer`] hears.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Event<'a> {
    /// A stage of the work, such as "Reading", begins. Its name is for people. Counts start again
    /// from zero.
    Stage(&'static str),
    /// How much work this stage has in all. A later estimate replaces an earlier one.
    Total(Work),
    /// This much more is done.
    Advance(Work),
    /// Something was done to one path, or would be in a dry run.
    #[non_exhaustive]
    Item {
        /// The path, as bytes.
        path: &'a [u8],
        /// From a snapshot or import "new", "changed" or "unchanged"; from a restore "restored",
        /// "replaced", "updated" (only its metadata), "unchanged" or "deleted"; from a rewrite
        /// "removed". More may be added.
        action: &'static str,
    },
    /// One path was not read or restored, and the work goes on without it.
    #[non_exhaustive]
    Skipped {
        /// The path, as bytes.
        path: &'a [u8],
        /// Why.
        error: &'a Error,
    },
    /// Something that the user should know, which did not stop the work.
    Warning(&'a Error),
}

/// An amount of work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Work {
    /// Files, packs or snapshots, depending on the stage.
    pub items: u64,
    /// Bytes, or zero in a stage that counts only items.
    pub bytes: u64,
}

/// An observer that ignores everything.
#[derive(Clone, Copy, Debug, Default)]
pub struct Silent;

impl Observer for Silent {}

impl dyn Observer + '_ {
    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if self.cancelled() {
            Err(Error::interrupted())
        } else {
            Ok(())
        }
    }

    pub(crate) fn advance(&self, items: u64, bytes: u64) {
        self.event(Event::Advance(Work { items, bytes }));
    }

    pub(crate) fn stage(&self, name: &'static str, items: u64, bytes: u64) {
        self.event(Event::Stage(name));
        if items > 0 || bytes > 0 {
            self.event(Event::Total(Work { items, bytes }));
        }
    }

    pub(crate) fn warn(&self, error: &Error) {
        self.event(Event::Warning(error));
    }
}
