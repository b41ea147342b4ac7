//! Columns that line up.

/// Rows under a heading. A column that is empty in every row is left out.
pub struct Table {
    rows: Vec<Vec<String>>,
    right_aligned: Vec<bool>,
}

impl Table {
    /// A heading that starts with `>` is that of a column aligned to the right.
    pub fn new(headings: &[&str]) -> Self {
        Self {
            rows: vec![headings.iter().map(|heading| heading.trim_start_matches('>').to_owned()).collect()],
            right_aligned: headings.iter().map(|heading| heading.starts_with('>')).collect(),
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
                (column, self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0))
            })
            .collect();
        self.rows.iter().filter(|_| self.rows.len() > 1).map(move |row| {
            let pad = |&(column, width): &(usize, usize)| match self.right_aligned[column] {
                true => format!("{:>width$}", row[column], width = width.min(MAX_PADDING)),
                false => format!("{:<width$}", row[column], width = width.min(MAX_PADDING)),
            };
            columns.iter().map(pad).collect::<Vec<_>>().join("  ").trim_end().to_owned()
        })
    }
}

/// One very long name should not push every other row off the screen.
const MAX_PADDING: usize = 60;
