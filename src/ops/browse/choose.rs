//! Choosing the snapshot to work on, without a surprise that goes unsaid.

use jiff::ZonedDateTime;

use crate::error::Result;
use crate::repository::Repository;
use crate::tree::{Filter, Selector, Snapshot};

impl Repository {
    /// Like [`Selector::resolve`]. The observer is warned if snapshots that are dated in the future
    /// had a bearing on the choice.
    #[doc(hidden)]
    pub fn choose<'a>(
        &self,
        selector: &Selector,
        snapshots: &'a [Snapshot],
        filter: &Filter,
        now: &ZonedDateTime,
    ) -> Result<&'a Snapshot> {
        let chosen = selector.resolve(snapshots, filter, now)?;
        if let Some(doubt) = selector.doubt_about_time(chosen, snapshots, filter, now) {
            self.repo.observer.warn(&doubt);
        }
        Ok(chosen)
    }
}
