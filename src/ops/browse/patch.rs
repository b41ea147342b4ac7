//! The lines in which two texts differ.

use std::io::Write;
use std::ops::Range;
use std::time::{Duration, Instant};

use similar::{Algorithm, DiffTag};

use crate::error::Result;
use crate::tree::{Browser, Entry};

/// Both texts are held in memory, with some words for each line.
pub(super) const MAX_TEXT: u64 = 8 << 20;
const CONTEXT_LINES: usize = 3;
/// After this, what remains is given as replaced: a longer patch, but still a right one.
const PATIENCE: Duration = Duration::from_secs(2);

/// How the content of a regular file changed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Patch {
    /// The hunks of a unified diff, each starting `@@ -LINE,COUNT +LINE,COUNT @@`, without the
    /// files' names.
    Text(Vec<u8>),
    /// One of the files holds a NUL byte.
    Binary,
    /// One of the files is larger than 8 MiB.
    TooLarge,
}

/// The content of a stored file of at most [`MAX_TEXT`] bytes. Anything else is empty.
pub(super) fn read_stored(browser: &Browser, entry: Option<&Entry>) -> Result<Vec<u8>> {
    let Some(file) = entry.filter(|entry| entry.is_file()) else {
        return Ok(Vec::new());
    };
    let (mut reader, mut text, mut filled) =
        (browser.open(file)?, vec![0; file.size() as usize], 0);
    while let length @ 1.. = reader.read_at(filled as u64, &mut text[filled..])? {
        filled += length;
    }
    Ok(text)
}

pub(super) fn between(old: &[u8], new: &[u8]) -> Patch {
    if old.contains(&0) || new.contains(&0) {
        return Patch::Binary;
    }
    let [old, new] = [old, new].map(|text| {
        text.split_inclusive(|&byte| byte == b'\n')
            .collect::<Vec<_>>()
    });
    let steps = similar::capture_diff_slices_deadline(
        Algorithm::Myers,
        &old,
        &new,
        Some(Instant::now() + PATIENCE),
    );
    // Where each hunk starts is counted here, since a step's place in the text that it leaves alone
    // is loose.
    let (mut patch, mut growth) = (Vec::new(), 0isize);
    for hunk in similar::group_diff_ops(steps, CONTEXT_LINES) {
        let (mut body, mut old_count, mut new_count) = (Vec::new(), 0, 0);
        for (tag, old_lines, new_lines) in hunk.iter().map(|step| step.as_tag_tuple()) {
            (old_count, new_count) = (old_count + old_lines.len(), new_count + new_lines.len());
            if tag == DiffTag::Equal {
                put_lines(&mut body, b' ', &old[old_lines]);
            } else {
                put_lines(&mut body, b'-', old.get(old_lines).unwrap_or_default());
                put_lines(&mut body, b'+', new.get(new_lines).unwrap_or_default());
            }
        }
        let first = hunk
            .iter()
            .map(|step| step.old_range())
            .find(|lines| !lines.is_empty());
        let old_start = first.map_or(0, |lines| lines.start);
        let new_start = old_start.saturating_add_signed(growth);
        let (from, to) = (
            place(old_start..old_start + old_count),
            place(new_start..new_start + new_count),
        );
        writeln!(patch, "@@ -{from} +{to} @@").expect("writing to memory does not fail");
        patch.append(&mut body);
        growth += new_count as isize - old_count as isize;
    }
    Patch::Text(patch)
}

/// Lines count from 1, and an empty range is named by the line before it.
fn place(lines: Range<usize>) -> String {
    format!(
        "{},{}",
        lines.start + usize::from(!lines.is_empty()),
        lines.len()
    )
}

fn put_lines(patch: &mut Vec<u8>, sign: u8, lines: &[&[u8]]) {
    for line in lines {
        patch.push(sign);
        patch.extend_from_slice(line);
        if !line.ends_with(b"\n") {
            patch.extend_from_slice(b"\n\\ No newline at end of file\n");
        }
    }
}
