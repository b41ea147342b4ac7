//! Decides which of a snapshot's files are unwrapped.

use std::sync::Arc;

use super::account::{Account, Terms};
use super::budget::Budget;
use super::container::Container;
use super::setbacks::Setbacks;
use crate::chunker::Chunker;
use crate::chunks::{ChunkStore, DeltaMode, Packer};
use crate::error::{Error, ErrorKind};
use crate::format::extension::Extension;
use crate::tree::lineage::Lineage;
use crate::tree::segment::{Format, Segment};

/// How much text one snapshot inflates under [`UnpackMode::Auto`].
const AUTO_BUDGET: u64 = 4 << 30;

/// When to store the text inside gzip and zip files, with a recipe that gives their exact bytes
/// back. Later versions then cost only what changed in that text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum UnpackMode {
    /// For a file that has changed or follows one with a like name, as long as that pays, and for
    /// up to 4 GiB of text in a snapshot.
    #[default]
    Auto,
    /// For every file that allows it, however long that takes.
    Always,
    /// Never.
    Never,
}

pub(crate) struct Unpacker<'a> {
    store: &'a ChunkStore,
    chunker: Chunker,
    deltas: DeltaMode,
    mode: UnpackMode,
    budget: Budget,
    setbacks: Setbacks<'a>,
}

impl<'a> Unpacker<'a> {
    /// `chunker` cuts the text, and must be keyed already.
    pub fn new(packer: &'a Packer, chunker: &Chunker, wanted: UnpackMode) -> Self {
        let store = &**packer.store();
        let is_allowed = store.repo.allows(Extension::Recipes);
        if wanted == UnpackMode::Always && !is_allowed {
            let message = "nothing is unpacked, since the repository has not been upgraded";
            store
                .repo
                .observer
                .warn(&Error::new(ErrorKind::Other, message));
        }
        let (mode, budget) = match wanted {
            UnpackMode::Auto if is_allowed && packer.deltas != DeltaMode::Never => {
                (wanted, AUTO_BUDGET)
            }
            UnpackMode::Always if is_allowed => (wanted, u64::MAX),
            _ => (UnpackMode::Never, 0),
        };
        Self {
            store,
            chunker: chunker.clone(),
            deltas: packer.deltas,
            mode,
            budget: Budget::new(budget),
            setbacks: Setbacks::new(store),
        }
    }

    pub fn with_budget(self, text: Option<u64>) -> Self {
        let budget = text.map_or(self.budget, Budget::new);
        Self { budget, ..self }
    }

    /// Whether a file may be unwrapped. That takes reading it from its start.
    pub fn may_unwrap(&self, format: Format, lineage: &Lineage) -> bool {
        format != Format::Other
            && match lineage {
                Lineage::New => self.mode == UnpackMode::Always,
                Lineage::Lost => false,
                _ => self.mode != UnpackMode::Never,
            }
    }

    /// Takes over a file, by its first segment, unless it is best stored like any other.
    pub fn open(&'a self, first: &Segment, lineage: &Lineage) -> Option<Container<'a>> {
        if first.format == Format::Other {
            return None;
        }
        let previous = lineage.previous();
        let unwraps = first.offset == 0 && self.may_unwrap(first.format, lineage);
        let matches_members =
            first.format == Format::Zip && previous.is_some() && self.deltas != DeltaMode::Never;
        if !unwraps && !matches_members {
            return None;
        }
        let account = unwraps.then(|| {
            let judged = previous.as_ref().filter(|_| self.mode == UnpackMode::Auto);
            let terms = judged.map(|previous| Terms {
                setbacks: &self.setbacks,
                setback: self.setbacks.of(previous),
                previous_size: previous.size(),
            });
            Arc::new(Account::new(&self.budget, terms))
        });
        let previous = previous.unwrap_or_default();
        Some(Container::new(
            self.store,
            &self.chunker,
            first.format,
            previous,
            account,
        ))
    }

    /// Says what the budget has cost, if anything.
    pub fn report(&self) {
        if let Some(warning) = self.budget.warning() {
            self.store.repo.observer.warn(&warning);
        }
    }

    /// Notes in the cache which files did not pay, for the sake of their next versions.
    pub fn remember(&self) {
        self.setbacks.save();
    }
}
