//! The progress bar: one line for the current stage, with its rate and the time left.

use std::time::Duration;

use backup::Work;
use backup::text::format_size;
use indicatif::{ProgressBar, ProgressState, ProgressStyle};
use parking_lot::Mutex;

use super::format;

/// Draws nothing until a stage begins.
#[derive(Default)]
pub struct Progress(Mutex<Option<Stage>>);

struct Stage {
    bar: ProgressBar,
    done: Work,
    total: Option<Work>,
    counts_bytes: bool,
}

impl Progress {
    pub fn begin(&self, name: &'static str) {
        self.clear();
        let bar = ProgressBar::no_length()
            .with_style(style(format::number, None))
            .with_prefix(name);
        // Where the system gives no thread for this, the bar still moves whenever the work does.
        let ticking = bar.downgrade();
        let _ = std::thread::Builder::new().spawn(move || {
            while ticking
                .upgrade()
                .filter(|bar| !bar.is_finished())
                .map(|bar| bar.tick())
                .is_some()
            {
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        *self.0.lock() = Some(Stage {
            bar,
            done: Work::default(),
            total: None,
            counts_bytes: false,
        });
    }

    pub fn set_total(&self, total: Work) {
        if let Some(stage) = &mut *self.0.lock() {
            stage.total = Some(total);
            stage.counts_bytes |= total.bytes > 0;
            stage.restyle();
            stage.update();
        }
    }

    pub fn advance(&self, work: Work) {
        if let Some(stage) = &mut *self.0.lock() {
            stage.done.items += work.items;
            stage.done.bytes += work.bytes;
            if work.bytes > 0 && stage.total.is_none() && !stage.counts_bytes {
                stage.counts_bytes = true;
                stage.restyle();
            }
            stage.update();
        }
    }

    /// Takes the bar off the screen while `print` runs.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        match &*self.0.lock() {
            Some(stage) => stage.bar.suspend(print),
            None => print(),
        }
    }

    pub fn clear(&self) {
        if let Some(stage) = self.0.lock().take() {
            stage.bar.finish_and_clear();
        }
    }
}

impl Stage {
    fn amount(&self, work: Work) -> u64 {
        if self.counts_bytes {
            work.bytes
        } else {
            work.items
        }
    }

    fn restyle(&self) {
        if let Some(total) = self.total {
            self.bar.set_length(self.amount(total));
        }
        let amount = if self.counts_bytes {
            format_size
        } else {
            format::number
        };
        self.bar.set_style(style(amount, self.total));
    }

    fn update(&self) {
        self.bar.set_position(self.amount(self.done));
    }
}

/// `amount` writes a number of whatever the bar counts.
fn style(amount: fn(u64) -> String, total: Option<Work>) -> ProgressStyle {
    let figures = move |state: &ProgressState, line: &mut dyn std::fmt::Write| {
        let (done, rate) = (amount(state.pos()), amount(state.per_sec() as u64));
        // Writing to a string cannot fail.
        let _ = match state.len().map(|total| amount(total.max(state.pos()))) {
            None if state.pos() == 0 => Ok(()),
            None => write!(line, "{done}, {rate}/s"),
            Some(total) if state.pos() == 0 => write!(line, "{done} of {total}"),
            Some(total) => {
                write!(
                    line,
                    "{done} of {total}, {rate}/s, {} left",
                    format::age(state.eta().as_secs())
                )
            }
        };
    };
    let template = if total.is_some() {
        "{prefix} {wide_bar} {percent:>3}% {figures:<46}"
    } else {
        "{prefix} {spinner} {figures}"
    };
    ProgressStyle::with_template(template)
        .expect("the templates are well formed")
        .with_key("figures", figures)
}
