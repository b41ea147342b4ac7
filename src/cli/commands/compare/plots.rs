//! The page's three plots, as SVG. Every mark has its name beside it, so colour carries nothing
//! alone.

use backup::text::format_size;

use super::advice::Advice;
use super::html::text;
use super::ranking::Standing;
use super::report::{Report, Row, rate, ratio};

const WIDTH: f64 = 900.0;
/// Room for the names to the left of a plot with a row for each chunker.
const NAMES: f64 = 200.0;
const LONGEST_NAME: usize = 26;
/// About how wide a character is, and how high a line.
const CHARACTER: f64 = 7.2;
const LINE: f64 = 16.0;
const COLOURS: usize = 8;
const BINS_PER_DOUBLING: f64 = 4.0;

/// The classes of a row's marks. Chunkers of one kind share a colour.
pub fn classes(report: &Report, advice: &Advice, index: usize) -> String {
    let kind = |row: &Row| {
        row.trial
            .chunker
            .to_string()
            .split(':')
            .next()
            .map(str::to_owned)
    };
    let mut kinds = Vec::new();
    for kind in report.rows.iter().map(kind) {
        if !kinds.contains(&kind) {
            kinds.push(kind);
        }
    }
    let own = kind(&report.rows[index]);
    let colour = kinds.iter().position(|kind| *kind == own).unwrap_or(0) % COLOURS;
    format!(
        "c{colour}{}",
        if advice.ranking.choice == Some(index) {
            " chosen"
        } else {
            ""
        }
    )
}

fn short_name(row: &Row) -> String {
    match row.name.char_indices().nth(LONGEST_NAME) {
        Some((end, _)) => format!("{}…", &row.name[..end]),
        None => row.name.clone(),
    }
}

#[derive(Clone, Copy)]
struct Point(f64, f64);

#[derive(Default)]
struct Canvas(String);

impl Canvas {
    fn line(&mut self, class: &str, Point(x1, y1): Point, Point(x2, y2): Point) {
        self.0 += &format!(
            r#"<line class="{class}" x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}"/>"#
        );
    }

    /// Text whose middle is at this height.
    fn text(&mut self, class: &str, Point(x, y): Point, words: &str) {
        self.0 += &format!(
            r#"<text class="{class}" x="{x:.1}" y="{:.1}">{}</text>"#,
            y + 4.5,
            text(words)
        );
    }

    fn circle(&mut self, class: &str, Point(x, y): Point, radius: f64) {
        self.0 += &format!(r#"<circle class="{class}" cx="{x:.1}" cy="{y:.1}" r="{radius}"/>"#);
    }

    fn bar(&mut self, class: &str, Point(x, y): Point, Point(width, height): Point, tip: &str) {
        let size = format!(r#"x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}""#);
        self.0 += &format!(
            r#"<rect class="{class}" {size}><title>{}</title></rect>"#,
            text(tip)
        );
    }

    fn group(&mut self, class: &str, tip: &str, draw: impl FnOnce(&mut Self)) {
        self.0 += &format!("\n<g class=\"{class}\"><title>{}</title>", text(tip));
        draw(self);
        self.0 += "</g>";
    }

    fn finish(self, height: f64, description: &str) -> String {
        let attributes =
            format!(r#"viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{description}""#);
        format!(
            "<div class=\"wide\"><svg {attributes}>{}</svg></div>",
            self.0
        )
    }
}

/// Maps amounts of bytes to places along an axis.
struct Scale {
    values: (f64, f64),
    places: (f64, f64),
    is_logarithmic: bool,
}

impl Scale {
    /// Covers `values` with a margin: in equal steps, or in equal ratios if they lie far apart.
    fn covering(values: impl Iterator<Item = u64> + Clone, places: (f64, f64)) -> Self {
        let low = values.clone().min().unwrap_or(0).max(1) as f64;
        let high = values.max().unwrap_or(0).max(1) as f64;
        // A least range keeps tiny differences from looking large.
        let margin = ((high - low) * 0.08).max(high * 0.02).max(4.0);
        let is_logarithmic = high > 6.0 * low;
        let values = if is_logarithmic {
            (low / 1.3, high * 1.3)
        } else {
            ((low - margin).max(0.0), high + margin)
        };
        Self {
            values,
            places,
            is_logarithmic,
        }
    }

    fn place(&self, value: f64) -> f64 {
        let warp = |value: f64| {
            if self.is_logarithmic {
                value.max(0.5).log2()
            } else {
                value
            }
        };
        let (low, high) = (warp(self.values.0), warp(self.values.1));
        self.places.0 + (self.places.1 - self.places.0) * (warp(value) - low) / (high - low)
    }

    /// At most about `most` round amounts, each with its place.
    fn ticks(&self, most: f64) -> Vec<(u64, f64)> {
        let (low, high) = self.values;
        let multiples = |low: f64, high: f64, step: f64| {
            ((low / step).ceil() as i64..=(high / step).floor() as i64)
                .map(move |count| count as f64 * step)
        };
        let values: Vec<_> = if self.is_logarithmic {
            multiples(low.log2(), high.log2(), ((high / low).log2() / most).ceil())
                .map(f64::exp2)
                .collect()
        } else {
            let unit = 1024_f64.powf(high.log(1024.0).floor());
            let least = (high - low) / most / unit;
            let power = 10_f64.powf(least.log10().floor());
            let step = [1.0, 2.0, 5.0]
                .into_iter()
                .find(|digit| digit * power >= least)
                .unwrap_or(10.0)
                * power;
            multiples(low, high, (step * unit).max(1.0)).collect()
        };
        values
            .into_iter()
            .map(|value| (value.round() as u64, self.place(value)))
            .collect()
    }
}

/// `64 KiB` in place of `64.0 KiB`.
fn round_size(bytes: u64) -> String {
    format_size(bytes).replace(".00 ", " ").replace(".0 ", " ")
}

/// A stretch of a line of the plot that a dot or a label covers.
struct Taken {
    left: f64,
    right: f64,
    y: f64,
}

/// The free place nearest to a dot for its label, or the least crowded.
fn place_label(Point(x, y): Point, width: f64, taken: &[Taken], corners: [Point; 2]) -> Taken {
    let [Point(left, top), Point(right, bottom)] = corners;
    let lines = (0..12).flat_map(|step| [-f64::from(step), f64::from(step)]);
    let beside = |line: f64| {
        let gap = if line == 0.0 { 14.0 } else { 20.0 };
        [x + gap, x - gap - width].map(|left| Taken {
            left,
            right: left + width,
            y: y + line * LINE,
        })
    };
    let clashes = |spot: &Taken| {
        let is_outside =
            spot.left < left || spot.right > right || spot.y < top || spot.y > bottom - LINE / 2.0;
        let covers = |other: &&Taken| {
            other.left < spot.right + 4.0
                && spot.left < other.right + 4.0
                && (other.y - spot.y).abs() < LINE - 1.0
        };
        (is_outside, taken.iter().filter(covers).count())
    };
    lines.flat_map(beside).min_by_key(clashes).unwrap_or(Taken {
        left: x,
        right: x + width,
        y,
    })
}

pub fn space_against_speed(report: &Report, advice: &Advice) -> String {
    let corners @ [Point(left, top), Point(right, bottom)] =
        [Point(80.0, 34.0), Point(WIDTH - 30.0, 390.0)];
    let across = Scale::covering(report.rows.iter().map(Row::snapshot_speed), (left, right));
    let up = Scale::covering(report.rows.iter().map(Row::stored), (bottom, top));
    let mut canvas = Canvas::default();
    if advice.ranking.choice.is_some() {
        let limits = advice.ranking.limits;
        let x = across
            .place(report.bytes() as f64 / limits.seconds)
            .clamp(left, right);
        let y = up.place(limits.stored).clamp(top, bottom);
        let size = Point(right - x, bottom - y);
        canvas.bar("tie", Point(x, y), size, "Counts as equally good");
    }
    for (speed, x) in across.ticks(8.0) {
        canvas.line("grid", Point(x, top), Point(x, bottom));
        canvas.text(
            "axis middle",
            Point(x, bottom + 14.0),
            &format!("{}/s", round_size(speed)),
        );
    }
    for (bytes, y) in up.ticks(7.0) {
        canvas.line("grid", Point(left, y), Point(right, y));
        canvas.text("axis end", Point(left - 8.0, y), &round_size(bytes));
    }
    let kind = |scale: &Scale| {
        if scale.is_logarithmic {
            " (log scale)"
        } else {
            ""
        }
    };
    canvas.text(
        "axis",
        Point(left, 14.0),
        &format!("↑ Stored, all versions{}", kind(&up)),
    );
    canvas.text(
        "axis end",
        Point(right, bottom + 36.0),
        &format!("Snapshot speed on one core{} →", kind(&across)),
    );

    let dot = |row: &Row| {
        Point(
            across.place(row.snapshot_speed() as f64),
            up.place(row.stored() as f64),
        )
    };
    let around = |Point(x, y)| Taken {
        left: x - 7.0,
        right: x + 7.0,
        y,
    };
    let mut taken: Vec<_> = report.rows.iter().map(dot).map(around).collect();
    for (index, row) in report.rows.iter().enumerate() {
        let (name, at) = (short_name(row), dot(row));
        let spot = place_label(at, name.chars().count() as f64 * CHARACTER, &taken, corners);
        let (class_of_dot, remark) = match advice.ranking.standings[index] {
            Standing::Unsuitable => ("dot hollow", "; it does not suit a repository"),
            Standing::GrowsFaster => ("dot hollow", "; its later versions add more"),
            _ => ("dot", ""),
        };
        let (stored, speed) = (format_size(row.stored()), rate(row.snapshot_speed()));
        let tip = format!("{}: {stored} at {speed}{remark}", row.name);
        canvas.group(&classes(report, advice, index), &tip, |canvas| {
            let (class, x) = if spot.left > at.0 {
                ("label", spot.left)
            } else {
                ("label end", spot.right)
            };
            if spot.y != at.1 {
                canvas.line("leader", at, Point(x + 3.0 * (at.0 - x).signum(), spot.y));
            }
            canvas.text(class, Point(x, spot.y), &name);
            canvas.circle(class_of_dot, at, 6.0);
            if advice.ranking.choice == Some(index) {
                canvas.circle("ring", at, 9.5);
            }
        });
        taken.push(spot);
    }
    canvas.finish(bottom + 46.0, "Stored bytes against the speed of snapshots")
}

pub fn growth(report: &Report, advice: &Advice) -> String {
    const PITCH: f64 = 28.0;
    const BAR: f64 = 18.0;
    const FIGURE: f64 = 76.0;
    let count = report.versions.len();
    let later_left = if count > 1 { NAMES + 250.0 } else { WIDTH };
    let first = |row: &Row| row.stored() - row.later();
    let widest = |amount: &dyn Fn(&Row) -> u64| report.rows.iter().map(amount).max().unwrap_or(0);
    let (most_first, most_later) = (widest(&first), widest(&Row::later));
    let mut canvas = Canvas::default();
    canvas.text("axis", Point(NAMES, 12.0), "Version 1");
    if count > 1 {
        let title = if count == 2 {
            "Version 2".to_owned()
        } else {
            format!("Versions 2 to {count}, left to right")
        };
        canvas.text("axis", Point(later_left, 12.0), &title);
    }
    for (index, row) in report.rows.iter().enumerate() {
        let y = 40.0 + PITCH * index as f64;
        canvas.group(&classes(report, advice, index), &row.name, |canvas| {
            canvas.text("end", Point(NAMES - 12.0, y), &short_name(row));
            let mut x = NAMES;
            for (version, bytes) in row.added().enumerate() {
                let width = match version {
                    0 => ratio(bytes, most_first) * (later_left - NAMES - FIGURE - 12.0),
                    _ => ratio(bytes, most_later) * (WIDTH - later_left - FIGURE),
                };
                let class = if version > 0 && version % 2 == 0 {
                    "mark pale"
                } else {
                    "mark"
                };
                let tip = format!("{}: {}", report.versions[version], format_size(bytes));
                canvas.bar(
                    class,
                    Point(x, y - BAR / 2.0),
                    Point(width.max(0.5), BAR),
                    &tip,
                );
                x += width;
                if version == 0 {
                    canvas.text("", Point(x + 6.0, y), &format_size(bytes));
                    x = later_left;
                }
            }
            if count > 1 {
                canvas.text("", Point(x + 6.0, y), &format_size(row.later()));
            }
        });
    }
    canvas.finish(
        30.0 + PITCH * report.rows.len() as f64,
        "Bytes added by each version",
    )
}

/// Bins end at their upper size, so that cuts at a maximum do not seem to lie beyond it.
fn bin_of(size: u64) -> i32 {
    ((size.max(1) as f64).log2() * BINS_PER_DOUBLING).ceil() as i32
}

fn end_of(bin: i32) -> f64 {
    (f64::from(bin) / BINS_PER_DOUBLING).exp2()
}

pub fn sizes(report: &Report, advice: &Advice) -> String {
    const PITCH: f64 = 56.0;
    const PEAK: f64 = 38.0;
    // The first bin takes all below it too, or a few tiny files would stretch the axis.
    let bins = |percent| {
        report
            .rows
            .iter()
            .map(move |row| bin_of(row.trial.percentile(percent)))
    };
    let (lowest, highest) = (
        bins(1).min().unwrap_or(0).max(4) - 3,
        bins(100).max().unwrap_or(0).max(4) + 2,
    );
    let values = (end_of(lowest - 1), end_of(highest));
    let across = Scale {
        values,
        places: (NAMES, WIDTH - 30.0),
        is_logarithmic: true,
    };
    let bottom = 8.0 + PITCH * report.rows.len() as f64;
    let mut canvas = Canvas::default();
    for (size, x) in across.ticks(10.0) {
        canvas.line("grid", Point(x, 0.0), Point(x, bottom));
        canvas.text("axis middle", Point(x, bottom + 14.0), &round_size(size));
    }
    canvas.text(
        "axis end",
        Point(WIDTH - 30.0, bottom + 36.0),
        "Chunk size (log scale) →",
    );
    for (index, row) in report.rows.iter().enumerate() {
        let mut counts = vec![0; (highest - lowest + 1) as usize];
        row.trial
            .sizes
            .iter()
            .for_each(|&(size, count)| counts[(bin_of(size) - lowest).max(0) as usize] += count);
        let (base, peak) = (
            6.0 + PEAK + PITCH * index as f64,
            counts.iter().copied().max().unwrap_or(0),
        );
        canvas.group(&classes(report, advice, index), &row.name, |canvas| {
            canvas.text("end", Point(NAMES - 12.0, base - 10.0), &short_name(row));
            canvas.line("grid", Point(NAMES, base), Point(WIDTH - 30.0, base));
            for (bin, &count) in (lowest..).zip(&counts).filter(|(_, count)| **count > 0) {
                let (left, right) = (across.place(end_of(bin - 1)), across.place(end_of(bin)));
                let (height, share) = (
                    (PEAK * ratio(count, peak)).max(0.7),
                    ratio(count, row.trial.chunks()),
                );
                let tip = format!(
                    "{:.1}% of chunks, up to {}",
                    100.0 * share,
                    format_size(end_of(bin) as u64)
                );
                canvas.bar(
                    "mark",
                    Point(left + 0.5, base - height),
                    Point(right - left - 1.0, height),
                    &tip,
                );
            }
            let at = |percent| {
                Point(
                    across
                        .place(row.trial.percentile(percent) as f64)
                        .max(NAMES),
                    base + 7.0,
                )
            };
            canvas.line("range", at(10), at(90));
            canvas.circle("dot", at(50), 4.5);
        });
    }
    canvas.finish(bottom + 46.0, "Distributions of chunk sizes")
}
