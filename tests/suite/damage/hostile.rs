//! Files with good checksums, and with lengths, counts, nesting or costs beyond the limits.

use backup::storage::{Distance, Storage};
use backup::{ErrorKind, OpenOptions, Password, Repository, SnapshotOptions};

use super::disk::Disk;
use super::scene::with_password;
use crate::support::{check_all, small_settings};

const TRAILER: u8 = 2;
const SNAPSHOT: u8 = 3;

/// A record of a plain repository.
pub fn sealed(purpose: u8, content: &[u8]) -> Vec<u8> {
    let checksum = blake3::keyed_hash(&[purpose; 32], content);
    [
        &(content.len() as u32 + 20).to_le_bytes(),
        content,
        &checksum.as_bytes()[..16],
    ]
    .concat()
}

pub fn digest(content: &[u8]) -> String {
    blake3::hash(content).to_hex()[..32].to_owned()
}

/// The config with one text replaced, and a checksum that fits.
pub fn forged_config(config: &[u8], old: &str, new: &str) -> Vec<u8> {
    let text = std::str::from_utf8(&config[..config.len() - 65]).unwrap();
    assert!(text.contains(old), "{text}");
    let text = text.replace(old, new);
    format!("{text}{}\n", blake3::hash(text.as_bytes())).into_bytes()
}

fn number(mut value: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    [bytes, vec![value as u8]].concat()
}

#[test]
fn a_config_beyond_the_limits_is_refused_with_the_cause() {
    let mut settings = small_settings();
    settings.compatible = true;
    let (_, disk) = Disk::world(Distance::Local, &settings, |_| {});
    let config = disk.bytes("config");
    let nested = format!("\"requires\":{}", "[".repeat(30_000));
    let cases = [
        (
            "\"format\":1",
            "\"format\":2",
            ErrorKind::Unsupported,
            "format version 2",
        ),
        (
            "\"requires\":[]",
            "\"requires\":[\"wings\\u001b\"]",
            ErrorKind::Unsupported,
            "\"wings\\x1b\"",
        ),
        (
            "\"pack_size\":65536",
            "\"pack_size\":99999999999",
            ErrorKind::Damaged,
            "pack size",
        ),
        (
            "\"parity\":0",
            "\"parity\":101",
            ErrorKind::Damaged,
            "parity",
        ),
        (
            "\"compression\":3",
            "\"compression\":99",
            ErrorKind::Damaged,
            "compression",
        ),
        ("\"requires\":[]", &nested, ErrorKind::Damaged, "malformed"),
    ];
    for (old, new, kind, cause) in cases {
        for name in ["config", "spare/config"] {
            disk.write(name, &forged_config(&config, old, new)).unwrap();
        }
        let error = Repository::open(disk.clone(), &OpenOptions::default())
            .err()
            .unwrap();
        assert!(
            error.kind() == kind && error.to_string().contains(cause),
            "{error}"
        );
    }
}

#[test]
fn a_chunker_that_cannot_be_used_stops_only_what_would_cut_with_it() {
    let (mut world, disk) = Disk::world(Distance::Local, &small_settings(), |_| {});
    world.write("file", "content");
    let snapshot = world.snapshot().snapshot;
    let config = String::from_utf8(disk.bytes("config")).unwrap();
    let settings = config.split_inclusive('\n').next().unwrap();
    for (spec, cause) in [("fixed:size=1G", "16M"), ("wings:span=2", "wings")] {
        let mut config = settings.replace(&small_settings().chunker.to_string(), spec);
        config += &format!("{}\n", blake3::keyed_hash(&[0; 32], config.as_bytes()));
        config += &format!("{}\n", blake3::hash(config.as_bytes()));
        for name in ["config", "spare/config"] {
            disk.write(name, config.as_bytes()).unwrap();
        }
        world.repository = world.reopen();
        assert_eq!(world.restore(&snapshot).1.files, 1);
        let error = world
            .repository
            .snapshot(SnapshotOptions::new([&world.source]))
            .unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unsupported && error.to_string().contains(cause),
            "{error}"
        );
        world
            .snapshot_with(|options| options.chunker = Some(small_settings().chunker))
            .unwrap();
        world.assert_sound();
    }
}

#[test]
fn a_key_of_another_role_is_passed_over_whatever_its_fields() {
    let (mut world, disk) = Disk::world(Distance::Local, &small_settings(), with_password);
    let key = br#"{"role":"courier","public":"00"}"#;
    disk.write(&format!("keys/{}", digest(key)), key).unwrap();
    assert!(world.reopen().is_encrypted());
    world.options.password = Some(Password::new("not the password").unwrap());
    let error = Repository::open(disk.clone(), &world.options)
        .err()
        .unwrap();
    assert_eq!(error.kind(), ErrorKind::WrongPassword, "{error}");
}

#[test]
fn keys_that_cost_too_much_or_are_too_many_are_refused_untried() {
    let (world, disk) = Disk::world(Distance::Local, &small_settings(), with_password);
    let key = String::from_utf8(disk.bytes(&disk.names("keys/")[0])).unwrap();
    let open_with = |keys: Vec<String>| {
        disk.files().retain(|name, _| !name.contains("keys/"));
        keys.iter().for_each(|key| {
            disk.write(&format!("keys/{}", digest(key.as_bytes())), key.as_bytes())
                .unwrap()
        });
        let error = Repository::open(disk.clone(), &world.options)
            .err()
            .unwrap();
        assert_eq!(error.kind(), ErrorKind::Damaged);
        error.to_string()
    };
    for (cost, value) in [("memory_kib", "65536"), ("passes", "3"), ("lanes", "4")] {
        let with =
            |new: &str| key.replace(&format!("\"{cost}\":{value}"), &format!("\"{cost}\":{new}"));
        assert!(open_with(vec![with("4000000000")]).contains("asks for more than"));
        assert!(open_with(vec![with("0")]).contains("impossible costs"));
    }
    assert!(
        open_with(
            (0..65)
                .map(|spaces| key.clone() + &" ".repeat(spaces))
                .collect()
        )
        .contains("65 keys")
    );
}

#[test]
fn trailers_and_snapshots_beyond_the_limits_are_reported_and_hurt_nothing_else() {
    let (world, disk) = Disk::world(Distance::Local, &small_settings(), |_| {});
    world.write("file", "content");
    let snapshot = world.snapshot().snapshot;
    let raw = |numbers: &[u64]| {
        [
            vec![0; 18],
            numbers.iter().flat_map(|&n| number(n)).collect(),
        ]
        .concat()
    };
    // A zstd frame that says it holds a terabyte, and one that holds 64 MiB of zeros.
    let terabyte = [
        &[1, 0x28, 0xb5, 0x2f, 0xfd, 0xe0][..],
        &(1_u64 << 40).to_le_bytes(),
    ]
    .concat();
    let bomb = [
        vec![1],
        zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap(),
    ]
    .concat();
    let mut planted = Vec::new();
    for content in [
        raw(&[u64::MAX]),
        raw(&[1, 1 << 40]),
        raw(&[1, 0, 1 << 40]),
        raw(&[1, 9, 0]),
        terabyte,
        bomb,
    ] {
        let record = sealed(TRAILER, &content);
        let pack = [&record[..], &(record.len() as u32).to_le_bytes()].concat();
        let id = blake3::hash(&pack).to_hex();
        planted.push(format!("packs/{}/{id}", &id[..2]));
        disk.write(planted.last().unwrap(), &pack).unwrap();
    }
    let record = disk.bytes(&disk.names("snapshots/")[0]);
    let json = std::str::from_utf8(&record[4..record.len() - 16]).unwrap();
    let (other_id, tree) = ("ab".repeat(32), "\"tree\":\"");
    let own = json.replace(&snapshot.id.to_string(), &other_id);
    let contents = [
        json.to_owned(),
        "[".repeat(1 << 20),
        own.replace(tree, "\"tree\":\"ff7f"),
        own.replace(tree, "\"tree\":\"00ffffffff7f"),
    ];
    for content in contents {
        let record = sealed(SNAPSHOT, content.as_bytes());
        planted.push(format!("snapshots/{other_id}-{}", digest(&record)));
        for folder in ["", "spare/"] {
            disk.write(&format!("{folder}{}", planted.last().unwrap()), &record)
                .unwrap();
        }
    }
    planted.sort();
    let report = check_all(&world.repository).unwrap();
    assert!(
        report.damage.iter().map(|damage| &damage.file).eq(&planted),
        "{report:?}"
    );
    assert!(report.hurt.iter().all(|hurt| hurt.snapshot != snapshot.id));
    assert_eq!(world.restore(&snapshot).1.files, 1);
}
