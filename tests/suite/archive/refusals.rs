//! Archives that must make no snapshot.

use std::io::Write;

use super::handmade::Archive;
use super::import;
use crate::support::{World, noise};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).unwrap();
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn sample() -> Vec<u8> {
    let sparse = [
        "GNU.sparse.major=1",
        "GNU.sparse.name=sparse",
        "GNU.sparse.realsize=9000",
    ];
    let archive = Archive::default()
        .folder("a")
        .file("a/small", "text")
        .file("a/large", noise(1, 20_000));
    let archive = archive
        .pax(b'x', &sparse)
        .file("-", format!("{:\0<512}data", "1\n4096\n4\n"));
    archive
        .member(b'L', "long", "a/link")
        .symlink("-", "small")
        .end()
}

#[track_caller]
fn assert_refused(world: &World, archive: &[u8], why: &str) {
    let error = import(world, archive).map(drop).expect_err(why);
    assert!(
        error.to_string().contains(why) && error.hint().is_some(),
        "{error}, wanted {why:?}"
    );
    assert!(world.storage.list("snapshots").unwrap().is_empty());
}

#[test]
fn an_archive_that_is_cut_anywhere_makes_no_snapshot() {
    let (world, archive) = (World::new(), sample());
    for length in (512..archive.len()).filter(|length| matches!(length % 512, 0 | 1 | 511)) {
        assert_refused(&world, &archive[..length], "cut short");
    }
    for compress in [gzip, zstd] {
        let whole = compress(&archive);
        for length in (whole.len() - 24..whole.len()).chain([4, 100, 10_000]) {
            assert_refused(&world, &whole[..length], "cannot read the archive");
        }
        let mut wrong_sum = whole.clone();
        wrong_sum[whole.len() - 2] ^= 1;
        assert_refused(&world, &wrong_sum, "cannot read the archive");
        assert_refused(&world, &compress(&archive[..512]), "cut short");
    }
    assert_refused(
        &world,
        &[gzip(&archive[..512]), vec![0; 2048]].concat(),
        "cut short",
    );
    assert_eq!(import(&world, &archive).unwrap().snapshot.totals.files, 4);
}

#[test]
fn streams_may_be_joined_and_padded() {
    let (world, archive) = (World::new(), sample());
    let (start, rest) = archive.split_at(1000);
    let skippable = b"\x50\x2a\x4d\x18\x01\0\0\0?".to_vec();
    let named_like_bzip2 = Archive::default()
        .file("BZh", "")
        .file("b", "")
        .file("c", "")
        .file("d", "")
        .end();
    for parts in [
        [gzip(start), gzip(rest), vec![0; 999]],
        [skippable, zstd(start), zstd(rest)],
        [named_like_bzip2, vec![], vec![]],
    ] {
        assert_eq!(
            import(&world, &parts.concat())
                .unwrap()
                .snapshot
                .totals
                .files,
            4
        );
    }
}

#[test]
fn what_is_no_whole_archive_is_refused_with_the_reason() {
    let (world, new) = (World::new(), Archive::default);
    let changed = |range: std::ops::Range<usize>, byte| {
        let mut archive = sample();
        archive[range].fill(byte);
        archive
    };
    let with = |records: &[&str], content: &str| new().pax(b'x', records).file("a", content).end();
    for (archive, why) in [
        (vec![], "it is empty"),
        (new().end(), "holds nothing"),
        (b"PK\x03\x04".repeat(500), "not a tar archive"),
        (b"\xfd7zXZ\0 and so on".to_vec(), "`xz -d`"),
        (changed(600..601, 1), "beyond 'a': a header is damaged"),
        (changed(512..1536, 0), "more data follows"),
        (sample().repeat(2), "more data follows"),
        (
            new().member(b'M', "rest", "of a file").end(),
            "another volume",
        ),
        (
            new().file("a", "").pax(b'x', &["path=b"]).end(),
            "has no member",
        ),
        (
            new().member(b'x', "pax", "99 path=a\n").file("a", "").end(),
            "malformed",
        ),
        (
            new().member(b'x', "pax", "1 \n").file("a", "").end(),
            "malformed",
        ),
        (with(&["size=18446744073709551615"], ""), "malformed"),
        (with(&["size=9223372036854775807"], ""), "cut short"),
        (with(&["uid=4294967296"], ""), "malformed"),
        (
            with(&["GNU.sparse.size=9", "GNU.sparse.map=4,2,5,2"], "abcd"),
            "sparse map",
        ),
        (
            with(&["GNU.sparse.size=9", "GNU.sparse.map=0,1"], "abcd"),
            "sparse map",
        ),
        (
            with(
                &["GNU.sparse.size=9", "GNU.sparse.map=18446744073709551615,4"],
                "abcd",
            ),
            "sparse map",
        ),
        (with(&["GNU.sparse.major=2"], ""), "unknown format"),
    ] {
        assert_refused(&world, &archive, why);
    }
}

#[test]
fn headers_past_the_limits_are_refused() {
    let (world, new) = (World::new(), Archive::default);
    let with = |key: &str, length| {
        new()
            .pax(b'x', &[&format!("{key}={}", "a".repeat(length))])
            .file("a", "")
            .end()
    };
    let many_regions = new()
        .pax(b'x', &["GNU.sparse.major=1"])
        .file("a", format!("{:\0<512}", "4194305\n"));
    for (archive, why) in [
        // Nothing follows these headers, so they are refused before anything is read.
        (
            new().header(b'x', "pax", "", (16 << 20) + 1).0,
            "more than 16777216 bytes",
        ),
        (
            new().header(b'g', "pax", "", 7 << 30).0,
            "more than 16777216 bytes",
        ),
        (
            new()
                .pax(b'x', &["a=b"])
                .header(b'L', "long", "", 16 << 20)
                .0,
            "more than 16777216 bytes",
        ),
        (many_regions.0, "more than 4194304 stretches"),
        (with("path", (1 << 20) + 1), "a path has more"),
        (with("uname", 4097), "an owner's name has more"),
        (
            with("SCHILY.xattr.user.a", 2 << 20),
            "bytes of extended attributes",
        ),
        (with("SCHILY.acl.access", 65_537), "an ACL has more"),
    ] {
        assert_refused(&world, &archive, why);
    }
    let deep = new()
        .member(b'L', "long", "a/".repeat(10_001))
        .file("-", "");
    let archive = deep
        .member(b'L', "long", "a".repeat(4097))
        .file("-", "")
        .file("kept", "")
        .end();
    let totals = import(&world, &archive).unwrap().snapshot.totals;
    assert_eq!((totals.files, totals.folders, totals.missing), (1, 0, 2));
}

#[test]
fn an_archive_with_a_changed_byte_is_refused_or_gives_a_sound_snapshot() {
    let (world, archive, mut random) = (World::new(), sample(), fastrand::Rng::with_seed(1));
    let (headers, mut outcomes) = (archive.len() - 5120..archive.len() - 1024, [0, 0]);
    let used: Vec<_> = headers.filter(|&offset| archive[offset] != 0).collect();
    for _ in 0..200 {
        let mut changed = archive.clone();
        changed[used[random.usize(..used.len())]] = *random.choice(b"\0\n /.=019\xff").unwrap();
        outcomes[usize::from(import(&world, &changed).is_ok())] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 10), "{outcomes:?}");
    world.assert_sound();
}
