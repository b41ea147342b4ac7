//! What differs between two snapshots: the paths within a folder, or the lines of a file.

use backup::text::{escape, format_size};
use backup::{
    Change, DiffOptions, Difference, Entry, EntryKind, ErrorKind, Patch, Result, Snapshot,
};
use maud::{Markup, html};

use super::file::{LARGEST_IMAGE, line_text};
use super::frame::frame;
use super::parts::{self, Paging};
use super::place::Place;
use crate::terminal::format;
use crate::web::download::{SIGNATURE, image_type, read_start};
use crate::web::link::{Link, Query};
use crate::web::view::View;

const ROWS_A_PAGE: usize = 200;
const LINES_A_PAGE: usize = 3000;

/// One of the two things compared.
struct Side<'a> {
    place: Place<'a>,
    entry: Option<Entry>,
}

impl<'a> Side<'a> {
    fn new(view: &View, place: Place<'a>) -> Result<Self> {
        match view.browser.lookup(place.snapshot, &place.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self { place, entry: None }),
            entry => Ok(Self {
                place,
                entry: Some(entry?),
            }),
        }
    }

    fn link(&self) -> Markup {
        html! { a href=(Link::browse(self.place.snapshot, &self.place.path)) { (parts::time(self.place.snapshot.time)) } }
    }

    fn is_image(&self, view: &View) -> bool {
        let file = self
            .entry
            .as_ref()
            .filter(|entry| entry.is_file() && entry.size() <= LARGEST_IMAGE);
        file.is_some_and(|file| {
            read_start(view.browser, file, SIGNATURE)
                .is_ok_and(|start| image_type(&start).is_some())
        })
    }

    fn description(&self) -> Markup {
        match &self.entry {
            Some(Entry {
                kind: EntryKind::Symlink(target),
                ..
            }) => {
                html! { "a link to " (parts::name(target)) }
            }
            Some(entry) => html! { (format::size_or_kind(entry)) },
            None => html! { "absent" },
        }
    }
}

pub fn diff(view: &View, query: &Query) -> Result<Markup> {
    let new = Side::new(
        view,
        Place::new(view.snapshot(query.text("new"))?, &query.path()),
    )?;
    let older = view.snapshot(query.text("old"))?;
    let old = Side::new(
        view,
        Place {
            snapshot: older,
            path: new.place.path_in(older),
        },
    )?;
    let mut options = DiffOptions::default();
    options.path.clone_from(&old.place.path);
    options.new_path = Some(new.place.path.clone()).filter(|path| !path.is_empty());
    let here = Link::diff(older, new.place.snapshot, &new.place.path);
    let content = match old.entry.iter().chain(&new.entry).any(Entry::is_folder) {
        true => paths(view, [&old, &new], &options, query.page()?, &here)?,
        false => contents(view, [&old, &new], options, query.page()?, &here)?,
    };
    let name = if new.place.path.is_empty() {
        new.place.snapshot.name.as_bytes()
    } else {
        new.place.name()
    };
    Ok(frame(
        &format!("Changes in {}", escape(name)),
        "",
        html! {
            div {
                (parts::crumbs(&new.place))
                h1 { span.soft { "Changes in " } (parts::name(name)) }
                p.soft { "From " (old.link()) " to " (new.link()) }
            }
            @if !older.is_complete() || !new.place.snapshot.is_complete() {
                p.notice { "One of the snapshots is incomplete. What it could not read counts as absent from it." }
            }
            (content)
        },
    ))
}

fn paths(
    view: &View,
    sides: [&Side; 2],
    options: &DiffOptions,
    page: usize,
    here: &Link,
) -> Result<Markup> {
    let [old, new] = sides.map(|side| side.place.snapshot);
    // The paths of an entire comparison start at the higher root, and others at the side that has
    // the folder.
    let starts_at_old = match options.new_path {
        None => new.root.starts_with(&old.root),
        Some(_) => sides[1].entry.is_none(),
    };
    let base = if starts_at_old { old } else { new };
    let (paging, mut rows, mut total) = (
        Paging {
            page,
            size: ROWS_A_PAGE,
        },
        Vec::new(),
        0,
    );
    let report = view.browser.diff(old, new, options, &mut |difference| {
        if difference.change != Change::Metadata {
            rows.extend(
                (paging.start()..paging.end())
                    .contains(&total)
                    .then(|| path_row([old, new], base, &difference)),
            );
            total += 1;
        }
        Ok(())
    })?;
    let counts = [
        (report.added, "added"),
        (report.removed, "removed"),
        (report.changed, "modified"),
    ];
    Ok(html! {
        (parts::damage_notice(report.damaged))
        div.card {
            @if total == 0 {
                p.empty { (if report.damaged == 0 { "No content differs." } else { "It could not all be compared." }) }
            } @else {
                p.actions { @for (count, word) in counts { @if count > 0 { span.badge.(word) { (format::number(count)) " " (word) } } } }
                table.rows { tbody { @for row in rows { (row) } } }
            }
            (paging.controls(total, here))
        }
    })
}

/// The path starts at the top of `base`.
fn path_row([old, new]: [&Snapshot; 2], base: &Snapshot, difference: &Difference) -> Markup {
    let path = difference.path;
    let place = Place {
        snapshot: base,
        path: path.to_vec(),
    };
    let link = match difference.change {
        Change::Added => Link::browse(new, &place.path_in(new)),
        Change::Removed => Link::browse(old, &place.path_in(old)),
        _ => Link::diff(old, new, &place.path_in(new)),
    };
    let (folder, name) = path.split_at(path.len() - place.name().len());
    let sizes: Vec<_> = difference
        .old_size
        .into_iter()
        .chain(difference.new_size)
        .map(format_size)
        .collect();
    let word = format::sign(difference.change).1;
    html! {
        tr {
            td { a.named data-row href=(link) {
                (parts::kind_icon(difference.kind)) span { span.soft { (parts::name(folder)) } wbr; (parts::name(name)) }
            } }
            td.figure.wide { (sizes.join(" → ")) }
            td.figure { span.badge.(word) { (word) } }
        }
    }
}

fn contents(
    view: &View,
    [old, new]: [&Side; 2],
    mut options: DiffOptions,
    page: usize,
    here: &Link,
) -> Result<Markup> {
    let (mut change, mut patch) = (None, None);
    options.patches = true;
    let report = view.browser.diff(
        old.place.snapshot,
        new.place.snapshot,
        &options,
        &mut |difference| {
            (change, patch) = (Some(difference.change), difference.patch);
            Ok(())
        },
    )?;
    let images: Vec<_> = [("Before", old), ("After", new)]
        .into_iter()
        .filter(|(_, side)| side.is_image(view))
        .collect();
    Ok(html! {
        (parts::damage_notice(report.damaged))
        div.card {
            p.soft { (old.description()) " → " (new.description()) }
            @match (change, patch) {
                _ if report.damaged > 0 => {}
                (None | Some(Change::Metadata), _) => p.empty { "The content is the same." },
                _ if !images.is_empty() => div.pictures {
                    @for (label, side) in images {
                        figure.picture {
                            figcaption.soft { (label) }
                            img src=(Link::download(side.place.snapshot, &side.place.path)) alt=(label);
                        }
                    }
                },
                (_, Some(Patch::Text(hunks))) => (lines(&hunks, page, here)),
                (_, Some(Patch::Binary)) => p.empty { "The content differs, and is not text." },
                (_, Some(_)) => p.empty { "The content differs, and is too large to compare line by line." },
                (_, None) => {}
            }
        }
    })
}

/// The lines before the first of a hunk, in the old file and the new, from `@@ -4,7 +4,9 @@`.
fn lines_before(header: &[u8]) -> [usize; 2] {
    let header = String::from_utf8_lossy(header);
    ['-', '+'].map(|sign| {
        let start = header
            .split([sign])
            .nth(1)
            .and_then(|rest| rest.split(',').next()?.parse::<usize>().ok());
        start.unwrap_or(0).saturating_sub(1)
    })
}

fn lines(hunks: &[u8], page: usize, here: &Link) -> Markup {
    let all = || hunks.split_inclusive(|&byte| byte == b'\n');
    let total = all().count();
    let (paging, mut numbers, mut rows) = (
        Paging {
            page,
            size: LINES_A_PAGE,
        }
        .within(total),
        [0, 0],
        Vec::new(),
    );
    for (at, line) in all().enumerate().take(paging.end()) {
        let (class, is_in) = match line[0] {
            b'-' => ("removed", [true, false]),
            b'+' => ("added", [false, true]),
            b' ' => ("", [true, true]),
            _ => ("gap", [false, false]),
        };
        let is_header = line[0] == b'@';
        numbers = if is_header {
            lines_before(line)
        } else {
            [0, 1].map(|side| numbers[side] + usize::from(is_in[side]))
        };
        if at >= paging.start() && !(is_header && numbers == [0, 0]) {
            rows.push(html! {
                tr class=(class) {
                    @for side in [0, 1] { td data-label={ @if is_in[side] { (numbers[side]) } } {} }
                    td data-label={ @if class != "gap" { (char::from(line[0])) } } {}
                    td { @if is_header { "⋯" } @else { (line_text(&line[1..])) } }
                }
            });
        }
    }
    html! {
        table.lines role="presentation" { @for row in rows { (row) } }
        (paging.controls(total, here))
    }
}
