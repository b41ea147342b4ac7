//! The rule that picks a chunker. Space decides, first in all and then for the later versions.
//! Processor time settles a near tie, and the default wins a full one.

use backup::InitOptions;

use super::report::Row;

/// A chunker stays in if it stores at most this much more in all than the smallest,
const TOTAL_MARGIN: f64 = 0.01;
/// and then for the later versions, which add up for as long as the repository lives.
const GROWTH_MARGIN: f64 = 0.10;
/// Differences in growth below this share of the total are no more than chance in where cuts fall.
const NEGLIGIBLE_GROWTH: f64 = 0.001;
/// Times that differ by less than this share, or by less than [`TIME_NOISE`] seconds, are taken as
/// equal.
const TIME_MARGIN: f64 = 0.15;
const TIME_NOISE: f64 = 0.25;

/// The rule in words, with the figures above.
pub fn rule() -> String {
    let [total, growth, chance, time] =
        [TOTAL_MARGIN, GROWTH_MARGIN, NEGLIGIBLE_GROWTH, TIME_MARGIN].map(|share| 100.0 * share);
    format!(
        "The rule: keep the chunkers within {total:.0}% of the least stored; of those, the ones \
         within {growth:.0}% (or {chance:.1}% of the total) of the least for later versions; and \
         of those, the ones within {time:.0}% (or {TIME_NOISE}s) of the quickest. If several \
         remain, the default wins, or else the smallest."
    )
}

/// At which step of the rule a chunker dropped out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// `init` would refuse it.
    Unsuitable,
    Larger,
    GrowsFaster,
    Slower,
    /// It remained to the end.
    Tied,
}

/// What the chunkers that remained to the end keep within.
#[derive(Clone, Copy)]
pub struct Limits {
    pub stored: f64,
    pub seconds: f64,
}

pub struct Ranking {
    /// One for each row.
    pub standings: Vec<Standing>,
    pub limits: Limits,
    /// The row to use, if any suits a repository.
    pub choice: Option<usize>,
}

pub fn is_default(row: &Row) -> bool {
    row.trial.chunker == InitOptions::default().chunker
}

/// The most seconds that count as equal to `least`.
pub fn as_quick_as(least: f64) -> f64 {
    least + (least * TIME_MARGIN).max(TIME_NOISE)
}

impl Ranking {
    pub fn of(rows: &[Row]) -> Self {
        let start = |row: &Row| match row.trial.chunker.check_for_repository() {
            Ok(()) if row.total.bytes > 0 => Standing::Tied,
            Ok(()) => Standing::Larger,
            Err(_) => Standing::Unsuitable,
        };
        let mut field = Field {
            rows,
            standings: rows.iter().map(start).collect(),
        };
        let stored = field.narrow(
            |row| row.stored() as f64,
            |least| least * (1.0 + TOTAL_MARGIN),
            Standing::Larger,
        );
        field.narrow(
            |row| row.later() as f64,
            |least| least + (least * GROWTH_MARGIN).max(stored * NEGLIGIBLE_GROWTH),
            Standing::GrowsFaster,
        );
        let seconds = field.narrow(Row::snapshot_seconds, as_quick_as, Standing::Slower);
        let choice = field
            .remaining()
            .min_by_key(|&index| (!is_default(&rows[index]), rows[index].stored()));
        Self {
            standings: field.standings,
            limits: Limits { stored, seconds },
            choice,
        }
    }
}

/// The rows, as the rule narrows them down.
struct Field<'a> {
    rows: &'a [Row],
    standings: Vec<Standing>,
}

impl Field<'_> {
    fn remaining(&self) -> impl Iterator<Item = usize> {
        (0..self.rows.len()).filter(|&index| self.standings[index] == Standing::Tied)
    }

    /// Drops the rows whose `cost` is beyond the `limit` that the least cost sets, and gives that
    /// limit.
    fn narrow(
        &mut self,
        cost: impl Fn(&Row) -> f64,
        limit: impl Fn(f64) -> f64,
        fate: Standing,
    ) -> f64 {
        let costs = self.remaining().map(|index| cost(&self.rows[index]));
        let limit = limit(costs.fold(f64::INFINITY, f64::min));
        for (row, standing) in self.rows.iter().zip(&mut self.standings) {
            if *standing == Standing::Tied && cost(row) > limit {
                *standing = fate;
            }
        }
        limit
    }
}
