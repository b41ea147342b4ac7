//! Anything but a folder: a preview, and its versions. A path that the snapshot lacks still has
//! versions.

use backup::text::{escape, format_size};
use backup::{Entry, EntryKind, Result, Snapshot, Version};
use maud::{Markup, html};

use super::frame::frame;
use super::parts::{self, Paging};
use super::place::Place;
use crate::terminal::format::{self, permissions, printable, size_or_kind};
use crate::web::download::{image_type, read_start};
use crate::web::link::{self, Link, Query};
use crate::web::view::View;

const MOST_TEXT: usize = 256 << 10;
const MOST_LINES: usize = 3000;
pub const LARGEST_IMAGE: u64 = 64 << 20;
const VERSIONS_A_PAGE: usize = 200;

pub(super) fn page(
    view: &View,
    place: &Place,
    entry: Option<&Entry>,
    query: &Query,
) -> Result<Markup> {
    let Place { snapshot, path } = place;
    let series = view.series(snapshot);
    let members: Vec<Snapshot> = series.iter().copied().cloned().collect();
    let history = view.browser.history(&members, &place.absolute())?;
    let versions = &history.versions[..];
    let shown = versions
        .iter()
        .position(|version| version.snapshots.iter().any(|one| one.id == snapshot.id));
    let own_page = shown.map_or(1, |shown| {
        (versions.len() - 1 - shown) / VERSIONS_A_PAGE + 1
    });
    let page = if query.text("page").is_empty() {
        own_page
    } else {
        query.page()?
    };
    let paging = Paging {
        page,
        size: VERSIONS_A_PAGE,
    }
    .within(versions.len());
    let before = shown.and_then(|shown| versions.get(shown.checked_sub(1)?));
    Ok(frame(
        &escape(place.name()),
        "",
        html! {
            (parts::moment(place, &series))
            div.bar {
                div {
                    (parts::crumbs(place))
                    h1 { (parts::name(place.name())) }
                    @if let Some(entry) = entry { (facts(entry)) }
                }
                div.actions {
                    @if let Some(before) = before {
                        a.button href=(Link::diff(before.snapshots[0], snapshot, path)) data-key="c" { (parts::icon(parts::CHANGES)) "Changes" }
                    }
                    @if entry.is_some_and(Entry::is_file) {
                        a.button.primary href=(Link::download(snapshot, path)) data-key="d" { (parts::icon(parts::DOWNLOAD)) "Download" }
                    }
                }
            }
            (parts::damage_notice(history.damaged))
            div.split {
                section.card aria-label="Preview" {
                    @match entry {
                        Some(entry) => (preview(view, place, entry).unwrap_or_else(|error| parts::problem(&error))),
                        None if versions.is_empty() => p.empty { "No snapshot of this series has it." },
                        None => p.empty { "It is not in this snapshot, but others have it." },
                    }
                }
                @if !versions.is_empty() { (version_list(place, versions, shown, paging)) }
            }
        },
    ))
}

fn facts(entry: &Entry) -> Markup {
    html! {
        p.soft {
            (size_or_kind(entry))
            @if let Some(time) = entry.modified.timestamp() { " · modified " (parts::time(time)) }
            span.wide { " · " code { (permissions(entry)) } " " (parts::name(&entry.user)) }
        }
    }
}

/// A line as it is shown: without its ending, and with control characters made visible.
pub fn line_text(line: &[u8]) -> String {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    printable(line.strip_suffix(b"\r").unwrap_or(line))
}

fn preview(view: &View, place: &Place, entry: &Entry) -> Result<Markup> {
    let start = match &entry.kind {
        EntryKind::File if entry.size() == 0 => {
            return Ok(html! { p.empty { "This file is empty." } });
        }
        EntryKind::File => read_start(view.browser, entry, MOST_TEXT)?,
        EntryKind::Symlink(target) => {
            return Ok(html! { p.empty { "A link to " (parts::name(target)) } });
        }
        _ => return Ok(html! { p.empty { "This is not a regular file, so it has no content." } }),
    };
    let lines: Vec<_> = start
        .split_inclusive(|&byte| byte == b'\n')
        .take(MOST_LINES)
        .collect();
    let shown = lines.iter().map(|line| line.len() as u64).sum();
    Ok(html! {
        @if image_type(&start).is_some() && entry.size() <= LARGEST_IMAGE {
            div.picture { img src=(Link::download(place.snapshot, &place.path)) alt={ "Preview of " (escape(&entry.name)) }; }
        } @else if start.contains(&0) {
            p.empty { "There is no preview of this file. Download it to open it." }
        } @else {
            div.text { table.lines role="presentation" {
                @for (number, line) in (1..).zip(&lines) { tr { td data-label=(number) {} td { (line_text(line)) } } }
            } }
            @if shown < entry.size() {
                p.soft { "This is the first " (format_size(shown)) ". Download the file for the rest." }
            }
        }
    })
}

/// Newest first.
fn version_list(
    place: &Place,
    versions: &[Version],
    shown: Option<usize>,
    paging: Paging,
) -> Markup {
    let listed = || {
        versions
            .iter()
            .enumerate()
            .rev()
            .skip(paging.start())
            .take(paging.size)
    };
    let choice = |label: &str, key: &str, chosen: usize| {
        html! {
            label.soft for=(key) { (label) }
            select id=(key) name=(key) {
                @for (at, version) in listed() {
                    option value=(link::id(version.snapshots[0])) selected[at == chosen] { (parts::minute(version.snapshots[0].time)) }
                }
            }
        }
    };
    let newest = versions.len() - 1;
    html! {
        aside.card aria-label="Versions" {
            div.bar { h2 { (format::count(versions.len() as u64, "version")) } }
            ol.versions {
                @for (at, version) in listed() {
                    @let (first, path) = (version.snapshots[0], place.path_in(version.snapshots[0]));
                    li aria-current=[(shown == Some(at)).then_some("true")] {
                        div {
                            a data-row href=(Link::browse(first, &path)) { (parts::time(first.time)) }
                            p.soft { (size_or_kind(&version.entry)) " · in " (format::count(version.snapshots.len() as u64, "snapshot")) }
                        }
                        @if at > 0 {
                            span.tool { a href=(Link::diff(versions[at - 1].snapshots[0], first, &path)) title="Changes"
                                aria-label={ "Changes in the version of " (parts::minute(first.time)) } { (parts::icon(parts::CHANGES)) } }
                        }
                        @if version.entry.is_file() {
                            span.tool { (parts::download_tool(first, &path, &format!("the version of {}", parts::minute(first.time)))) }
                        }
                    }
                }
            }
            (paging.controls(versions.len(), &Link::browse(place.snapshot, &place.path)))
            @if newest > 0 {
                form.compare action="diff" {
                    input type="hidden" name="path" value=(escape(&place.absolute()));
                    (choice("From", "old", shown.unwrap_or(newest).min(newest - 1)))
                    (choice("To", "new", newest))
                    button { "Compare" }
                }
            }
        }
    }
}
