//! A machine that can only add files must not be able to make a trusted one remove real snapshots.

use backup::storage::Storage;
use backup::{PruneOptions, Snapshot};

use super::{DAY, Job};
use crate::damage::hostile::{digest, sealed};
use crate::support::{give_up_hurt, noise, tree};

/// Five real nights, which arrived a month ago.
fn real_history() -> (Job, Vec<Snapshot>) {
    let job = Job::new();
    let night = |seed| {
        job.write("data/thesis", noise(seed, 20_000));
        job.night(&["data"])
    };
    let real = (0..5).map(night).collect();
    job.disk.pass(30 * DAY);
    (job, real)
}

fn ids(snapshots: &[Snapshot]) -> Vec<backup::SnapshotId> {
    snapshots.iter().map(|snapshot| snapshot.id).collect()
}

#[test]
fn junk_displaces_nothing_by_its_date_or_size_until_its_probation_ends() {
    let rules: [fn(&mut PruneOptions); 3] = [
        |options| options.retention.last = Some(5),
        |options| options.retention.daily = Some(7),
        |options| options.max_size = Some(330_000),
    ];
    for rule in rules {
        let (job, real) = real_history();
        for (seed, snapshot) in (10..).zip(&real) {
            job.write("data/thesis", noise(seed, 55_000));
            let just_after = snapshot.time + jiff::SignedDuration::from_nanos(1);
            job.night_with(&["data"], |options| options.time = Some(just_after));
        }
        let guarded = |options: &mut PruneOptions| {
            rule(options);
            options.probation = 14 * DAY;
        };
        assert_eq!(job.prune(guarded).unwrap().removed_snapshots, 0);
        job.disk.pass(14 * DAY);
        job.prune(guarded).unwrap();
        assert!(!job.ids().contains(&real[0].id));
    }
}

#[test]
fn rules_go_on_thinning_what_is_past_its_probation() {
    let (job, real) = real_history();
    let new = job.night(&["data"]);
    job.prune(|options| (options.retention.last, options.probation) = (Some(2), 14 * DAY))
        .unwrap();
    assert_eq!(job.ids(), [real[3].id, real[4].id, new.id]);
}

#[test]
fn a_forged_revision_replaces_nothing_and_is_named() {
    type Forgery = fn(&mut serde_json::Value);
    let forgeries: [Forgery; 3] = [
        |record| record["tree"] = "0000".into(),
        |record| record["time"] = "2001-01-01T00:00:00Z".into(),
        |record| record["name"] = "another".into(),
    ];
    for forge in forgeries {
        let (job, real) = real_history();
        let mut record = serde_json::to_value(&real[4]).unwrap();
        record["revision"] = 7.into();
        forge(&mut record);
        let sealed = sealed(3, record.to_string().as_bytes());
        let file = format!("snapshots/{}-{}", real[4].id, digest(&sealed));
        job.disk.storage().write(&file, &sealed).unwrap();

        job.prune(|options| {
            (
                options.retention.last,
                options.probation,
                options.max_unused,
            ) = (Some(1), 14 * DAY, 0.0)
        })
        .unwrap();
        let warnings = job.world.listener.warnings.lock().unwrap().join("\n");
        assert!(
            warnings.contains(&format!("a new record of snapshot {}", real[4].id.short())),
            "{warnings}"
        );
        job.disk.storage().remove(&file).unwrap();
        assert_eq!(job.ids(), ids(&real[4..]));
        job.world
            .assert_restores(&real[4], &tree::read(&job.world.source));
    }
}

#[test]
fn files_that_are_no_snapshots_displace_nothing_by_their_size_either() {
    for file in [
        format!("packs/aa/{}", "a".repeat(64)),
        "reserve/junk".into(),
        "keys/junk".into(),
    ] {
        let (job, real) = real_history();
        job.disk.storage().write(&file, &noise(9, 60_000)).unwrap();
        job.prune(|options| (options.max_size, options.probation) = (Some(160_000), 14 * DAY))
            .unwrap();
        assert_eq!(job.ids(), ids(&real), "{file}");
        job.prune(|options| options.max_size = Some(160_000))
            .unwrap();
        assert!(job.ids().len() < real.len(), "{file}");
    }
}

#[test]
fn the_way_out_of_damage_does_not_finish_a_forgers_work() {
    let (job, real) = real_history();
    let mut record = serde_json::to_value(&real[4]).unwrap();
    // One span of one byte, in a chunk that does not exist.
    (record["revision"], record["tree"]) = (1.into(), format!("000102{}", "9".repeat(64)).into());
    let sealed = sealed(3, record.to_string().as_bytes());
    job.disk
        .storage()
        .write(
            &format!("snapshots/{}-{}", real[4].id, digest(&sealed)),
            &sealed,
        )
        .unwrap();
    let before = job.disk.names("spare/snapshots");

    let guarded =
        |options: &mut PruneOptions| (options.probation, options.max_unused) = (14 * DAY, 0.0);
    assert_eq!(
        job.prune(guarded).unwrap_err().kind(),
        backup::ErrorKind::Damaged
    );
    assert_eq!(
        give_up_hurt(&job.world.repository).unwrap()[4]
            .removed
            .files,
        1
    );
    job.prune(guarded).unwrap();
    assert!(
        before
            .iter()
            .all(|file| job.disk.names("spare/snapshots").contains(file))
    );
    job.world
        .assert_restores(&real[4], &tree::read(&job.world.source));
}
