//! The last good copy of what the newest snapshot could not read stays.

use std::fs;

use backup::Reason;

use super::{DAY, Job, set_readable, time_on, without_privileges};

/// Every snapshot lacks this source, so that none is kept for being the last complete one.
const TRIFLE: &str = "never-there";

fn held(holder: &backup::Snapshot, path: &str) -> (backup::SnapshotId, String) {
    (holder.id, path.to_owned())
}

#[test]
fn a_disk_that_is_away_keeps_its_last_snapshot_until_it_is_back_or_no_source() {
    for comes_back in [true, false] {
        let (job, sources) = (Job::new(), ["data", "media/usb/photos", TRIFLE]);
        job.write("media/usb/photos/wedding", "first");
        job.night(&sources);
        job.write("media/usb/photos/wedding", "second");
        let last = job.night(&sources);
        fs::rename(job.path("media"), job.path("away")).unwrap();
        for _ in 0..3 {
            let newest = job.night(&sources);
            assert_eq!(job.holders(), [held(&last, "media/usb/photos")]);
            assert_eq!(job.ids(), [last.id, newest.id]);
        }
        let newest = if comes_back {
            fs::rename(job.path("away"), job.path("media")).unwrap();
            job.night(&sources)
        } else {
            job.night(&["data", TRIFLE])
        };
        assert_eq!((job.holders(), job.ids()), (vec![], vec![newest.id]));
    }
}

#[test]
fn naming_the_holder_removes_it_and_a_size_does_not() {
    let (job, sources) = (Job::new(), ["data", "usb", TRIFLE]);
    job.write("usb/photo", crate::support::noise(1, 200_000));
    let holder = job.night(&sources);
    fs::remove_dir_all(job.path("usb")).unwrap();
    let newest = job.night(&sources);
    job.prune(|options| options.max_size = Some(100_000))
        .unwrap();
    assert_eq!(job.ids(), [holder.id, newest.id]);
    job.prune(|options| (options.remove, options.retention.last) = (vec![holder.id], Some(1)))
        .unwrap();
    assert_eq!(job.ids(), [newest.id]);
}

#[test]
fn what_a_holder_lacks_is_looked_for_further_back_however_many_paths_are_missing() {
    // The record names the first 100, so with more trifles only the tree can tell.
    for trifles in [1, 120] {
        without_privileges(|| {
            let job = Job::new();
            for path in (0..trifles).map(|number| format!("data/a-{number}")) {
                job.write(&path, "never readable");
                set_readable(&job.path(&path), false);
            }
            ["data/deleted", "data/work/notes", "data/work/thesis"]
                .iter()
                .for_each(|path| job.write(path, path));
            job.night(&["data"]);
            fs::remove_file(job.path("data/deleted")).unwrap();
            let has_thesis = job.night(&["data"]);
            set_readable(&job.path("data/work/thesis"), false);
            job.night(&["data"]);
            let has_notes = job.night(&["data"]);
            set_readable(&job.path("data/work"), false);
            job.night(&["data"]);
            let newest = job.night(&["data"]);
            assert_eq!(
                job.holders(),
                [
                    held(&has_thesis, "data/work/thesis"),
                    held(&has_notes, "data/work")
                ]
            );
            assert_eq!(job.ids(), [has_thesis.id, has_notes.id, newest.id]);
            set_readable(&job.path("data/work"), true);
        });
    }
}

#[test]
fn a_source_that_older_snapshots_had_in_parts_keeps_each_part() {
    let job = Job::new();
    ["usb/music/song", "usb/photos/wedding"]
        .iter()
        .for_each(|path| job.write(path, path));
    job.night(&["usb/music"]);
    let music = job.night(&["usb/music"]);
    let photos = job.night(&["data", "usb/photos"]);
    fs::remove_dir_all(job.path("usb")).unwrap();
    job.night(&["data", "usb"]);
    assert_eq!(
        job.holders(),
        [held(&music, "usb/music"), held(&photos, "usb/photos")]
    );
}

#[test]
fn a_period_is_kept_by_the_snapshot_that_lacks_least_and_the_newest_stays_too() {
    for trifles in [&[][..], &[TRIFLE]] {
        let job = Job::new();
        job.write("data/file", "content");
        let take = |time: &str, absent: &[&str]| {
            let sources = [&["data"], trifles, absent].concat();
            job.night_with(&sources, |options| {
                options.time = format!("2020-01-{time}:00Z").parse().ok()
            })
            .id
        };
        take("01T01", &[]);
        let first_day = take("01T02", &[]);
        take("01T03", &["usb"]);
        take("02T01", &["usb"]);
        // Neither of these two lacks only a part of what the other does.
        let second_day = take("02T02", &["nas", "other"]);
        let third_day = take("03T01", &[]);
        let newest = take("03T02", &["usb"]);
        let plan = job
            .plan(|options| options.retention.daily = Some(9))
            .unwrap();
        let kept = plan.verdicts.iter().filter(|verdict| verdict.keep());
        let kept: Vec<_> = kept
            .map(|verdict| (verdict.snapshot.id, verdict.reasons.clone()))
            .collect();
        let by_day = [first_day, second_day, third_day].map(|id| (id, vec![Reason::Daily]));
        assert_eq!(
            kept,
            [&by_day[..], &[(newest, vec![Reason::Newest])]].concat()
        );
    }
}

#[test]
fn a_snapshot_taken_by_a_clock_that_is_behind_stays_while_it_is_the_last() {
    let job = Job::new();
    job.disk.pass(100 * DAY);
    let right = job.night(&["data"]);
    // The real clock is 100 days behind the disk's.
    let behind = job.night_with(&["data"], |options| options.time = None);
    let mut tag = backup::Revision::default();
    tag.add_tags.push("revised later".into());
    job.world.repository.revise(right.id, &tag).unwrap();
    job.holders();
    assert_eq!(job.ids(), [behind.id, right.id]);

    // Nor does it pass for the first.
    job.night(&["data"]);
    job.prune(|options| (options.retention.last, options.retention.oldest) = (Some(1), true))
        .unwrap();
    assert_eq!(job.ids()[..2], [behind.id, right.id]);

    // A date that is set back on purpose is old.
    let newest = job.night(&["data"]);
    job.night_with(&["data"], |options| {
        options.time = time_on(&job.disk).checked_sub(500 * DAY).ok()
    });
    job.holders();
    assert_eq!(job.ids(), [newest.id]);
}
