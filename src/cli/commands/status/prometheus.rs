//! Health as gauges in the Prometheus text format.

use super::health::{Health, Series};
use crate::commands::run::state::Record;

type Gauge<T> = (&'static str, &'static str, fn(&T) -> f64);

const OF_REPOSITORY: [Gauge<Health>; 1] = [(
    "repository_up",
    "Whether the snapshots could be listed.",
    |health| health.series.is_ok().into(),
)];

const OF_SERIES: [Gauge<Series>; 7] = [
    ("snapshots", "Snapshots in the series.", |series| {
        series.snapshots as f64
    }),
    (
        "stale",
        "Whether the newest snapshot is older than --max-age.",
        |series| series.stale.into(),
    ),
    (
        "last_snapshot_timestamp_seconds",
        "Time of the newest snapshot.",
        |series| series.newest.time.as_second() as f64,
    ),
    ("last_snapshot_files", "Files in it.", |series| {
        series.newest.totals.files as f64
    }),
    ("last_snapshot_bytes", "Size of its files.", |series| {
        series.newest.totals.bytes as f64
    }),
    (
        "last_snapshot_added_bytes",
        "What it added to the repository.",
        |series| series.newest.totals.added_bytes as f64,
    ),
    (
        "last_snapshot_missing",
        "Paths that it could not read.",
        |series| series.newest.totals.missing as f64,
    ),
];

const OF_RUN: [Gauge<Record>; 4] = [
    (
        "last_run_success",
        "Whether the profile's last run exited with 0.",
        |run| (run.code == 0).into(),
    ),
    ("last_run_exit_code", "Its exit code.", |run| {
        run.code.into()
    }),
    ("last_run_timestamp_seconds", "When it started.", |run| {
        run.started.as_second() as f64
    }),
    ("last_run_duration_seconds", "How long it took.", |run| {
        run.seconds
    }),
];

pub fn metrics(healths: &[Health]) -> String {
    let (mut repositories, mut all_series, mut runs) = (Vec::new(), Vec::new(), Vec::new());
    for health in healths {
        let repo = label("repo", &health.repo);
        for series in health.series.iter().flatten() {
            let (host, name) = (
                label("host", &series.newest.host),
                label("name", &series.newest.name),
            );
            all_series.push((format!("{repo},{host},{name}"), series));
        }
        runs.extend(
            health
                .runs
                .iter()
                .map(|run| (format!("{repo},{}", label("profile", &run.profile)), run)),
        );
        repositories.push((repo, health));
    }
    [
        lines(&OF_REPOSITORY, &repositories),
        lines(&OF_SERIES, &all_series),
        lines(&OF_RUN, &runs),
    ]
    .concat()
    .join("\n")
}

/// The format wants all the samples of one gauge together.
fn lines<T>(gauges: &[Gauge<T>], subjects: &[(String, &T)]) -> Vec<String> {
    let mut lines = Vec::new();
    for (name, help, value) in gauges.iter().filter(|_| !subjects.is_empty()) {
        lines.push(format!(
            "# HELP backup_{name} {help}\n# TYPE backup_{name} gauge"
        ));
        lines.extend(
            subjects
                .iter()
                .map(|(labels, subject)| format!("backup_{name}{{{labels}}} {}", value(subject))),
        );
    }
    lines
}

/// Values are escaped as names are everywhere, which leaves only backslashes and quotes for the
/// format to mind.
fn label(name: &str, value: &str) -> String {
    let value = crate::terminal::format::label(value)
        .replace('\\', r"\\")
        .replace('"', "\\\"");
    format!("{name}=\"{value}\"")
}
