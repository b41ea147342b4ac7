//! The report and its advice on standard output: as tables, JSON or comma-separated values.

use backup::Result;
use serde_json::{Map, Value, json};

use super::advice::Advice;
use super::report::Report;
use crate::terminal::{Output, Table};

pub fn tables(report: &Report, out: &Output, advice: &Advice) -> Result<()> {
    out.line(report.headline())?;
    for (name, number) in report.versions.iter().zip(1..) {
        out.line(format!("{number:>3}  {name}"))?;
    }
    for section in [
        report.chunks(),
        report.savings(),
        report.growth(),
        report.results(),
    ] {
        let figures: Vec<_> = section
            .headings
            .iter()
            .map(|heading| format!(">{heading}"))
            .collect();
        let headings: Vec<_> = [section.title]
            .into_iter()
            .chain(figures.iter().map(String::as_str))
            .collect();
        let mut table = Table::new(&headings);
        for (row, cells) in report.rows.iter().zip(section.cells) {
            table.row([vec![row.name.clone()], cells].concat());
        }
        out.line("")?;
        out.table(&table)?;
    }
    out.line(format!("\n{}", advice.text()))
}

pub fn json(report: &Report, out: &Output, advice: &Advice) -> Result<()> {
    for row in &report.rows {
        let mut fields = Map::from_iter(row.fields());
        fields.insert("added_by_version".to_owned(), row.added().collect());
        out.record("chunker", fields)?;
    }
    let summary = json!({
        "command": "compare", "versions": report.versions, "missing": report.missing,
        "temporary_bytes": report.scratch_bytes, "recommended": advice.ranking.choice.map(|index| &report.rows[index].name),
        "reasons": advice.reasons, "init": advice.command,
    });
    out.record("summary", summary)
}

pub fn csv(report: &Report, out: &Output, advice: &Advice) -> Result<()> {
    for (index, row) in report.rows.iter().enumerate() {
        let mut fields = row.fields();
        fields.push((
            "recommended".to_owned(),
            (advice.ranking.choice == Some(index)).into(),
        ));
        fields.extend(
            row.added()
                .zip(1..)
                .map(|(bytes, number)| (format!("added_{number}"), bytes.into())),
        );
        let (names, cells): (Vec<_>, Vec<_>) = fields
            .into_iter()
            .map(|(name, value)| (name, csv_cell(&value)))
            .unzip();
        if index == 0 {
            out.line(names.join(","))?;
        }
        out.line(cells.join(","))?;
    }
    out.note(advice.text());
    Ok(())
}

/// Text is quoted, and never starts as a formula does.
fn csv_cell(value: &Value) -> String {
    let Value::String(text) = value else {
        return value.to_string();
    };
    let guard = if text.starts_with(char::is_alphanumeric) {
        ""
    } else {
        "'"
    };
    format!("\"{guard}{}\"", text.replace('"', "\"\""))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_in_a_spreadsheet() {
        let cells = [
            json!("a:b=1,c=\"2\""),
            json!("=1+1"),
            json!("\t@x"),
            json!(12),
        ]
        .map(|value| csv_cell(&value));
        assert_eq!(
            cells,
            [r#""a:b=1,c=""2""""#, "\"'=1+1\"", "\"'\t@x\"", "12"]
        );
    }
}
