//! What an encrypted repository hides from whoever holds it, and what it notices.

use std::os::unix::fs::PermissionsExt;
use std::sync::Arc;

use backup::storage::{Distance, LocalStorage, Storage};
use backup::{ErrorKind, OpenOptions, Password, Repository};

use crate::damage::disk::Disk;
use crate::damage::hostile::{digest, forged_config};
use crate::damage::index::cache_files;
use crate::damage::scene::{Scene, edited, with_password};
use crate::support::{World, check_all, noise, small_settings};

fn open(disk: &Arc<Disk>, password: Option<&str>) -> backup::Result<Repository> {
    let mut options = OpenOptions::default();
    options.password = password.map(|password| Password::new(password).unwrap());
    Repository::open(disk.clone(), &options)
}

fn failure<T>(outcome: backup::Result<T>) -> ErrorKind {
    outcome.err().expect("it should have failed").kind()
}

/// Which telltale bytes are in the repository's files or names, and which are in the cache's.
fn leaks(adjust: fn(&mut OpenOptions)) -> [Vec<&'static str>; 2] {
    let mut settings = small_settings();
    (settings.compression, settings.parity) = (0, 5);
    let (world, disk) = Disk::world(Distance::Metered, &settings, adjust);
    let (small, large) = (noise(1, 200), noise(2, 30_000));
    world.write("private-folder/private-name", &small);
    for content in [large.clone(), edited(large.clone(), 1)] {
        world.write("large", content);
        let taken = world.snapshot_with(|options| {
            (options.host, options.name) =
                (Some("private-host".into()), Some("private-series".into()));
            options.tags = vec!["private-tag".into()];
        });
        world.restore(&taken.unwrap().snapshot);
    }
    world.repository.snapshots().unwrap();
    world.assert_sound();
    let (hash, path) = (blake3::hash(&small), world.source.to_str().unwrap());
    let telltales: [(&str, &[u8]); 9] = [
        ("folder", b"private-folder"),
        ("name", b"private-name"),
        ("host", b"private-host"),
        ("series", b"private-series"),
        ("tag", b"private-tag"),
        ("path", path.as_bytes()),
        ("small content", &small[..16]),
        ("large content", &large[..16]),
        ("hash", &hash.as_bytes()[8..24]),
    ];
    let stored = disk
        .image()
        .into_iter()
        .flat_map(|(name, file)| [name.into_bytes(), file.bytes.to_vec()]);
    let cached = cache_files(&world).into_iter().flat_map(|path| {
        [
            std::fs::read(&path).unwrap(),
            path.into_os_string().into_encoded_bytes(),
        ]
    });
    [stored.collect::<Vec<_>>(), cached.collect()].map(|files| {
        let holds = |part: &[u8]| {
            files
                .iter()
                .any(|file| file.windows(part.len()).any(|found| found == part))
        };
        let found = telltales
            .iter()
            .filter(|(_, part)| holds(part) || holds(hex::encode(part).as_bytes()));
        found.map(|(what, _)| *what).collect()
    })
}

#[test]
fn nothing_is_readable_in_the_repository_or_the_cache() {
    assert_eq!(
        leaks(|_| {}).map(|found| found.len()),
        [9, 9],
        "the search finds what is there"
    );
    assert_eq!(leaks(with_password), [[""; 0]; 2]);
}

#[test]
fn the_repository_and_the_cache_are_private_to_their_owner() {
    let mut settings = small_settings();
    settings.parity = 5;
    let local = World::with(&settings, |scratch, options| {
        with_password(options);
        Arc::new(LocalStorage::new(scratch.join("new/repo")))
    });
    let (remote, _) = Disk::world(Distance::Metered, &settings, |_| {});
    for (world, folders) in [(local, &["new", "cache"][..]), (remote, &["cache"])] {
        world.write("file", noise(1, 9000));
        world.snapshot();
        world.repository.snapshots().unwrap();
        world.assert_sound();
        for entry in folders
            .iter()
            .flat_map(|folder| walkdir::WalkDir::new(world.scratch.path().join(folder)))
        {
            let path = entry.unwrap().into_path();
            assert_eq!(
                path.metadata().unwrap().permissions().mode() & 0o077,
                0,
                "{path:?}"
            );
        }
    }
}

#[test]
fn changes_with_names_and_checksums_to_match_are_detected() {
    let scene = Scene::new(0, with_password);
    let (disk, repository) = (&scene.disk, &scene.world.repository);
    let replace = |old: &str, new: &str, bytes: &[u8]| {
        disk.files().retain(|name, _| !name.ends_with(old));
        disk.write(new, bytes).unwrap();
    };
    let pack = disk.bytes(&scene.data[0]);
    let (mut flipped, mut shuffled) = (pack.clone(), pack.clone());
    flipped[100] ^= 1;
    shuffled[..pack.len() * 9 / 10].rotate_left(pack.len() / 4);
    for forged in [flipped, shuffled] {
        scene.reset();
        let id = blake3::hash(&forged).to_hex();
        let name = format!("packs/{}/{id}", &id[..2]);
        replace(&scene.data[0], &name, &forged);
        assert!(!scene.restore(0).is_empty());
        assert_eq!(check_all(repository).unwrap().damage[0].file, name);
    }

    scene.reset();
    let [old, new] = [0, 1].map(|version| scene.versions[version].0.id);
    let [old_name, new_name] =
        [old, new].map(|id| disk.names(&format!("snapshots/{id}")).remove(0));
    let mut flipped = disk.bytes(&new_name);
    flipped[60] ^= 1;
    // The older snapshot, passed off as the newer, is well sealed.
    for forged in [flipped, disk.bytes(&old_name)] {
        scene.reset();
        replace(
            &new_name,
            &format!("snapshots/{new}-{}", digest(&forged)),
            &forged,
        );
        assert_eq!(repository.snapshots().unwrap().unreadable, [new]);
        assert_eq!(check_all(repository).unwrap().hurt[0].snapshot, new);
    }
}

#[test]
fn a_forged_or_foreign_config_is_refused_and_the_spare_serves() {
    let (world, disk) = Disk::world(Distance::Local, &small_settings(), with_password);
    let (_, foreign) = Disk::world(Distance::Local, &small_settings(), with_password);
    let own = disk.bytes("config");
    let forgeries = [
        forged_config(&own, "\"parity\":0", "\"parity\":1"),
        forged_config(&own, "\"encrypted\":true", "\"encrypted\":false"),
        foreign.bytes("config"),
    ];
    for forged in forgeries {
        disk.write("spare/config", &forged).unwrap();
        assert_eq!(
            world.repository.repair(None).unwrap().mended,
            ["spare/config"]
        );
        disk.write("config", &forged).unwrap();
        let repository = world.reopen();
        assert!(repository.is_encrypted() && repository.id() == world.repository.id());
        assert_eq!(check_all(&repository).unwrap().damage[0].file, "config");
        disk.write("spare/config", &forged).unwrap();
        assert_eq!(failure(open(&disk, Some("secret"))), ErrorKind::Damaged);
        assert!(repository.repair(None).unwrap().is_sound());
        assert_eq!(
            [disk.bytes("config"), disk.bytes("spare/config")],
            [own.clone(), own.clone()]
        );
    }
    // Nor does another repository's key count, although the password is the same.
    disk.files().retain(|name, _| !name.contains("keys/"));
    let key = foreign.names("keys/").remove(0);
    disk.write(&key, &foreign.bytes(&key)).unwrap();
    assert_eq!(failure(open(&disk, Some("secret"))), ErrorKind::Damaged);
}

#[test]
fn a_plain_repository_in_place_of_an_encrypted_one_is_never_written_to() {
    let (mut world, disk) = Disk::world(Distance::Remote, &small_settings(), with_password);
    let (_, plain) = Disk::world(Distance::Remote, &small_settings(), |_| {});
    disk.load(&plain.image());
    // A machine that has seen it encrypted refuses it, with a password or without.
    assert_eq!(
        failure(Repository::open(disk.clone(), &world.options)),
        ErrorKind::Damaged
    );
    let password = world.options.password.take();
    assert_eq!(
        failure(Repository::open(disk.clone(), &world.options)),
        ErrorKind::Damaged
    );

    (world.options.password, world.options.cache_dir) = (password, None);
    world.repository = world.reopen();
    assert!(world.listener.warnings.lock().unwrap()[0].contains("not encrypted"));
    world.write("file", "private");
    assert_eq!(failure(world.snapshot_with(|_| {})), ErrorKind::Refused);
    assert_eq!(
        failure(World::new().repository.copy_to(&world.repository, &[])),
        ErrorKind::Refused
    );
    assert!(disk.image() == plain.image());
}

#[test]
fn passwords_are_added_changed_and_removed() {
    let (world, disk) = Disk::world(Distance::Local, &small_settings(), with_password);
    world.write("file", "content");
    let snapshot = world.snapshot().snapshot;
    assert_eq!(failure(open(&disk, None)), ErrorKind::WrongPassword);
    let first = world.repository.keys().unwrap().remove(0);
    assert!(first.is_current);
    assert_eq!(
        failure(world.repository.remove_key(&first.id)),
        ErrorKind::Refused
    );
    assert_eq!(
        failure(world.repository.remove_key("")),
        ErrorKind::NotFound
    );

    let added = world
        .repository
        .add_key(&Password::new("second").unwrap())
        .unwrap();
    let second = open(&disk, Some("second")).unwrap();
    assert_eq!(second.remove_key(&first.id[..8]).unwrap(), first.id);
    assert_eq!(
        failure(open(&disk, Some("secret"))),
        ErrorKind::WrongPassword
    );
    // Whoever opened it with the removed key cannot remove the last one.
    assert_eq!(
        failure(world.repository.remove_key(&added)),
        ErrorKind::NotFound
    );

    let changed = second
        .change_password(&Password::new("third").unwrap())
        .unwrap();
    assert_eq!(
        failure(open(&disk, Some("second"))),
        ErrorKind::WrongPassword
    );
    let third = open(&disk, Some("third")).unwrap();
    assert_eq!(third.snapshots().unwrap().snapshots, [snapshot]);
    assert_eq!(
        [disk.names("keys/"), disk.names("spare/keys/")].concat(),
        [format!("keys/{changed}"), format!("spare/keys/{changed}")]
    );
    assert!(check_all(&third).unwrap().is_sound());
    assert_eq!(
        format!("{:?}", Password::new("third").unwrap()),
        "Password(..)"
    );
    assert_eq!(failure(World::new().repository.keys()), ErrorKind::Invalid);
}
