//! Tells the observer how much there is to read, for a progress bar.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::fs::Exclusions;
use crate::fs::own::OwnFolders;
use crate::fs::scan::{Found, Scan};
use crate::fs::sources::Sources;
use crate::observer::{Event, Silent, Work};
use crate::parallel::spawn_scoped;
use crate::repo::RepoFiles;
use crate::tree::Entry;

/// A run that ends within this many ticks needs no better estimate than its parent's size.
const TICKS_BEFORE_COUNTING: u32 = 100;
const TICK: Duration = Duration::from_millis(20);

/// Runs `work` while the observer is told how much there is of it: first by `previous`, the top of
/// an earlier snapshot, and then by a scan of its own.
pub(super) fn during<T>(
    repo: &RepoFiles,
    sources: &Sources,
    exclusions: &Exclusions,
    previous: Option<&Entry>,
    work: impl FnOnce() -> T,
) -> T {
    let expected = previous.map(|top| top.contents).unwrap_or_default();
    repo.observer
        .stage("Reading", expected.files, expected.bytes);
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        if repo.observer.wants_totals() {
            // Without a thread for it, the estimate stays as it is.
            let _ = spawn_scoped(scope, || {
                if previous.is_some() {
                    wait_for_short_run(&stop);
                }
                count(repo, sources, exclusions, &stop);
            });
        }
        let outcome = work();
        stop.store(true, Ordering::Relaxed);
        outcome
    })
}

fn wait_for_short_run(stop: &AtomicBool) {
    for _ in 0..TICKS_BEFORE_COUNTING {
        if stop.load(Ordering::Relaxed) {
            return;
        }
        std::thread::sleep(TICK);
    }
}

/// Counts what there is to read, until `stop` is set. With a stream among the sources, there is no
/// total.
fn count(repo: &RepoFiles, sources: &Sources, exclusions: &Exclusions, stop: &AtomicBool) {
    let own = OwnFolders::of(repo);
    let mut total = Work::default();
    for found in Scan::new(sources, exclusions, &own, &Silent)
        .into_iter()
        .flatten()
    {
        if stop.load(Ordering::Relaxed) {
            return;
        }
        match found {
            Found::Stream { .. } => return,
            Found::Other { spot, .. } if spot.is_special_source => return,
            Found::Other { status, .. } => {
                total.items += 1;
                if status.is_file() {
                    total.bytes += status.size;
                }
            }
            _ => {}
        }
    }
    repo.observer.event(Event::Total(total));
}
