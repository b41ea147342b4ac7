//! Columns that line up.

use unicode_width::UnicodeWidthStr;

/// Rows under a heading. A column that is empty in every row is left out.
pub struct Table {
    rows: Vec<Vec<String>>,
    right_aligned: Vec<bool>,
}

impl Table {
    /// A heading that starts with `>` is that of a column aligned to the right.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            rows: vec![
                headings
                    .iter()
                    .map(|heading| heading.trim_start_matches('>').to_owned())
                    .collect(),
            ],
            right_aligned: headings
                .iter()
                .map(|heading| heading.starts_with('>'))
                .collect(),
        }
    }

    /// Adds a row with one cell for each heading.
    pub fn row(&mut self, cells: impl Into<Vec<String>>) {
        self.rows.push(cells.into());
    }

    /// The heading, then the rows.
    pub fn lines(&self) -> impl Iterator<Item = String> {
        let columns: Vec<_> = (0..self.right_aligned.len())
            .filter(|&column| self.rows[1..].iter().any(|row| !row[column].is_empty()))
            .map(|column| {
                (
                    column,
                    self.rows
                        .iter()
                        .map(|row| row[column].width())
                        .max()
                        .unwrap_or(0),
                )
            })
            .collect();
        self.rows
            .iter()
            .filter(|_| self.rows.len() > 1)
            .map(move |row| {
                let pad = |&(column, width): &(usize, usize)| {
                    let cell = &row[column];
                    let padding = padding(cell, width.min(MAX_PADDING));
                    if self.right_aligned[column] {
                        padding + cell
                    } else {
                        format!("{cell}{padding}")
                    }
                };
                columns
                    .iter()
                    .map(pad)
                    .collect::<Vec<_>>()
                    .join("  ")
                    .trim_end()
                    .to_owned()
            })
    }
}

/// One very long name should not push every other row off the screen.
const MAX_PADDING: usize = 60;

/// The spaces that bring a text to `width` columns. `format!` would count characters, which may
/// take none or two.
pub fn padding(text: &str, width: usize) -> String {
    " ".repeat(width.saturating_sub(text.width()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_and_combining_characters_line_up() {
        let mut table = Table::new(&["Name", ">Tag"]);
        table.row(["写真集".to_owned(), "e\u{301}".to_owned()]);
        assert_eq!(
            table.lines().collect::<Vec<_>>(),
            ["Name    Tag", "写真集    e\u{301}"]
        );
    }
}
