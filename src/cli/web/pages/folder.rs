//! A folder, a page at a time. Its listing is read through for each page, and only the rows so far
//! are kept.

use std::cmp::Ordering;

use backup::text::{escape, escape_path, format_size};
use backup::{Entry, EntryKind, ErrorKind, FileTime, Result};
use maud::{Markup, html};

use super::frame::frame;
use super::parts::{self, Paging};
use super::place::Place;
use crate::terminal::format;
use crate::web::link::{Link, Query};
use crate::web::view::View;

const ROWS_A_PAGE: usize = 200;

struct Row {
    name: Vec<u8>,
    kind: EntryKind,
    size: u64,
    modified: FileTime,
}

#[derive(Clone, Copy, PartialEq)]
enum Order {
    Name,
    Size,
    Modified,
}

impl Order {
    fn key(self) -> &'static str {
        match self {
            Self::Name => "",
            Self::Size => "size",
            Self::Modified => "modified",
        }
    }

    fn compare(self, a: &Row, b: &Row) -> Ordering {
        let first = match self {
            Self::Name => (a.kind != EntryKind::Folder).cmp(&(b.kind != EntryKind::Folder)),
            Self::Size => b.size.cmp(&a.size),
            Self::Modified => b.modified.cmp(&a.modified),
        };
        let by_letters = || {
            a.name
                .iter()
                .map(u8::to_ascii_lowercase)
                .cmp(b.name.iter().map(u8::to_ascii_lowercase))
        };
        first
            .then_with(by_letters)
            .then_with(|| a.name.cmp(&b.name))
    }
}

#[derive(Default)]
struct Listing {
    /// In order, from the first to at least the last that is wanted.
    rows: Vec<Row>,
    total: usize,
    damaged: u64,
}

fn list(view: &View, folder: &Entry, filter: &str, order: Order, wanted: usize) -> Result<Listing> {
    let (mut listing, filter) = (Listing::default(), filter.to_lowercase());
    for entry in view.browser.list(folder) {
        match entry {
            Ok(entry)
                if filter.is_empty() || escape(&entry.name).to_lowercase().contains(&filter) =>
            {
                listing.total += 1;
                listing.rows.push(Row {
                    size: entry.size(),
                    name: entry.name,
                    kind: entry.kind,
                    modified: entry.modified,
                });
            }
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::Damaged => listing.damaged += 1,
            Err(error) => return Err(error),
        }
        if listing.rows.len() / 2 > wanted {
            listing
                .rows
                .select_nth_unstable_by(wanted, |a, b| order.compare(a, b));
            listing.rows.truncate(wanted);
        }
    }
    listing.rows.sort_unstable_by(|a, b| order.compare(a, b));
    Ok(listing)
}

pub(super) fn page(view: &View, place: &Place, folder: &Entry, query: &Query) -> Result<Markup> {
    let Place { snapshot, path } = place;
    let order = [Order::Size, Order::Modified]
        .into_iter()
        .find(|order| order.key() == query.text("sort"));
    let (order, filter) = (order.unwrap_or(Order::Name), query.text("filter"));
    let paging = Paging {
        page: query.page()?,
        size: ROWS_A_PAGE,
    };
    let listing = list(view, folder, filter, order, paging.end())?;
    let (paging, series) = (paging.within(listing.total), view.series(snapshot));
    let unfiltered = Link::browse(snapshot, path).with("sort", order.key());
    let here = unfiltered.clone().with("filter", filter);
    let heading = |label: &str, own: Order, class: &str| {
        let direction = if own == Order::Name {
            "ascending"
        } else {
            "descending"
        };
        html! { th class=(class) aria-sort=[(own == order).then_some(direction)] { a href=(here.clone().with("sort", own.key())) { (label) } } }
    };
    let title = if path.is_empty() {
        escape_path(&snapshot.root)
    } else {
        escape(place.name())
    };
    Ok(frame(
        &title,
        "",
        html! {
            (parts::moment(place, &series))
            div.bar {
                div {
                    (parts::crumbs(place))
                    h1 { bdi { (title) } }
                    p.soft { (format::files(folder.contents.files, folder.size())) }
                }
                div.actions {
                    @if let [Some(older), _] = parts::neighbours(&series, snapshot) {
                        a.button href=(Link::diff(older, snapshot, path)) data-key="c" { (parts::icon(parts::CHANGES)) "Changes" }
                    }
                    a.button.primary href=(Link::download(snapshot, path)) data-key="d" { (parts::icon(parts::DOWNLOAD)) "Download as tar" }
                }
            }
            (parts::damage_notice(listing.damaged))
            div.card {
                form.bar action="browse" {
                    (parts::hidden_fields(&unfiltered))
                    input type="search" name="filter" value=(filter) data-key="f" placeholder="Filter this folder" aria-label="Filter this folder";
                    span.soft { (format::count(listing.total as u64, "item")) }
                }
                @if listing.total > 0 {
                    table.rows {
                        thead { tr {
                            (heading("Name", Order::Name, "")) (heading("Size", Order::Size, "figure"))
                            (heading("Modified", Order::Modified, "figure wide")) th { span.unseen { "Download" } }
                        } }
                        tbody { @for entry in listing.rows.iter().skip(paging.start()).take(paging.size) { (row(place, entry)) } }
                    }
                } @else if !filter.is_empty() {
                    p.empty { "No name here contains that." }
                } @else if listing.damaged == 0 {
                    p.empty { "This folder is empty." }
                }
                (paging.controls(listing.total, &here))
            }
        },
    ))
}

fn row(folder: &Place, row: &Row) -> Markup {
    let path = [&folder.path[..], &row.name].join(&b'/');
    let path = path.strip_prefix(b"/").unwrap_or(&path);
    let has_content = matches!(row.kind, EntryKind::File | EntryKind::Folder);
    html! {
        tr {
            td { a.named data-row href=(Link::browse(folder.snapshot, path)) {
                (parts::kind_icon(&row.kind))
                span {
                    (parts::name(&row.name))
                    @if let EntryKind::Symlink(target) = &row.kind { span.soft { " → " (parts::name(target)) } }
                }
            } }
            td.figure { @if has_content { (format_size(row.size)) } }
            td.figure.wide { @if let Some(time) = row.modified.timestamp() { (parts::time(time)) } }
            td.figure.tool { @if has_content { (parts::download_tool(folder.snapshot, path, &escape(&row.name))) } }
        }
    }
}
