//! Cuts and hashes recorded from the original tools.

use std::fs;
use std::path::Path;

use backup::Chunker;
use serde_json::Value;

use super::input::{generate, lengths, lengths_by_reads, number};
use crate::support::skip::{Remedy, skip};

/// The keys of a case, as `,key=value` pairs.
fn pairs(case: &Value, wanted: impl Fn(&str) -> bool) -> String {
    let params = case["params"]
        .as_object()
        .unwrap()
        .iter()
        .filter(|(key, _)| wanted(key));
    params
        .map(|(key, value)| format!(",{key}={}", value.to_string().trim_matches('"')))
        .collect()
}

fn check_lengths(tool: &str, case: &Value, data: &[u8]) {
    let Some(expected) = case["lengths"].as_array() else {
        return;
    };
    let expected: Vec<_> = expected
        .iter()
        .map(|length| number(length) as usize)
        .collect();
    let unbounded = if ["gear", "rsyncable"].contains(&tool) {
        ",min=1"
    } else {
        ""
    };
    let chunker: Chunker = format!("{tool}:{}{unbounded}", &pairs(case, |_| true)[1..])
        .parse()
        .unwrap();
    let small_reads = if data.len() < 100_000 { 1 } else { 3000 };
    assert_eq!(
        lengths(&chunker, data),
        expected,
        "{chunker} on {}",
        case["name"]
    );
    assert_eq!(
        lengths_by_reads(&chunker, data, small_reads),
        expected,
        "{chunker} on {}",
        case["name"]
    );
}

/// The generic splitter with a full mask cuts at `min` exactly when the hash there has the given
/// value.
fn check_hashes(tool: &str, case: &Value, data: &[u8]) {
    let hash = match tool {
        "restic" => "rabin",
        "rdc" => "h3",
        other => other,
    };
    let keys = pairs(case, |key| {
        !["min", "max", "bits", "mask", "horizon"].contains(&key)
    });
    let window = case["params"].get("window").map_or(64, number) as usize;
    for pair in case["hashes"].as_array().unwrap() {
        let (end, value) = (number(&pair[0]) as usize, number(&pair[1]));
        // Gear leaves out the bytes before the stream, where the others read zeros: only the bits
        // that they cannot reach compare.
        let mask = if hash == "gear" && end < 64 {
            (1 << end) - 1
        } else {
            u64::MAX
        };
        let padded = [&vec![0; window], &data[..end], &[0, 0]].concat();
        let (min, max, value) = (window + end, window + end + 2, value & mask);
        let spec =
            format!("hashsplit:hash={hash}{keys},mask={mask},value={value},min={min},max={max}");
        assert_eq!(
            lengths(&spec.parse().unwrap(), &padded)[0],
            min,
            "{spec} on {}",
            case["name"]
        );
    }
}

fn check(file: &str) {
    let file: Value = serde_json::from_str(file).unwrap();
    let (tool, cases) = (
        file["chunker"].as_str().unwrap(),
        file["cases"].as_array().unwrap(),
    );
    assert!(!cases.is_empty());
    for case in cases {
        let data = generate(&case["input"]);
        assert_eq!(data.len() as u64, number(&case["size"]));
        check_lengths(tool, case, &data);
        check_hashes(tool, case, &data);
    }
}

fn check_outside(names: &[&str]) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/chunkers/vectors");
    if !folder.exists() {
        return skip(
            "the vectors in ../shared/chunkers/vectors",
            Remedy::SharedFolder,
        );
    }
    for name in names {
        check(&fs::read_to_string(folder.join(name).with_extension("json")).unwrap());
    }
}

#[test]
fn outside_vectors_of_bup() {
    check_outside(&["bup", "bup-bits", "rollsum-hash"]);
}

#[test]
fn outside_vectors_of_borg() {
    check_outside(&["borg", "buzhash-hash"]);
}

#[test]
fn outside_vectors_of_restic() {
    check_outside(&["restic"]);
}

#[test]
fn outside_vectors_of_fastcdc() {
    check_outside(&["fastcdc-v2016", "fastcdc-v2020"]);
}

#[test]
fn outside_vectors_of_the_others() {
    check_outside(&["gear", "gzip-rsyncable", "rabinkarp-hash", "rdc"]);
}

#[test]
fn cuts_where_bup_did() {
    check(include_str!("recorded/bup.json"));
}

#[test]
fn cuts_where_borg_did() {
    check(include_str!("recorded/borg.json"));
}
