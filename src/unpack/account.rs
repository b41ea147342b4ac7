//! Judges whether unwrapping one file pays, by what the workers report of its chunks.

use parking_lot::Mutex;

use super::budget::Budget;
use super::setbacks::{Setback, Setbacks};
use crate::crypto::ChunkId;

/// A file is given up once this many of its chunks have had no recipe, if they are most of them.
const REFUSALS: u64 = 8;
/// A file is judged by no less than this, and than a quarter of its previous version.
const SHORTEST_TRIAL: u64 = 256 << 10;
/// Inflating chunks that are there already, to get at new ones, must save one part in this many.
const DETOUR_SHARE: u64 = 256;

#[derive(Default)]
struct Tally {
    recipes: u64,
    refusals: u64,
    /// The raw bytes whose text had a previous version. Only those could have been cheap.
    compared: u64,
    /// About what they took.
    cost: u64,
    /// The raw bytes that were there already, but had to be inflated.
    detour: u64,
    last_chunk: Option<ChunkId>,
}

impl Tally {
    fn is_mostly_refused(&self) -> bool {
        self.refusals > 3 * self.recipes
    }

    fn is_too_dear(&self) -> bool {
        self.cost > self.compared / 4 * 3
    }

    /// As with a log that only grows. Text that is stored for the first time may yet pay.
    fn was_detour_in_vain(&self) -> bool {
        let is_first_time = self.recipes > 0 && self.compared == 0;
        !is_first_time && self.detour / DETOUR_SHARE > self.compared.saturating_sub(self.cost)
    }
}

/// A file's jobs share it, and the verdict is noted when the last of them is done.
pub(super) struct Account<'a> {
    pub budget: &'a Budget,
    /// `None` where a file is unwrapped whether or not that pays.
    terms: Option<Terms<'a>>,
    tally: Mutex<Tally>,
}

pub(super) struct Terms<'a> {
    pub setbacks: &'a Setbacks<'a>,
    pub setback: Setback,
    pub previous_size: u64,
}

impl<'a> Account<'a> {
    pub fn new(budget: &'a Budget, terms: Option<Terms<'a>>) -> Self {
        Self {
            budget,
            terms,
            tally: Mutex::default(),
        }
    }

    /// Whether even text that has no previous version is to be unwrapped.
    pub fn is_unconditional(&self) -> bool {
        self.terms.is_none()
    }

    pub fn is_worth_going_on(&self) -> bool {
        let tally = self.tally.lock();
        if tally.refusals >= REFUSALS && tally.is_mostly_refused() {
            return false;
        }
        self.terms.as_ref().is_none_or(|terms| {
            let trial = SHORTEST_TRIAL.max(terms.previous_size / 4);
            terms.setback.allows_try() && !(tally.compared >= trial && tally.is_too_dear())
        })
    }

    /// A chunk has no recipe that is small enough, or too much text.
    pub fn count_refusal(&self) {
        self.tally.lock().refusals += 1;
    }

    pub fn count_recipe(&self) {
        self.tally.lock().recipes += 1;
    }

    pub fn count_cost(&self, raw: u64, cost: u64) {
        let mut tally = self.tally.lock();
        tally.compared += raw;
        tally.cost += cost;
    }

    pub fn count_detour(&self, raw: u64) {
        self.tally.lock().detour += raw;
    }

    /// The file has been read to its end.
    pub fn close(&self, last_chunk: Option<ChunkId>) {
        self.tally.lock().last_chunk = last_chunk;
    }
}

impl Drop for Account<'_> {
    fn drop(&mut self) {
        let tally = self.tally.get_mut();
        let (Some(terms), Some(last_chunk)) = (&self.terms, tally.last_chunk) else {
            return;
        };
        let has_failed =
            tally.is_mostly_refused() || tally.is_too_dear() || tally.was_detour_in_vain();
        let setback = if has_failed {
            terms.setback.after_failure()
        } else if tally.compared > 0 {
            Setback::default()
        } else {
            terms.setback.after_waiting()
        };
        terms.setbacks.note(last_chunk, setback);
    }
}
