//! The first page, with every series, and the page of one series, with every snapshot.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use backup::text::format_size;
use backup::{Result, Snapshot};
use maud::{Markup, html};

use super::chart;
use super::frame::frame;
use super::parts::{self, Paging};
use crate::terminal::format;
use crate::web::link::{Link, Query};
use crate::web::view::View;

const RECENT: usize = 3;
const SERIES_A_PAGE: usize = 20;
const SNAPSHOTS_A_PAGE: usize = 100;

pub fn overview(view: &View, query: &Query) -> Result<Markup> {
    match query.text("snapshot") {
        "" => Ok(all_series(view, query.page()?)),
        member => Ok(one_series(
            &view.series(view.snapshot(member)?),
            query.page()?,
        )),
    }
}

fn all_series(view: &View, page: usize) -> Markup {
    let mut grouped = BTreeMap::<_, Vec<_>>::new();
    for snapshot in &view.list.snapshots {
        grouped
            .entry((&snapshot.host, &snapshot.name))
            .or_default()
            .push(snapshot);
    }
    let mut all: Vec<_> = grouped.into_values().collect();
    all.sort_by_key(|series| Reverse(parts::latest(series).time));
    let paging = Paging {
        page,
        size: SERIES_A_PAGE,
    }
    .within(all.len());
    frame(
        "Series",
        "",
        html! {
            h1.unseen { "Series" }
            (parts::damage_notice(view.list.unreadable.len() as u64))
            @for series in all.iter().skip(paging.start()).take(paging.size) {
                section.card.series {
                    (summary(series))
                    (snapshots(series, 0..RECENT))
                    @if series.len() > RECENT {
                        p { a href=(Link::series(parts::latest(series))) { "All " (format::count(series.len() as u64, "snapshot")) } }
                    }
                }
            }
            @if all.is_empty() {
                div.card { p.empty { "There are no snapshots yet. " code { "backup snapshot PATH" } " takes one." } }
            }
            (paging.controls(all.len(), &Link { route: "./", parameters: Vec::new() }))
        },
    )
}

fn one_series(series: &[&Snapshot], page: usize) -> Markup {
    let (paging, latest) = (
        Paging {
            page,
            size: SNAPSHOTS_A_PAGE,
        }
        .within(series.len()),
        parts::latest(series),
    );
    frame(
        &format::series(latest),
        "",
        html! {
            nav.crumbs aria-label="Path" { a href="./" data-key="u" { "All series" } span aria-hidden="true" { "›" } }
            h1.unseen { "Snapshots" }
            section.card.series {
                (summary(series))
                (snapshots(series, paging.start()..paging.end()))
                (paging.controls(series.len(), &Link::series(latest)))
            }
        },
    )
}

/// Straight into the source, where there is only one.
fn entrance(snapshot: &Snapshot) -> Link {
    match &snapshot.paths[..] {
        [only] => Link::browse(
            snapshot,
            &snapshot.relative_path(only.as_os_str().as_encoded_bytes()),
        ),
        _ => Link::browse(snapshot, b""),
    }
}

fn summary(series: &[&Snapshot]) -> Markup {
    let latest = parts::latest(series);
    let added = series
        .iter()
        .map(|snapshot| snapshot.totals.added_bytes)
        .fold(0, u64::saturating_add);
    html! {
        div.bar {
            h2 { (parts::name(&latest.name)) span.soft { " on " (parts::name(&latest.host)) } }
            a.button.primary href=(entrance(latest)) { "Browse the latest" }
        }
        div.summary {
            dl {
                div { dt { "Snapshots" } dd { (format::number(series.len() as u64)) } }
                div { dt { "Files in the latest" } dd { (format::number(latest.totals.files)) } }
                div { dt { "Size of the latest" } dd { (format_size(latest.totals.bytes)) } }
                div { dt { "Added in all" } dd { (format_size(added)) } }
            }
            (chart::plot(series))
        }
    }
}

/// `shown` counts from the newest.
fn snapshots(series: &[&Snapshot], shown: Range<usize>) -> Markup {
    html! {
        table.rows {
            thead { tr {
                th { "Snapshot" } th.figure.wide { "Id" } th.figure.wide { "Files" } th.figure { "Size" }
                th.figure.wide { "Added" } th { span.unseen { "Changes" } }
            } }
            tbody {
                @for (at, snapshot) in series.iter().enumerate().rev().skip(shown.start).take(shown.len()) {
                    tr {
                        td {
                            a data-row href=(entrance(snapshot)) { (parts::time(snapshot.time)) }
                            @for tag in &snapshot.tags { " " span.badge { (parts::name(tag)) } }
                            @if snapshot.pinned { " " span.badge { "pinned" } }
                            @if !snapshot.is_complete() { " " span.badge.warning { "incomplete" } }
                            (parts::future_badge(snapshot))
                        }
                        td.figure.wide { code { (snapshot.id.short()) } }
                        td.figure.wide { (format::number(snapshot.totals.files)) }
                        td.figure { (format_size(snapshot.totals.bytes)) }
                        td.figure.wide { (format_size(snapshot.totals.added_bytes)) }
                        td.figure { @if at > 0 { a href=(Link::diff(series[at - 1], snapshot, b"")) { "Changes" } } }
                    }
                }
            }
        }
    }
}
