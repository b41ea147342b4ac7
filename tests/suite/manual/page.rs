//! As much of Markdown as the manual uses.

use std::path::{Path, PathBuf};

use super::project;

pub struct Page {
    pub path: PathBuf,
    text: String,
}

/// A fenced block of code.
pub struct Block<'a> {
    pub language: &'a str,
    pub lines: Vec<&'a str>,
}

impl Page {
    /// A relative path starts at the top of the project.
    pub fn read(path: impl AsRef<Path>) -> Self {
        let path = project().join(path).canonicalize().unwrap();
        let text = std::fs::read_to_string(&path).unwrap();
        Self { path, text }
    }

    /// Every page under `docs/`.
    pub fn manual() -> Vec<Self> {
        let files = walkdir::WalkDir::new(project().join("docs")).into_iter();
        let paths = files.map(|file| file.unwrap().into_path());
        paths.filter(|path| is_page(path)).map(Self::read).collect()
    }

    pub fn blocks(&self) -> impl Iterator<Item = Block<'_>> {
        self.text.split("```").skip(1).step_by(2).map(|block| {
            let mut lines = block.lines();
            Block {
                language: lines.next().unwrap(),
                lines: lines.collect(),
            }
        })
    }

    /// What lies between the blocks of code.
    fn prose(&self) -> impl Iterator<Item = &str> {
        self.text.split("```").step_by(2)
    }

    /// Where each link and image points.
    pub fn links(&self) -> impl Iterator<Item = &str> {
        let tails = self.prose().flat_map(|prose| prose.split("](").skip(1));
        tails.map(|tail| tail.split_once(')').unwrap().0)
    }

    /// The name by which a link reaches each heading, as GitHub makes it.
    pub fn anchors(&self) -> impl Iterator<Item = String> {
        let headings = self
            .prose()
            .flat_map(str::lines)
            .filter(|line| line.starts_with('#'));
        headings.map(|heading| {
            let mut anchor = heading
                .trim_start_matches(['#', ' '])
                .to_lowercase()
                .replace(' ', "-");
            anchor.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
            anchor
        })
    }

    /// The cells of each row below the table head that starts with `head`.
    pub fn table(&self, head: &str) -> Vec<Vec<&str>> {
        let table = self.text.lines().skip_while(|line| !line.starts_with(head));
        let rows = table.take_while(|line| line.starts_with('|')).skip(2);
        rows.map(|row| row.trim_matches('|').split('|').map(str::trim).collect())
            .collect()
    }
}

pub fn is_page(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}
