//! What a prune did, or would do, for people and for scripts.

use backup::text::format_size;
use backup::{PruneOptions, PrunePlan, PruneReport};
use jiff::Timestamp;
use serde_json::json;

use crate::commands::run_mode::RunMode;
use crate::terminal::{Output, format};

/// `kept` and `removed` count snapshots, and the other numbers bytes.
pub struct Summary {
    kept: u64,
    removed: u64,
    freed: u64,
    repacked: u64,
    unused: u64,
    waiting: u64,
    unfinished: u64,
    settling: u64,
    settled_at: Option<Timestamp>,
}

impl Summary {
    pub fn planned(plan: &PrunePlan) -> Self {
        let kept = plan
            .verdicts
            .iter()
            .filter(|verdict| verdict.keep())
            .count() as u64;
        Self {
            kept,
            removed: (plan.verdicts.len() + plan.unreadable.len()) as u64 - kept,
            freed: plan.freed_bytes,
            repacked: plan.repacked_bytes,
            unused: plan.unused_bytes,
            waiting: 0,
            unfinished: plan.unfinished_bytes,
            settling: plan.settling_bytes,
            settled_at: None,
        }
    }

    /// Replaces the estimates with what happened.
    pub fn correct(&mut self, report: &PruneReport) {
        self.freed = report.freed_bytes();
        self.repacked = report.written_bytes;
        self.waiting = report.waiting_bytes;
        self.settling = report.settling_bytes;
        self.settled_at = report.settled_at;
    }

    pub fn show(&self, options: &PruneOptions, mode: RunMode, out: &Output) {
        let fields = json!({
            "removed": self.removed,
            "kept": self.kept,
            "freed_bytes": self.freed,
            "repacked_bytes": self.repacked,
            "unused_bytes": self.unused,
            "waiting_bytes": self.waiting,
            "settling_bytes": self.settling,
            "settled_at": self.settled_at,
            "unfinished_bytes": self.unfinished,
            "time_zone": zone_name(options),
            "dry_run": mode.is_dry(),
        });
        out.summary("prune", fields, self.text(mode));
    }

    fn text(&self, mode: RunMode) -> String {
        let snapshots = format::count(self.removed, "snapshot");
        let kept = format::number(self.kept);
        let freed = format_size(self.freed);
        let mut text = match mode {
            RunMode::Dry => format!("Would remove {snapshots}, keep {kept} and free about {freed}"),
            RunMode::Real => format!("Removed {snapshots}, kept {kept} and freed {freed}"),
        };
        let when = match self.settled_at {
            Some(time) => format!("a prune after {}", format::time(time)),
            None => "a later prune".to_owned(),
        };
        let why_settling = format!(
            "to be deleted by {when}, since listings of this storage may lag (see --settle)"
        );
        for (bytes, fate) in [
            (
                self.repacked,
                if mode.is_dry() {
                    "to repack"
                } else {
                    "repacked"
                },
            ),
            (self.unused, "left unused, to save repacking"),
            (
                self.waiting,
                "left for a later prune, because a snapshot is running",
            ),
            (self.settling, &why_settling),
            (
                self.unfinished,
                "left for a snapshot that has not finished, for up to a week; --max-unused 0 \
                 frees it",
            ),
        ] {
            if bytes > 0 {
                text += &format!("\n  {} {fate}", format_size(bytes));
            }
        }
        text
    }
}

pub fn zone_name(options: &PruneOptions) -> String {
    let now = &options.now;
    now.time_zone()
        .iana_name()
        .map_or_else(|| now.strftime("%Z (%:z)").to_string(), str::to_owned)
}
