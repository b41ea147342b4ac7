//! The work done must follow what differs, not what there is.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use backup::storage::MemoryStorage;
use backup::{DiffOptions, Event, Observer, Snapshot};
use rustix::fs::{Mode, OFlags};

use super::{changes, diff, searching};
use crate::support::{World, noise, small_settings};

/// Adds up the items looked into, and the bytes of listings and chunks read.
#[derive(Default)]
struct Meter([AtomicU64; 2]);

impl Observer for Meter {
    fn event(&self, event: Event<'_>) {
        if let Event::Advance(work) = event {
            self.0[0].fetch_add(work.items, Relaxed);
            self.0[1].fetch_add(work.bytes, Relaxed);
        }
    }
}

impl Meter {
    fn measure(&self, work: impl FnOnce()) -> [u64; 2] {
        self.0.iter().for_each(|count| count.store(0, Relaxed));
        work();
        [0, 1].map(|which| self.0[which].load(Relaxed))
    }
}

fn metered() -> (World, Arc<Meter>) {
    let meter = Arc::new(Meter::default());
    let world = World::with(&small_settings(), |_, options| {
        options.observer = meter.clone();
        Arc::new(MemoryStorage::default())
    });
    (world, meter)
}

#[test]
fn what_snapshots_share_is_read_once() {
    let (world, meter) = metered();
    (0..4000).for_each(|number| world.write(format!("wide/{number:04}"), ""));
    world.write("a/b/c/d/still", "still");
    let mut taken = vec![world.snapshot().snapshot];
    for round in 1..5 {
        world.write("wide/2000", round.to_string());
        taken.push(world.snapshot().snapshot);
    }
    let many: Vec<Snapshot> = taken
        .iter()
        .flat_map(|snapshot| vec![snapshot.clone(); 600])
        .collect();
    let browser = world.repository.browse().unwrap();
    let search = |snapshots: &[Snapshot], count: usize| {
        meter.measure(|| {
            assert_eq!(
                browser
                    .find(snapshots, &searching("2000"))
                    .unwrap()
                    .matches
                    .len(),
                count
            )
        })[1]
    };
    let one = search(&taken[..1], 1);
    assert!(one > 4000 * 20, "{one}");
    assert!(search(&many, 5) < 2 * one);

    let [_, read] = meter.measure(|| {
        assert_eq!(
            changes(&browser, &taken[0], Some(&taken[4])),
            ["M data/wide/2000"]
        )
    });
    assert!(0 < read && read < one / 5, "{read} of {one}");
    let [_, read] = meter.measure(|| {
        assert_eq!(
            browser
                .usage(&taken[4], b"data", 1, Some(&taken[3]))
                .unwrap()
                .total
                .changed_bytes,
            1
        )
    });
    assert!(0 < read && read < one / 5, "{read} of {one}");

    let [folders, _] = meter.measure(|| {
        assert_eq!(
            browser
                .history(&many, b"data/a/b/c/d/still")
                .unwrap()
                .versions[0]
                .snapshots
                .len(),
            3000
        )
    });
    // The whole way once, and then the top and `data` of each snapshot that differs.
    assert_eq!(folders, 6 + 4 * 2);
}

#[test]
fn holes_and_shared_chunks_are_not_read() {
    use std::os::unix::fs::FileExt;
    let (world, meter) = metered();
    let file = std::fs::File::create(world.source.join("image")).unwrap();
    file.write_all_at(&noise(1, 1 << 20), 100 << 30).unwrap();
    let old = world.snapshot().snapshot;
    file.write_all_at(b"edit", (100 << 30) + 900_000).unwrap();
    let new = world.snapshot().snapshot;
    let browser = world.repository.browse().unwrap();
    let [_, read] =
        meter.measure(|| assert_eq!(changes(&browser, &old, Some(&new)), ["M data/image"]));
    assert!(read < 50_000, "{read}");
    let [_, read] = meter.measure(|| assert_eq!(changes(&browser, &old, None), ["M data/image"]));
    assert!(read < 1 << 20, "{read}");
}

#[test]
fn the_disk_is_read_only_where_its_times_leave_a_doubt() {
    let (world, meter) = metered();
    world.write("settled", noise(1, 500_000));
    world.write("touched", noise(2, 100_000));
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let snapshot = world.snapshot().snapshot;
    world.write("touched", noise(2, 100_000));
    let browser = world.repository.browse().unwrap();
    let [_, read] = meter.measure(|| {
        let (lines, report) = diff(&browser, &snapshot, None, &DiffOptions::default());
        assert_eq!((lines.len(), report.metadata), (0, 1));
    });
    assert!((100_000..110_000).contains(&read), "{read}");
}

#[test]
fn a_tree_3000_deep_needs_no_stack() {
    let world = World::new();
    let mut folder = rustix::fs::open(&world.source, OFlags::DIRECTORY, Mode::empty()).unwrap();
    for _ in 0..3000 {
        rustix::fs::mkdirat(&folder, "d", Mode::RWXU).unwrap();
        folder = rustix::fs::openat(&folder, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    let snapshots = ["one", "three"].map(|text| {
        let file = rustix::fs::openat(&folder, "leaf", OFlags::CREATE | OFlags::WRONLY, Mode::RWXU)
            .unwrap();
        rustix::io::write(file, text.as_bytes()).unwrap();
        world.snapshot().snapshot
    });
    let (browser, path) = (
        world.repository.browse().unwrap(),
        format!("data/{}leaf", "d/".repeat(3000)),
    );
    let ask = move || {
        assert_eq!(
            changes(&browser, &snapshots[0], Some(&snapshots[1])),
            [format!("M {path}")]
        );
        assert_eq!(
            changes(&browser, &snapshots[0], None),
            [format!("M {path}")]
        );
        assert_eq!(
            browser
                .history(&snapshots, path.as_bytes())
                .unwrap()
                .versions
                .len(),
            2
        );
        assert_eq!(
            browser
                .find(&snapshots, &searching("leaf"))
                .unwrap()
                .matches
                .len(),
            2
        );
        let report = browser
            .usage(&snapshots[1], b"", usize::MAX, Some(&snapshots[0]))
            .unwrap();
        assert_eq!((report.parts.len(), report.total.changed_bytes), (3002, 5));
    };
    let outcome = std::thread::Builder::new()
        .stack_size(256 << 10)
        .spawn(ask)
        .unwrap()
        .join();
    // The standard library would remove it by recursion.
    std::process::Command::new("rm")
        .arg("-rf")
        .arg(&world.source)
        .status()
        .unwrap();
    outcome.unwrap();
}
