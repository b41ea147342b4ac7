//! `backup compare`: its figures against `backup chunk` and real repositories, its inputs and its
//! outputs.

mod predictions;

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::sync::Arc;

use backup::{CompareOptions, ErrorKind, LiveVersion, Observer, Versions};
use serde_json::{Value, json};

use crate::cli::sandbox::{DEFAULT_REPO, Exits, Outcome, Sandbox};
use crate::support::noise;

/// Compressible, but without long repeats.
fn prose(seed: u64, length: usize) -> Vec<u8> {
    noise(seed, length)
        .iter()
        .map(|byte| b'a' + byte % 16)
        .collect()
}

/// Makes `v1`, `v2` and `v3`, with edits, renames and odd files, and gives the paths of their
/// regular files.
fn three_versions(sandbox: &Sandbox) -> Vec<String> {
    let (mut large, mut paths) = (prose(1, 5 << 20), Vec::new());
    for version in 1..=3 {
        let mut write = |name: &str, content: &[u8]| {
            paths.push(format!("v{version}/{name}"));
            sandbox.write(format!("v{version}/{name}"), content);
        };
        write("large", &large);
        write("empty", b"");
        write("twin/a", &noise(2, 30_000));
        write("twin/b", &noise(2, 30_000));
        write(
            &format!("dated/log-{version}"),
            &[noise(3, 200_000), noise(version, 50)].concat(),
        );
        write(
            if version == 2 {
                "turncoat/inner"
            } else {
                "turncoat"
            },
            &prose(10 + version, 9000),
        );
        write("sparse", b"start");
        let sparse = File::options()
            .write(true)
            .open(sandbox.path(format!("v{version}/sparse")))
            .unwrap();
        sparse.write_all_at(b"end", 700_000).unwrap();
        symlink("large", sandbox.path(format!("v{version}/link"))).unwrap();
        for place in (version as usize * 1000..large.len()).step_by(100_000) {
            large.insert(place, b'!');
        }
    }
    paths
}

fn rows(outcome: &Outcome) -> Vec<Value> {
    outcome
        .json()
        .into_iter()
        .filter(|line| line["type"] == "chunker")
        .collect()
}

fn number(row: &Value, field: &str) -> u64 {
    row[field]
        .as_u64()
        .unwrap_or_else(|| panic!("no {field} in {row}"))
}

fn counts(row: &Value) -> [u64; 4] {
    ["bytes", "chunks", "unique_chunks", "unique_bytes"].map(|field| number(row, field))
}

#[test]
fn counts_and_sizes_agree_with_chunk() {
    let sandbox = Sandbox::new();
    let paths = three_versions(&sandbox);
    let specs = ["fastcdc:avg=4K", "restic", "rsyncable", "fixed:size=10000"];
    let flags = specs.map(|spec| format!("--chunker {spec}")).join(" ");
    let [one_thread, many] = [1, 7]
        .map(|n| rows(&sandbox.ok(&format!("compare v1 v2 v3 --json --threads {n} {flags}"))));
    for (index, spec) in specs.into_iter().enumerate() {
        let max = spec.parse::<backup::Chunker>().unwrap().max_size() as u64;
        let (mut lengths, mut unique, mut forced) = (Vec::new(), HashMap::new(), 0);
        for path in &paths {
            let chunks = sandbox
                .ok(&format!("chunk {path} --json --chunker {spec}"))
                .json();
            forced += chunks
                .iter()
                .rev()
                .skip(1)
                .filter(|chunk| chunk["length"] == max)
                .count() as u64;
            lengths.extend(chunks.iter().map(|chunk| number(chunk, "length")));
            unique.extend(
                chunks
                    .iter()
                    .map(|chunk| (chunk["blake3"].to_string(), number(chunk, "length"))),
            );
        }
        lengths.sort();
        let expected = [
            lengths.iter().sum(),
            lengths.len() as u64,
            unique.len() as u64,
            unique.values().sum(),
        ];
        for row in [&one_thread[index], &many[index]] {
            assert_eq!(
                (&row["chunker"], counts(row), number(row, "forced_cuts")),
                (&json!(spec), expected, forced)
            );
            assert_eq!(number(row, "max_size"), *lengths.last().unwrap());
            for percent in [10, 50, 90, 99] {
                let exact = lengths[(lengths.len() * percent).div_ceil(100) - 1];
                assert!(
                    (exact..=exact + exact / 100)
                        .contains(&number(row, &format!("p{percent}_size"))),
                    "{row}"
                );
            }
            assert!(row["seconds"].as_f64().unwrap() > 0.0);
        }
    }
    assert!(!sandbox.path(".local").exists() && !sandbox.path(".cache").exists());
}

/// The sparse file is left out: a snapshot skips holes, where `compare` cuts their zeros as `chunk`
/// does. There is one thread, so that the same chunks share a block in both.
#[test]
fn stored_bytes_are_those_of_a_real_repository() {
    let sandbox = Sandbox::new();
    three_versions(&sandbox);
    for (repo, spec, delta, level) in [
        ("a", "fastcdc", "auto", 3),
        ("b", "bup", "auto", 0),
        ("c", "mincdc", "never", 3),
    ] {
        let settings = format!("--chunker {spec} --compression {level}");
        let row = &rows(&sandbox.ok(&format!(
            "compare v1 v2 v3 -e sparse --threads 1 --json --delta {delta} {settings}"
        )))[0];
        sandbox.ok(&format!("init -r {repo} {settings}"));
        let size = || size_of(&sandbox.path(repo));
        let empty = size();
        for version in 1..=3 {
            let before = size();
            sandbox.snapshot(&format!(
                "-r {repo} -e sparse --threads 1 --name data --delta {delta} v{version}"
            ));
            let (real, told) = (
                size() - before,
                row["added_by_version"][version - 1].as_u64().unwrap(),
            );
            assert!(
                told.abs_diff(real) <= real / 50 + 2000,
                "{spec}, version {version}: {told} for {real}"
            );
        }
        let (real, told) = (size() - empty, number(row, "stored_bytes"));
        assert!(
            told.abs_diff(real) <= real / 100,
            "{spec}: {told} for {real}"
        );

        let saved = ["deduplication", "deltas", "compression"]
            .map(|how| number(row, &format!("saved_by_{how}")));
        assert_eq!(
            saved.map(|bytes| bytes > 0),
            [true, delta != "never", level != 0],
            "{row}"
        );
        if level != 0 {
            assert_eq!(
                number(row, "bytes") - saved.iter().sum::<u64>() + number(row, "overhead_bytes"),
                told
            );
        }
    }
}

fn size_of(path: &std::path::Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| size_of(&entry.unwrap().path())).sum(),
        Err(_) => path.metadata().unwrap().len(),
    }
}

#[test]
fn pipes_links_and_standard_input_are_versions_like_files() {
    let sandbox = Sandbox::new();
    let content = prose(1, 400_000);
    sandbox.write("one", &content);
    sandbox.write("two", [b"new", &content[..]].concat());
    symlink("one", sandbox.path("link")).unwrap();
    sandbox.program("mkfifo").args(["first", "second"]).exits(0);
    let (first, second) = (sandbox.path("first"), sandbox.path("second"));
    // One writer for both, so the second must not be opened before the first has been read.
    let writer =
        std::thread::spawn(move || [first, second].map(|pipe| fs::write(pipe, &content).unwrap()));
    let mut command = sandbox.command("compare --json first second link -");
    let streamed = rows(
        &command
            .stdin(File::open(sandbox.path("two")).unwrap())
            .exits(0),
    );
    writer.join().unwrap();
    let plain = rows(&sandbox.ok("compare --json one one one two"));
    assert_eq!(
        Vec::from_iter(streamed.iter().map(counts)),
        Vec::from_iter(plain.iter().map(counts))
    );
    assert!(
        streamed.iter().all(|row| number(row, "bytes") == 1_600_003
            && row["added_by_version"][3].as_u64() < Some(4000))
    );
}

#[test]
fn snapshots_measure_as_the_folders_did_and_the_repository_is_left_alone() {
    let sandbox = Sandbox::new();
    three_versions(&sandbox);
    let ids = [1, 2, 3].map(|version| sandbox.snapshot(&format!("--name data v{version}")));
    sandbox.snapshot("--name other data");
    let files = || crate::support::tree::read(&sandbox.path(DEFAULT_REPO));
    let before = files();
    let measure = |words: &str| {
        rows(&sandbox.ok(&format!("compare --json --chunker borg:avg=16K {words}"))).remove(0)
    };
    let live = measure("v1 v2 v3");
    for stored in [
        measure("--snapshots --name data"),
        measure(&format!("--snapshots {}", ids.join(" "))),
    ] {
        assert_eq!(counts(&stored), counts(&live));
        assert!(number(&stored, "stored_bytes").abs_diff(number(&live, "stored_bytes")) < 5000);
    }
    assert_eq!(
        counts(&measure("--snapshots latest~1:v3/twin")),
        counts(&measure("v3/twin"))
    );
    crate::support::tree::assert_same(&files(), &before);
}

#[test]
fn the_lineup_follows_the_flags() {
    let sandbox = Sandbox::new();
    let names = |words: &str| {
        let rows = rows(&sandbox.ok(&format!("compare data --json {words}")));
        rows.iter()
            .map(|row| row["chunker"].as_str().unwrap())
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        names(""),
        "fastcdc:avg=256K bup:avg=256K borg:avg=256K restic:avg=256K fastcdc bup borg restic"
    );
    assert_eq!(
        names("--sizes 1M"),
        "fastcdc:avg=1M bup:avg=1M borg:avg=1M restic:avg=1M"
    );
    assert_eq!(
        names("--chunker mincdc --chunker hashsplit:hash=gear --sizes 8K,5000"),
        "mincdc:avg=8K hashsplit:hash=gear,avg=8K mincdc:avg=5000 hashsplit:hash=gear,avg=5000"
    );
}

#[test]
fn it_ends_with_a_command_that_applies_the_better_chunker() {
    let sandbox = Sandbox::new();
    sandbox.write("old", noise(1, 1 << 20));
    sandbox.write("new", [&b"shifted"[..], &noise(1, 1 << 20)].concat());
    let words = "compare old new --delta never --compression 1 --chunker fixed --chunker bup \
                 --chunker gear:mask=255,min=1";
    let outcome = sandbox.ok(words);
    outcome
        .prints("Recommended: bup")
        .prints("gear:mask=255,min=1 is ruled out")
        .prints("without deltas");
    let last = outcome.stdout.lines().last().unwrap();
    assert_eq!(last, "backup init --chunker bup --compression 1");
    sandbox.ok(last.trim_start_matches("backup"));
    let summary = sandbox.ok(&format!("{words} --json")).summary();
    assert_eq!(
        (&summary["recommended"], &summary["init"]),
        (&json!("bup"), &json!(last))
    );
    // Without deltas, only the one copy of the data is kept.
    assert!(
        (1 << 20..5 << 18).contains(&number(&summary, "temporary_bytes")),
        "{summary}"
    );
}

#[test]
fn csv_and_the_page_keep_names_as_text() {
    let sandbox = Sandbox::new();
    sandbox.write("<script>&\"/file", noise(1, 5000));
    let outcome = sandbox
        .ok("compare data <script>&\" --chunker fastcdc:avg=8K,level=1 --csv --html page.html");
    let lines: Vec<_> = outcome.stdout.lines().collect();
    assert!(
        lines[0].starts_with("chunker,bytes,chunks,") && lines[0].ends_with(",added_1,added_2")
    );
    assert!(
        lines.len() == 2 && lines[1].starts_with("\"fastcdc:avg=8K,level=1\",5011,"),
        "{lines:?}"
    );
    let page = sandbox.read("page.html");
    assert!(page.contains("&lt;script&gt;&amp;&quot;") && page.contains("backup init --chunker"));
    assert_eq!(page.matches("<svg").count(), 3);
    assert!(
        ["<script", "src=", "href=", "url("]
            .iter()
            .all(|loader| !page.contains(loader))
    );
}

#[test]
fn empty_versions_give_no_impossible_figures() {
    let sandbox = Sandbox::new();
    sandbox.write("nothing", "");
    let outcome = sandbox.ok("compare nothing data --exclude *.txt --json --html page.html");
    assert!(
        rows(&outcome)
            .iter()
            .all(|row| counts(row) == [0; 4] && row["deduplication_ratio"] == 1.0)
    );
    assert_eq!(outcome.summary()["init"], "backup init");
    assert!(
        ["NaN", "inf\"", "=\"-"]
            .iter()
            .all(|nonsense| !sandbox.read("page.html").contains(nonsense))
    );
}

#[test]
fn mistakes_are_reported_before_anything_is_read() {
    let sandbox = Sandbox::new();
    // Reading this would wait for ever.
    sandbox.program("mkfifo").arg("pipe").exits(0);
    for (code, words, message) in [
        (1, "absent", "cannot read absent"),
        (2, "- -", "standard input"),
        (2, "--csv --json", "choose one"),
        (2, "--tag daily", "add --snapshots"),
        (2, "--chunker fixed:size=32M", "at most 16M"),
        (
            2,
            "--chunker bup:bits=14 --sizes 8K",
            "--sizes makes bup:bits=14,avg=8K",
        ),
        (2, "--compression 40", "from -7 to 22"),
        (2, "--html data/a.txt", "would overwrite"),
        (2, "--html data", "is a folder"),
        (1, "--html absent/page.html", "cannot write"),
    ] {
        sandbox
            .fails(code, &format!("compare pipe {words}"))
            .says(message);
    }
    sandbox
        .command("compare pipe")
        .env("TMPDIR", "absent")
        .exits(1)
        .says("set TMPDIR");
    sandbox.fails(10, "compare --snapshots");
    sandbox.ok("init");
    sandbox
        .fails(2, "compare --snapshots")
        .says("there is no data");
}

#[test]
fn it_can_be_stopped_at_each_stage_and_leaves_no_file() {
    struct StopAt(&'static str, std::sync::Mutex<&'static str>);
    impl Observer for StopAt {
        fn event(&self, event: backup::Event<'_>) {
            if let backup::Event::Stage(stage) = event {
                *self.1.lock().unwrap() = stage;
            }
        }

        fn cancelled(&self) -> bool {
            *self.1.lock().unwrap() == self.0
        }
    }
    let scratch = tempfile::tempdir().unwrap();
    for stage in ["Reading", "Cutting", "Storing"] {
        let mut options = CompareOptions::new([backup::Chunker::default()], scratch.path());
        options.observer = Arc::new(StopAt(stage, "".into()));
        let versions = Versions::Live(vec![LiveVersion::Stream(Box::new(std::io::Cursor::new(
            noise(1, 100_000),
        )))]);
        assert_eq!(
            backup::compare(versions, &options).unwrap_err().kind(),
            ErrorKind::Interrupted
        );
        assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    }
}
