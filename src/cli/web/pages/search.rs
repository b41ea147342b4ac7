//! Files by name, in every snapshot.

use backup::text::escape;
use backup::{FindOptions, Match, Result, SnapshotId};
use maud::{Markup, html};

use super::frame::frame;
use super::parts;
use crate::settings::values::glob;
use crate::terminal::format;
use crate::web::link::{Link, Query};
use crate::web::view::View;

const MOST_MATCHES: usize = 1000;
const MOST_VERSIONS: usize = 3;

/// Words are looked for anywhere in a name. Only `*` and `?` make a glob, since names often hold
/// brackets.
fn pattern(typed: &str) -> Vec<u8> {
    if typed.contains(['*', '?']) {
        return glob(typed.as_bytes());
    }
    let mut pattern = if typed.starts_with('/') {
        Vec::new()
    } else {
        vec![b'*']
    };
    for byte in backup::text::unescape(typed.trim_end_matches('/').as_bytes()) {
        pattern.extend(
            br"\[]{}"
                .contains(&byte)
                .then_some(b'\\')
                .into_iter()
                .chain([byte]),
        );
    }
    pattern.push(b'*');
    pattern
}

fn is_same_file(a: &Match, b: &Match) -> bool {
    (&a.path, &a.last.host, &a.last.name) == (&b.path, &b.last.host, &b.last.name)
}

pub fn search(view: &View, query: &Query) -> Result<Markup> {
    let typed = query.text("q").trim();
    let mut options = FindOptions::default();
    options.patterns = vec![pattern(typed)];
    options.ignore_case = true;
    options.limit = Some(MOST_MATCHES);
    let snapshots = if typed.is_empty() {
        &[][..]
    } else {
        &view.list.snapshots
    };
    let report = view.browser.find(snapshots, &options)?;
    let files = report.matches.chunk_by(is_same_file).count() as u64;
    Ok(frame(
        &format!("Search for {typed}"),
        typed,
        html! {
            h1 { (format::count(files, "result")) span.soft { " for " bdi { (typed) } } }
            (parts::damage_notice(report.damaged + view.list.unreadable.len() as u64))
            @if report.has_more {
                p.notice { "There are more. These are from the newest snapshots; type more of the name to find the rest." }
            }
            @for matches in report.matches.chunk_by(|a, b| (&a.last.host, &a.last.name) == (&b.last.host, &b.last.name)) {
                @let member = matches[0].last;
                @let latest = view.series(member).last().map(|latest| latest.id);
                section.card {
                    div.bar { h2 { (parts::name(&member.name)) span.soft { " on " (parts::name(&member.host)) } } }
                    table.rows {
                        thead { tr { th { "Path" } th.figure.wide { "In the snapshots of" } th.figure { "Size" } th { span.unseen { "Download" } } } }
                        tbody {
                            @for versions in matches.chunk_by(is_same_file) {
                                (file_rows(versions, latest))
                            }
                        }
                    }
                }
            }
            @if files == 0 {
                div.card { p.empty {
                    "Type part of a name, or a pattern such as " code { "*.pdf" } " or " code { "taxes/**/*.pdf" } "."
                } }
            }
        },
    ))
}

/// `versions` is oldest first. `latest` is the newest snapshot of their series.
fn file_rows(versions: &[Match], latest: Option<SnapshotId>) -> Markup {
    let newest = &versions[versions.len() - 1];
    let is_gone = Some(newest.last.id) != latest;
    let (folder, name) = newest
        .path
        .split_at(newest.path.len() - newest.entry.name.len());
    html! {
        @for (age, found) in versions.iter().rev().take(MOST_VERSIONS).enumerate() {
            @let (link, days) = (Link::browse(found.last, &found.path), parts::days(found.first, found.last));
            tr.again[age > 0] {
                td {
                    @if age == 0 {
                        a.named data-row href=(link) {
                            (parts::kind_icon(&found.entry.kind))
                            span {
                                span.soft { (parts::name(folder)) } wbr; (parts::name(name))
                                @if is_gone { " " span.badge.removed { "deleted" } }
                            }
                        }
                    }
                    a.narrow.indented href=(link) { (days) }
                }
                td.figure.wide { a href=(link) { (days) } }
                td.figure { (format::size_or_kind(&found.entry)) }
                td.figure.tool {
                    @if found.entry.is_file() || found.entry.is_folder() {
                        (parts::download_tool(found.last, &found.path, &format!("{} of {days}", escape(name))))
                    }
                }
            }
        }
        @if versions.len() > MOST_VERSIONS {
            @let more = html! { a.soft href=(Link::browse(newest.last, &newest.path)) { "and " (versions.len() - MOST_VERSIONS) " earlier" } };
            tr.again { td { span.narrow.indented { (more) } } td.figure.wide { (more) } td {} td {} }
        }
    }
}
