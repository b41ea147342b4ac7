//! The figures that the advice, the page and the printed forms are made from.

use backup::text::format_size;
use backup::{Savings, Trial};
use serde_json::Value;

use crate::terminal::format;

/// Beyond this many versions, a table shows the first and the latest.
const VERSION_COLUMNS: usize = 8;

/// One chunker's figures.
pub struct Row {
    pub name: String,
    pub trial: Trial,
    pub total: Savings,
}

pub struct Report {
    pub rows: Vec<Row>,
    /// The names of the versions, safe to print.
    pub versions: Vec<String>,
    /// The level, if it is not the default.
    pub compression: Option<i32>,
    pub has_deltas: bool,
    pub missing: u64,
    pub ignored_times: bool,
    pub scratch_bytes: u64,
}

/// A table with one row for each chunker, whose name is left out.
pub struct Section {
    pub title: &'static str,
    pub headings: Vec<String>,
    pub cells: Vec<Vec<String>>,
}

pub fn ratio(part: u64, total: u64) -> f64 {
    if total == 0 {
        0.0
    } else {
        part as f64 / total as f64
    }
}

pub fn rate(bytes_per_second: u64) -> String {
    format!("{}/s", format_size(bytes_per_second))
}

impl Row {
    pub fn new(name: String, trial: Trial) -> Self {
        Self {
            name,
            total: trial.savings(),
            trial,
        }
    }

    pub fn stored(&self) -> u64 {
        self.total.stored()
    }

    /// What each version adds.
    pub fn added(&self) -> impl Iterator<Item = u64> {
        self.trial.versions.iter().map(Savings::stored)
    }

    /// What the versions after the first add.
    pub fn later(&self) -> u64 {
        self.added().skip(1).sum()
    }

    pub fn mean_size(&self) -> u64 {
        ratio(self.total.bytes, self.trial.chunks()).round() as u64
    }

    /// Bytes cut in a second of one core.
    pub fn speed(&self) -> u64 {
        (self.total.bytes as f64 / self.trial.cutting_time.as_secs_f64().max(1e-9)) as u64
    }

    pub fn snapshot_seconds(&self) -> f64 {
        self.trial.storing_time.as_secs_f64()
    }

    /// Bytes that snapshots go through in a second of one core.
    pub fn snapshot_speed(&self) -> u64 {
        (self.total.bytes as f64 / self.snapshot_seconds().max(1e-9)) as u64
    }

    fn deduplication_ratio(&self) -> f64 {
        ratio(self.total.bytes, self.total.after_deduplication).max(1.0)
    }

    /// The single values that JSON and CSV share, in the order of CSV's columns.
    pub fn fields(&self) -> Vec<(String, Value)> {
        let (trial, total) = (&self.trial, &self.total);
        let main: [(&str, Value); _] = [
            ("chunker", self.name.clone().into()),
            ("bytes", total.bytes.into()),
            ("chunks", trial.chunks().into()),
            ("unique_chunks", trial.unique_chunks.into()),
            ("unique_bytes", total.after_deduplication.into()),
            ("stored_bytes", self.stored().into()),
            ("seconds", trial.cutting_time.as_secs_f64().into()),
            ("bytes_per_second", self.speed().into()),
            ("snapshot_seconds", self.snapshot_seconds().into()),
            ("deduplication_ratio", self.deduplication_ratio().into()),
            ("forced_cuts", trial.forced_cuts.into()),
            ("mean_size", self.mean_size().into()),
        ];
        let percentiles =
            [10, 50, 90, 99].map(|p| (format!("p{p}_size"), trial.percentile(p).into()));
        let saved =
            format::savings(total).map(|(how, bytes)| (format!("saved_by_{how}"), bytes.into()));
        let mut fields = Vec::from(main.map(|(name, value)| (name.to_owned(), value)));
        fields.extend(percentiles);
        fields.push(("max_size".to_owned(), trial.percentile(100).into()));
        fields.extend(saved);
        fields.push(("overhead_bytes".to_owned(), total.overhead.into()));
        fields.push(("spec".to_owned(), trial.chunker.to_string().into()));
        fields
    }
}

impl Report {
    pub fn bytes(&self) -> u64 {
        self.rows.first().map_or(0, |row| row.total.bytes)
    }

    /// What was measured, and how.
    pub fn headline(&self) -> String {
        let versions = format::count(self.versions.len() as u64, "version");
        let mut text = format!("{} in {versions}", format_size(self.bytes()));
        text.extend(
            self.compression
                .map(|level| format!(", at compression level {level}")),
        );
        text.extend((!self.has_deltas).then_some(", without deltas"));
        text.extend(
            (self.missing > 0)
                .then(|| format!("; {} not read", format::count(self.missing, "path"))),
        );
        text
    }

    fn section(
        &self,
        title: &'static str,
        headings: &[&str],
        cells: impl Fn(&Row) -> Vec<String>,
    ) -> Section {
        let headings = headings.iter().map(ToString::to_string).collect();
        Section {
            title,
            headings,
            cells: self.rows.iter().map(cells).collect(),
        }
    }

    pub fn chunks(&self) -> Section {
        self.section(
            "Chunks",
            &["Count", "Mean", "10%", "Median", "90%", "99%", "Cut at max"],
            |row| {
                let trial = &row.trial;
                let mut cells = vec![format::number(trial.chunks()), format_size(row.mean_size())];
                cells
                    .extend([10, 50, 90, 99].map(|percent| format_size(trial.percentile(percent))));
                cells.push(format!(
                    "{:.1}%",
                    100.0 * ratio(trial.forced_cuts, trial.chunks())
                ));
                cells
            },
        )
    }

    pub fn savings(&self) -> Section {
        self.section(
            "Saved by",
            &[
                "Deduplication",
                "Deltas",
                "Unwrapping",
                "Compression",
                "Metadata adds",
            ],
            |row| {
                let saved = format::savings(&row.total).map(|(_, bytes)| bytes);
                saved
                    .into_iter()
                    .chain([row.total.overhead])
                    .map(format_size)
                    .collect()
            },
        )
    }

    pub fn growth(&self) -> Section {
        let count = self.versions.len();
        let is_shown = |index: &usize| *index == 0 || index + VERSION_COLUMNS > count;
        let headings = (0..count)
            .filter(is_shown)
            .map(|index| (index + 1).to_string())
            .collect();
        let cells = |row: &Row| {
            let shown = row.added().enumerate().filter(|(index, _)| is_shown(index));
            shown.map(|(_, bytes)| format_size(bytes)).collect()
        };
        Section {
            title: "Added by version",
            headings,
            cells: self.rows.iter().map(cells).collect(),
        }
    }

    pub fn results(&self) -> Section {
        self.section(
            "Result",
            &["Unique", "Dedup ratio", "Stored", "Cutting", "Snapshot CPU"],
            |row| {
                vec![
                    format_size(row.total.after_deduplication),
                    format!("{:.2}", row.deduplication_ratio()),
                    format_size(row.stored()),
                    rate(row.speed()),
                    format!("{:.2}s", row.snapshot_seconds()),
                ]
            },
        )
    }
}
