//! `max_size` goes by what the prune will really leave.

use super::Job;
use crate::support::{noise, small_settings};

fn warnings(job: &Job) -> String {
    job.world.listener.warnings.lock().unwrap().join("\n")
}

#[test]
fn nothing_goes_for_a_size_that_cannot_be_reached() {
    let job = Job::new();
    for night in 0..6 {
        job.write("data/notes", night.to_string());
        job.night(&["data"]);
    }
    job.write("videos/film", noise(1, 400_000));
    job.night_with(&["videos"], |options| options.name = Some("videos".into()));
    let report = job
        .prune(|options| options.max_size = Some(300_000))
        .unwrap();
    assert_eq!(report.removed_snapshots, 0);
    assert!(
        warnings(&job).contains("KiB for 'videos'"),
        "{}",
        warnings(&job)
    );
    // The rules still apply.
    job.prune(|options| (options.max_size, options.retention.last) = (Some(300_000), Some(2)))
        .unwrap();
    assert_eq!(job.ids().len(), 3);
}

/// A block's size is shared out by its chunks' lengths, which misleads where some compress and
/// others do not.
#[test]
fn as_few_go_as_will_do_whatever_compresses_and_whatever_the_parity() {
    for (stays_compressible, parity) in [(true, 0), (false, 0), (false, 10)] {
        let build = || {
            let mut settings = small_settings();
            (settings.parity, settings.pack_size) = (parity, 4 << 20);
            let job = Job::with(&settings);
            for night in 0..6 {
                let text: String = (0..9000)
                    .map(|line| format!("night {night} {:>50}\n", line / 40))
                    .collect();
                let (random, text) = (noise(night, 60_000), text.into_bytes());
                let (stays, goes) = if stays_compressible {
                    (text, random)
                } else {
                    (random, text)
                };
                job.write(&format!("data/stays-{night}"), stays);
                job.write("data/goes", goes);
                job.night(&["data"]);
            }
            job
        };
        let size_with_last = |count| {
            let job = build();
            job.prune(|options| (options.retention.last, options.max_unused) = (Some(count), 0.0))
                .unwrap();
            job.world.size_of("")
        };
        let (with_three, with_four) = (size_with_last(3), size_with_last(4));
        let limit = with_three + (with_four - with_three) * 9 / 10;
        let job = build();
        job.prune(|options| options.max_size = Some(limit)).unwrap();
        let (size, left) = (job.world.size_of(""), job.ids().len());
        // Parity's own overhead is only bounded, so there one more may go, or none if that is out
        // of reach.
        let is_right = if parity == 0 {
            size <= limit && left >= 3
        } else {
            size <= limit || left == 6
        };
        assert!(
            is_right,
            "{left} snapshots in {size} of {limit} bytes: {}",
            warnings(&job)
        );
        job.world.assert_sound();
    }
}
