//! A series' size over time. The drawing stretches to any width, so its words stand outside it.

use backup::Snapshot;
use backup::text::format_size;
use maud::{Markup, html};

use super::parts;
use crate::web::link::Link;

const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;
/// Snapshots closer together than one such column are drawn as one.
const COLUMNS: f64 = 200.0;
const MOST_DOTS: usize = 45;

struct Point<'a> {
    x: f64,
    /// The last of its column.
    snapshot: &'a Snapshot,
    /// By all of its column.
    added: u64,
}

fn points<'a>(series: &[&'a Snapshot]) -> Vec<Point<'a>> {
    let seconds = |snapshot: &Snapshot| {
        (snapshot.time.as_millisecond() - series[0].time.as_millisecond()) as f64
    };
    let span = series.last().map_or(0.0, |last| seconds(last));
    let share = |snapshot: &Snapshot| {
        if span > 0.0 {
            seconds(snapshot) / span
        } else {
            0.5
        }
    };
    let columns =
        series.chunk_by(|a, b| (share(a) * COLUMNS).round() == (share(b) * COLUMNS).round());
    let point = |column: &[&'a Snapshot]| {
        let (snapshot, added) = (
            column[column.len() - 1],
            column.iter().map(|one| one.totals.added_bytes),
        );
        Point {
            x: share(snapshot) * WIDTH,
            snapshot,
            added: added.fold(0, u64::saturating_add),
        }
    };
    columns.map(point).collect()
}

/// `series` is oldest first, and not empty.
pub fn plot(series: &[&Snapshot]) -> Markup {
    let points = points(series);
    let (first, last) = (&points[0], &points[points.len() - 1]);
    let largest = points
        .iter()
        .map(|point| point.snapshot.totals.bytes)
        .max()
        .unwrap_or(0);
    let most_added = points.iter().map(|point| point.added).max().unwrap_or(0);
    let height = |value: u64, top: u64| HEIGHT - HEIGHT * value as f64 / top.max(1) as f64;
    let at = |point: &Point| {
        format!(
            "{:.1} {:.1}",
            point.x,
            height(point.snapshot.totals.bytes, largest)
        )
    };
    let curve = points.iter().map(at).collect::<Vec<_>>().join("L");
    let dots: String = points
        .iter()
        .map(|point| format!("M{}h0", at(point)))
        .collect();
    // Even the least that was added leaves a mark.
    let bar = |point: &Point| {
        format!(
            "M{:.1} {HEIGHT}V{:.1}",
            point.x,
            height(point.added, most_added).min(HEIGHT - 4.0)
        )
    };
    let bars: String = points
        .iter()
        .filter(|point| point.added > 0)
        .map(bar)
        .collect();
    let borders: Vec<_> = [0.0]
        .into_iter()
        .chain(points.windows(2).map(|pair| pair[0].x.midpoint(pair[1].x)))
        .chain([WIDTH])
        .collect();
    let frame = format!("0 0 {WIDTH} {HEIGHT}");
    html! {
        figure.plot role="img" aria-label={
            "The size went from " (format_size(series[0].totals.bytes)) " to " (format_size(last.snapshot.totals.bytes))
        } {
            div { span { "Size of the files" } span { "0 to " (format_size(largest)) } }
            svg viewBox=(frame) preserveAspectRatio="none" {
                path.rules d={ @for y in [0.0, HEIGHT / 2.0, HEIGHT] { "M0 " (y) "H" (WIDTH) } } {}
                path.area d={ "M" (curve) "V" (HEIGHT) "H" (first.x) "z" } {}
                path.curve d={ "M" (curve) } {}
                @if points.len() <= MOST_DOTS { path.dots d=(dots) {} }
                @for (point, sides) in points.iter().zip(borders.windows(2)) {
                    a href=(Link::browse(point.snapshot, b"")) tabindex="-1" {
                        rect x=(format!("{:.1}", sides[0])) width=(format!("{:.1}", sides[1] - sides[0])) height=(HEIGHT) {
                            title {
                                (parts::minute(point.snapshot.time)) "\n" (format_size(point.snapshot.totals.bytes))
                                ", " (format_size(point.added)) " added"
                            }
                        }
                    }
                }
            }
            div { span { "Added to the repository" } span { "0 to " (format_size(most_added)) } }
            svg.growth viewBox=(frame) preserveAspectRatio="none" {
                path.rules d={ "M0 " (HEIGHT) "H" (WIDTH) } {}
                path.bars d=(bars) {}
            }
            div { span { (parts::day(series[0].time)) } span { (parts::day(last.snapshot.time)) } }
        }
    }
}
