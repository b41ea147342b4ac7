//! Prunes that meet damage, and the way out of it.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use backup::storage::{LocalStorage, Storage};
use backup::{CheckOptions, ErrorKind, RewriteOptions};

use super::{Job, without_privileges};
use crate::support::{World, check_all, give_up_hurt, noise, small_settings, tree};

#[test]
fn the_last_sound_version_outlasts_the_giving_up_of_a_hurt_one() {
    for by_pattern in [false, true] {
        let (job, sources) = (Job::new(), ["data", "never-there"]);
        let version = |seed| {
            job.write("data/thesis", noise(seed, 30_000));
            job.night(&sources)
        };
        version(1);
        let sound = version(2);
        let (hurt, pack) = job.pack_of(|| version(3));
        job.disk.spoil(&pack);
        check_all(&job.world.repository).unwrap();
        let all = job.ids();
        assert_eq!(
            job.prune(|options| options.retention.last = Some(1))
                .unwrap_err()
                .kind(),
            ErrorKind::Damaged
        );
        assert_eq!(job.ids(), all);

        if by_pattern {
            job.world
                .repository
                .rewrite(&[hurt.id], &RewriteOptions::new(["thesis"]))
                .unwrap();
        } else {
            let reports = give_up_hurt(&job.world.repository).unwrap();
            assert_eq!(
                reports.iter().map(|report| report.hurt).collect::<Vec<_>>(),
                [0, 0, 1]
            );
        }
        assert_eq!(job.holders(), [(sound.id, "data/thesis".to_owned())]);
        assert_eq!(job.ids(), [sound.id, hurt.id]);
        job.world.assert_sound();
    }
}

#[test]
fn a_hurt_copy_is_passed_over_for_a_sound_one() {
    let (job, sources) = (Job::new(), ["data", "report", "never-there"]);
    job.write("report", noise(1, 30_000));
    let sound = job.night(&sources);
    job.write("report", noise(2, 30_000));
    let (_, pack) = job.pack_of(|| job.night(&sources));
    std::fs::remove_file(job.path("report")).unwrap();
    let newest = job.night(&sources);
    job.disk.spoil(&pack);
    check_all(&job.world.repository).unwrap();
    assert_eq!(job.holders(), [(sound.id, "report".to_owned())]);
    assert_eq!(job.ids(), [sound.id, newest.id]);
    job.world.assert_sound();
}

#[test]
fn damage_that_only_repacking_would_find_stops_the_prune_before_a_record_goes() {
    let job = Job::new();
    job.write("data/thesis", noise(1, 10_000));
    job.night(&["data"]);
    job.write("data/thesis", noise(2, 30_000));
    job.write("data/zip", noise(3, 20_000));
    let (_, pack) = job.pack_of(|| job.night(&["data"]));
    std::fs::remove_file(job.path("data/zip")).unwrap();
    job.night(&["data"]);
    let mut bytes = job.disk.storage().read(&pack, 0, usize::MAX).unwrap();
    // Every block, since threads decide which of them holds the thesis.
    bytes[..45_000]
        .iter_mut()
        .step_by(1000)
        .for_each(|byte| *byte ^= 1);
    job.disk.storage().write(&pack, &bytes).unwrap();
    let error = job
        .prune(|options| options.retention.last = Some(1))
        .unwrap_err();
    assert_eq!((error.kind(), job.ids().len()), (ErrorKind::Damaged, 3));
}

#[test]
fn whichever_pack_is_lost_the_way_out_gives_up_what_check_names_and_no_more() {
    let job = Job::new();
    for night in 0..3 {
        (0..40).for_each(|file| {
            job.write(
                &format!("data/{}/{night}-{file}", file % 5),
                noise(night * 40 + file, 2000),
            )
        });
        job.night(&["data"]);
    }
    let expected = tree::read(&job.world.source);
    let mut partly_kept = 0;
    for pack in job.disk.names("packs") {
        let disk = job.disk.fork();
        disk.storage().remove(&pack).unwrap();
        let repository = crate::faults::history::open(disk.storage()).unwrap();
        let hurt = check_all(&repository).unwrap().hurt;
        let reports = give_up_hurt(&repository).unwrap();
        assert!(check_all(&repository).unwrap().is_sound() && reports.len() == 3);
        let newest = &reports[2].snapshot;
        let named = hurt
            .iter()
            .find(|hurt| hurt.snapshot == newest.id)
            .map_or(&[][..], |hurt| &hurt.paths);
        assert_eq!(newest.totals.missing, named.len() as u64);
        let browser = repository.browse().unwrap();
        for path in expected
            .keys()
            .map(|path| format!("data/{}", path.display()))
        {
            let is_named = named.iter().any(|hurt| path.as_bytes().starts_with(hurt));
            assert!(
                is_named || browser.lookup(newest, path.as_bytes()).is_ok(),
                "{path}"
            );
        }
        partly_kept += usize::from((1..120).contains(&newest.totals.files));
    }
    assert!(partly_kept >= 3);
}

#[test]
fn the_way_out_salvages_a_pack_without_a_trailer_before_it_gives_anything_up() {
    let job = Job::new();
    job.write("data/thesis", noise(1, 30_000));
    let (snapshot, pack) = job.pack_of(|| job.night(&["data"]));
    let bytes = job.disk.storage().read(&pack, 0, usize::MAX).unwrap();
    job.disk
        .storage()
        .write(&pack, &bytes[..bytes.len() - 10])
        .unwrap();
    assert_eq!(check_all(&job.world.repository).unwrap().hurt.len(), 1);
    assert_eq!(give_up_hurt(&job.world.repository).unwrap()[0].hurt, 0);
    job.world
        .assert_restores(&snapshot, &tree::read(&job.world.source));
}

#[test]
fn checks_of_a_share_get_round_to_every_old_pack_however_much_each_night_adds() {
    let job = Job::new();
    job.write("data/photos", noise(1, 1_000_000));
    job.night(&["data"]);
    check_all(&job.world.repository).unwrap();
    let old: Vec<_> = job
        .disk
        .list("packs")
        .into_iter()
        .filter(|pack| pack.size > 20_000)
        .collect();
    old.iter().for_each(|pack| job.disk.spoil(&pack.name));
    let (mut tenth, mut found) = (CheckOptions::default(), 0);
    tenth.read_data = 10.0;
    for night in 0..10 {
        // Another series, so that nothing else reads the old packs.
        job.write("dump", noise(10 + night, 300_000));
        job.night_with(&["dump"], |options| options.name = Some("dumps".into()));
        found = job.world.repository.check(&tenth).unwrap().damage.len();
    }
    assert!(found == old.len() && found > 10, "{found} of {}", old.len());
}

#[test]
fn a_snapshot_that_has_lost_all_its_listings_lacks_everything() {
    let (job, sources) = (Job::new(), ["data", "data/never-there"]);
    job.write("data/thesis", "first");
    let sound = job.night(&sources);
    job.write("data/thesis", "second");
    let (_, listings) = job.pack_of(|| job.night(&sources));
    job.disk.storage().remove(&listings).unwrap();
    assert_eq!(
        give_up_hurt(&job.world.repository).unwrap()[1]
            .snapshot
            .totals
            .files,
        0
    );
    assert_eq!(job.holders(), [(sound.id, "data".to_owned())]);
}

#[test]
fn a_folder_of_packs_that_may_not_be_changed_stops_the_plan() {
    without_privileges(|| {
        let world = World::with(&small_settings(), |scratch, _| {
            Arc::new(LocalStorage::new(scratch.join("repo")))
        });
        for version in 0..2 {
            world.write("file", noise(version, 1000));
            world.snapshot();
        }
        let packs = std::fs::read_dir(world.scratch.path().join("repo/packs")).unwrap();
        let folders: Vec<_> = packs.map(|folder| folder.unwrap().path()).collect();
        let set_mode = |mode| {
            folders.iter().for_each(|folder| {
                std::fs::set_permissions(folder, Permissions::from_mode(mode)).unwrap()
            })
        };
        set_mode(0o500);
        let error = world
            .prune_with(|options| options.retention.last = Some(1))
            .unwrap_err();
        set_mode(0o700);
        let left = world.repository.snapshots().unwrap().snapshots.len();
        assert_eq!((error.kind(), left), (ErrorKind::Denied, 2));
    });
}
