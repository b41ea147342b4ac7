//! Pieces that several pages share.

use backup::text::{escape, escape_path};
use backup::{EntryKind, Error, Snapshot};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use maud::{Markup, html};

use super::place::Place;
use crate::terminal::format;
use crate::web::link::Link;

/// How many of the folders above a path are linked. Each link repeats the path, so all would be
/// quadratic.
const CRUMBS: usize = 8;

pub const DOWNLOAD: &str = "M10 3v10M6 9.5l4 4 4-4M4 17h12";
pub const CHANGES: &str = "M3 6.5h13M13 3.5l3 3-3 3M17 13.5H4M7 10.5l-3 3 3 3";
const LEFT: &str = "M12 5l-5 5 5 5";
const RIGHT: &str = "M8 5l5 5-5 5";

pub fn icon(outline: &str) -> Markup {
    html! { svg.icon viewBox="0 0 20 20" aria-hidden="true" { path d=(outline) {} } }
}

pub fn kind_icon(kind: &EntryKind) -> Markup {
    match kind {
        EntryKind::Folder => html! {
            svg.icon.folder viewBox="0 0 20 20" role="img" aria-label="Folder" { path d="M2 4h6l2 2.5h8V16H2z" {} }
        },
        EntryKind::File => icon("M4.5 2h7l4 4v12h-11zM11 2v4.5h4.5"),
        EntryKind::Symlink(_) => icon("M4 16v-3a5 5 0 0 1 5-5h7M12 4l4 4-4 4"),
        _ => icon("M10 3l7 7-7 7-7-7z"),
    }
}

/// A stored name, which cannot change the direction of the text around it.
pub fn name(bytes: impl AsRef<[u8]>) -> Markup {
    html! { bdi { (escape(bytes.as_ref())) } }
}

pub fn day(time: Timestamp) -> String {
    TimeZone::system()
        .to_datetime(time)
        .strftime("%-d %b %Y")
        .to_string()
}

pub fn minute(time: Timestamp) -> String {
    TimeZone::system()
        .to_datetime(time)
        .strftime("%a %-d %b %Y, %H:%M")
        .to_string()
}

pub fn time(time: Timestamp) -> Markup {
    html! { time datetime=(time) title=(format::time(time)) { (minute(time)) } }
}

/// The days from one snapshot to another.
pub fn days(first: &Snapshot, last: &Snapshot) -> String {
    let (first, last) = (day(first.time), day(last.time));
    if first == last {
        first
    } else {
        format!("{first} – {last}")
    }
}

pub fn problem(error: &Error) -> Markup {
    // Hints put commands between backticks.
    let hint = crate::terminal::remedy::hint(error).unwrap_or_default();
    let pieces = hint.split('`').zip([false, true].into_iter().cycle());
    html! {
        div.notice.problem role="alert" {
            p { (error) }
            p.soft { @for (piece, is_command) in pieces { @if is_command { code { (piece) } } @else { (piece) } } }
        }
    }
}

pub fn damage_notice(count: u64) -> Markup {
    html! {
        @if count > 0 {
            p.notice role="alert" {
                "Some stored data is damaged, so this may be incomplete. "
                code { "backup check --read-data" } " names all that is hurt."
            }
        }
    }
}

pub fn download_tool(snapshot: &Snapshot, path: &[u8], what: &str) -> Markup {
    html! { a href=(Link::download(snapshot, path)) title="Download" aria-label={ "Download " (what) } { (icon(DOWNLOAD)) } }
}

/// The way from the list of series down to the folder that holds a place.
pub fn crumbs(place: &Place) -> Markup {
    let Place { snapshot, path } = place;
    let mut above = vec![(
        Link::series(snapshot),
        html! { (name(&snapshot.name)) " on " (name(&snapshot.host)) },
    )];
    if !path.is_empty() {
        above.push((
            Link::browse(snapshot, b""),
            name(snapshot.root.as_os_str().as_encoded_bytes()),
        ));
    }
    let slashes: Vec<_> = (0..path.len()).filter(|&at| path[at] == b'/').collect();
    let hidden = slashes.len().saturating_sub(CRUMBS);
    for (number, &end) in slashes.iter().enumerate().skip(hidden.saturating_sub(1)) {
        let start = number
            .checked_sub(1)
            .map_or(0, |before| slashes[before] + 1);
        let label = if number < hidden {
            html! { "…" }
        } else {
            name(&path[start..end])
        };
        above.push((Link::browse(snapshot, &path[..end]), label));
    }
    html! {
        nav.crumbs aria-label="Path" {
            @for (number, (link, label)) in above.iter().enumerate() {
                a href=(link) data-key=[(number + 1 == above.len()).then_some("u")] { (label) }
                span aria-hidden="true" { (if number == 0 { "›" } else { "/" }) }
            }
        }
    }
}

/// The snapshots before and after this one in its series.
pub fn neighbours<'a>(series: &[&'a Snapshot], snapshot: &Snapshot) -> [Option<&'a Snapshot>; 2] {
    let at = series
        .iter()
        .position(|other| other.id == snapshot.id)
        .unwrap_or(0);
    [at.checked_sub(1), Some(at + 1)].map(|at| series.get(at?).copied())
}

/// The newest snapshot of a series, which comes oldest first. As on the command line, one that is
/// dated in the future counts only if there are no others.
pub fn latest<'a>(series: &[&'a Snapshot]) -> &'a Snapshot {
    let now = jiff::Timestamp::now();
    series
        .iter()
        .rfind(|snapshot| !snapshot.is_in_future(now))
        .unwrap_or(&series[series.len() - 1])
}

pub fn future_badge(snapshot: &Snapshot) -> Markup {
    html! { @if snapshot.is_in_future(jiff::Timestamp::now()) { " " span.badge.warning { "dated in the future" } } }
}

fn step(link: Option<Link>, key: &str, label: &str, face: Markup) -> Markup {
    html! {
        @if let Some(link) = link {
            a.button href=(link) data-key=(key) aria-label=(label) { (face) }
        } @else {
            span.button aria-hidden="true" { (face) }
        }
    }
}

/// Says which snapshot is shown, and leads to the same place in the ones beside it.
pub fn moment(place: &Place, series: &[&Snapshot]) -> Markup {
    let snapshot = place.snapshot;
    let [older, newer] = neighbours(series, snapshot)
        .map(|other| other.map(|other| Link::browse(other, &place.path_in(other))));
    html! {
        nav.card.bar.moment aria-label="Snapshots" {
            (step(older, "[", "Older snapshot", html! { (icon(LEFT)) span.wide { "Older" } }))
            p {
                strong { (time(snapshot.time)) }
                span.soft.wide { " · " (name(&snapshot.host)) " · " code { (snapshot.id.short()) } }
                @if latest(series).id == snapshot.id { " " span.badge { "latest" } }
                (future_badge(snapshot))
            }
            (step(newer, "]", "Newer snapshot", html! { span.wide { "Newer" } (icon(RIGHT)) }))
        }
        @if !snapshot.is_complete() {
            details.notice {
                summary { "This snapshot is incomplete: " (format::count(snapshot.totals.missing, "path")) " could not be read." }
                ul { @for missing in &snapshot.missing { li { bdi { (escape_path(&missing.path)) } ": " (name(&missing.reason)) } } }
            }
        }
    }
}

/// Makes a form keep the parameters of a link.
pub fn hidden_fields(link: &Link) -> Markup {
    html! { @for (key, value) in &link.parameters { input type="hidden" name=(key) value=(value); } }
}

/// One page of a long list.
#[derive(Clone, Copy)]
pub struct Paging {
    /// Counts from 1.
    pub page: usize,
    pub size: usize,
}

impl Paging {
    /// The same page, or the last one of a list that is too short for it.
    pub fn within(self, total: usize) -> Self {
        Self {
            page: self.page.min(total.div_ceil(self.size).max(1)),
            ..self
        }
    }

    pub fn start(self) -> usize {
        (self.page - 1).saturating_mul(self.size)
    }

    pub fn end(self) -> usize {
        self.start().saturating_add(self.size)
    }

    pub fn controls(self, total: usize, link: &Link) -> Markup {
        let pages = total.div_ceil(self.size);
        let turn = |page: usize| {
            (1..=pages)
                .contains(&page)
                .then(|| link.clone().with("page", page))
        };
        html! {
            @if pages > 1 {
                form.bar action=(link.route) aria-label="Pages" {
                    (hidden_fields(link))
                    (step(turn(self.page - 1), "p", "Previous page", html! { (icon(LEFT)) span.wide { "Previous" } }))
                    label.soft {
                        "Page " input type="number" name="page" value=(self.page) min="1" max=(pages);
                        " of " (format::number(pages as u64))
                    }
                    (step(turn(self.page + 1), "n", "Next page", html! { span.wide { "Next" } (icon(RIGHT)) }))
                }
            }
        }
    }
}
