//! `history`, `find`, `du` and `diff`.

mod answers;
mod commands;
mod effort;
mod latest;
mod model;

use backup::text::escape;
use backup::{Browser, Change, DiffOptions, DiffReport, FindOptions, Snapshot};

/// The differences from another snapshot, or else from the disk, as lines such as `+ data/a`.
fn diff(
    browser: &Browser,
    old: &Snapshot,
    new: Option<&Snapshot>,
    options: &DiffOptions,
) -> (Vec<String>, DiffReport) {
    let mut lines = Vec::new();
    let mut note = |difference: backup::Difference| {
        let sign = match difference.change {
            Change::Added => '+',
            Change::Removed => '-',
            Change::Content => 'M',
            Change::Kind => 'T',
            _ => return Ok(()),
        };
        lines.push(format!("{sign} {}", escape(difference.path)));
        Ok(())
    };
    let report = match new {
        Some(new) => browser.diff(old, new, options, &mut note),
        None => browser.diff_with_disk(old, options, &mut note),
    };
    (lines, report.unwrap())
}

fn changes(browser: &Browser, old: &Snapshot, new: Option<&Snapshot>) -> Vec<String> {
    diff(browser, old, new, &DiffOptions::default()).0
}

fn searching(glob: impl AsRef<[u8]>) -> FindOptions {
    let mut options = FindOptions::default();
    options.patterns = vec![glob.as_ref().to_vec()];
    options
}
