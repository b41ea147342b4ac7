//! The figures, as tables, JSON and comma-separated values.

use backup::text::format_size;
use backup::{Result, Savings, Trial};
use serde_json::{Map, Value, json};

use super::advice::Advice;
use crate::terminal::{Output, Table, format};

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
    pub scratch_bytes: u64,
}

/// A table with one row for each chunker, whose name is left out.
pub struct Section {
    pub title: &'static str,
    pub headings: Vec<String>,
    pub cells: Vec<Vec<String>>,
}

pub fn ratio(part: u64, whole: u64) -> f64 {
    if whole == 0 { 0.0 } else { part as f64 / whole as f64 }
}

pub fn rate(bytes_per_second: u64) -> String {
    format!("{}/s", format_size(bytes_per_second))
}

impl Row {
    pub fn new(name: String, trial: Trial) -> Self {
        Self { name, total: trial.savings(), trial }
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

    fn deduplication_ratio(&self) -> f64 {
        ratio(self.total.bytes, self.total.after_deduplication).max(1.0)
    }

    /// The single values that JSON and CSV share, in the order of CSV's columns.
    fn fields(&self) -> Vec<(String, Value)> {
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
        let percentiles = [10, 50, 90, 99].map(|p| (format!("p{p}_size"), trial.percentile(p).into()));
        let saved = format::savings(total).map(|(how, bytes)| (format!("saved_by_{how}"), bytes.into()));
        let mut fields = Vec::from(main.map(|(name, value)| (name.to_owned(), value)));
        fields.extend(percentiles);
        fields.push(("max_size".to_owned(), trial.percentile(100).into()));
        fields.extend(saved);
        fields.push(("overhead_bytes".to_owned(), total.overhead.into()));
        fields.push(("spec".to_owned(), trial.chunker.to_string().into()));
        fields
    }
}

/// Text is quoted, and never starts as a formula does.
fn csv_cell(value: &Value) -> String {
    let Value::String(text) = value else { return value.to_string() };
    let guard = if text.starts_with(char::is_alphanumeric) { "" } else { "'" };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}

impl Report {
    pub fn bytes(&self) -> u64 {
        self.rows.first().map_or(0, |row| row.total.bytes)
    }

    /// What was measured, and how.
    pub fn headline(&self) -> String {
        let versions = format::count(self.versions.len() as u64, "version");
        let mut text = format!("{} in {versions}", format_size(self.bytes()));
        text.extend(self.compression.map(|level| format!(", at compression level {level}")));
        text.extend((!self.has_deltas).then_some(", without deltas"));
        text.extend(
            (self.missing > 0).then(|| format!("; {} not read", format::count(self.missing, "path"))),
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
        Section { title, headings, cells: self.rows.iter().map(cells).collect() }
    }

    pub fn chunks(&self) -> Section {
        self.section("Chunks", &["Count", "Mean", "10%", "Median", "90%", "99%", "Cut at max"], |row| {
            let trial = &row.trial;
            let mut cells = vec![format::number(trial.chunks()), format_size(row.mean_size())];
            cells.extend([10, 50, 90, 99].map(|percent| format_size(trial.percentile(percent))));
            cells.push(format!("{:.1}%", 100.0 * ratio(trial.forced_cuts, trial.chunks())));
            cells
        })
    }

    pub fn savings(&self) -> Section {
        self.section("Saved by", &["Deduplication", "Deltas", "Compression", "Metadata adds"], |row| {
            let saved = format::savings(&row.total).map(|(_, bytes)| bytes);
            saved.into_iter().chain([row.total.overhead]).map(format_size).collect()
        })
    }

    pub fn growth(&self) -> Section {
        let count = self.versions.len();
        let is_shown = |index: &usize| *index == 0 || index + VERSION_COLUMNS > count;
        let headings = (0..count).filter(is_shown).map(|index| (index + 1).to_string()).collect();
        let cells = |row: &Row| {
            let shown = row.added().enumerate().filter(|(index, _)| is_shown(index));
            shown.map(|(_, bytes)| format_size(bytes)).collect()
        };
        Section { title: "Added by version", headings, cells: self.rows.iter().map(cells).collect() }
    }

    pub fn results(&self) -> Section {
        self.section("Result", &["Unique", "Dedup ratio", "Stored", "Cutting", "Snapshot CPU"], |row| {
            vec![
                format_size(row.total.after_deduplication),
                format!("{:.2}", row.deduplication_ratio()),
                format_size(row.stored()),
                rate(row.speed()),
                format!("{:.2}s", row.snapshot_seconds()),
            ]
        })
    }

    pub fn print_tables(&self, out: &Output, advice: &Advice) -> Result<()> {
        out.line(self.headline())?;
        for (name, number) in self.versions.iter().zip(1..) {
            out.line(format!("{number:>3}  {name}"))?;
        }
        for section in [self.chunks(), self.savings(), self.growth(), self.results()] {
            let figures: Vec<_> = section.headings.iter().map(|heading| format!(">{heading}")).collect();
            let headings: Vec<_> =
                [section.title].into_iter().chain(figures.iter().map(String::as_str)).collect();
            let mut table = Table::new(&headings);
            for (row, cells) in self.rows.iter().zip(section.cells) {
                table.row([vec![row.name.clone()], cells].concat());
            }
            out.line("")?;
            out.table(&table)?;
        }
        out.line(format!("\n{}", advice.text()))
    }

    pub fn print_json(&self, out: &Output, advice: &Advice) -> Result<()> {
        for row in &self.rows {
            let mut fields = Map::from_iter(row.fields());
            fields.insert("added_by_version".to_owned(), row.added().collect());
            out.record("chunker", fields)?;
        }
        let summary = json!({
            "command": "compare", "versions": self.versions, "missing": self.missing,
            "temporary_bytes": self.scratch_bytes, "recommended": advice.choice.map(|index| &self.rows[index].name),
            "reasons": advice.reasons, "init": advice.command,
        });
        out.record("summary", summary)
    }

    pub fn print_csv(&self, out: &Output, advice: &Advice) -> Result<()> {
        for (index, row) in self.rows.iter().enumerate() {
            let mut fields = row.fields();
            fields.push(("recommended".to_owned(), (advice.choice == Some(index)).into()));
            fields.extend(
                row.added().zip(1..).map(|(bytes, number)| (format!("added_{number}"), bytes.into())),
            );
            let (names, cells): (Vec<_>, Vec<_>) =
                fields.into_iter().map(|(name, value)| (name, csv_cell(&value))).unzip();
            if index == 0 {
                out.line(names.join(","))?;
            }
            out.line(cells.join(","))?;
        }
        out.note(advice.text());
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_in_a_spreadsheet() {
        let cells =
            [json!("a:b=1,c=\"2\""), json!("=1+1"), json!("\t@x"), json!(12)].map(|value| csv_cell(&value));
        assert_eq!(cells, [r#""a:b=1,c=""2""""#, "\"'=1+1\"", "\"'\t@x\"", "12"]);
    }
}
