//! Wording, JSON fields and exit codes.

use serde_json::json;

use crate::cli::sandbox::{Exits, Sandbox};
use crate::support::skip::programs_or_skip;

/// `a.txt` is edited in the second snapshot, and `sub/b.txt` is gone from it.
fn two_snapshots() -> (Sandbox, [String; 2]) {
    let sandbox = Sandbox::new();
    let first = sandbox.snapshot("data --time 2026-03-01");
    sandbox.write("data/a.txt", "alpha\nomega\n");
    sandbox.write("data/new\n\"one\"", "new\n");
    std::fs::remove_file(sandbox.path("data/sub/b.txt")).unwrap();
    let second = sandbox.snapshot("data --time 2026-03-02");
    (sandbox, [first, second])
}

#[test]
fn history_takes_a_path_however_it_is_written() {
    let (sandbox, ids) = two_snapshots();
    let versions = sandbox.ok("history data/a.txt --json").json();
    let facts: Vec<_> = versions
        .iter()
        .map(|one| json!([one["snapshot"], one["size"], one["current"]]))
        .collect();
    assert_eq!(
        facts,
        [json!([ids[0], 6, false]), json!([ids[1], 12, true])]
    );
    for path in ["../a.txt", "data/a.txt", "~/data/a.txt", "/data/a.txt"] {
        let mut command = sandbox.command(&format!("history {path} --json"));
        assert_eq!(
            command
                .current_dir(sandbox.path("data/sub"))
                .exits(0)
                .json(),
            versions,
            "{path}"
        );
    }
    sandbox
        .ok(r#"history data/new\n"one""#)
        .prints("2026-03-02 00:00:00")
        .prints("current");
    sandbox.fails(1, "history data/never").says("backup find");
}

#[test]
fn find_names_a_snapshot_that_has_each_version() {
    let (sandbox, ids) = two_snapshots();
    let found = sandbox.ok("find *.txt --json").json();
    let facts: Vec<_> = found
        .iter()
        .map(|one| json!([one["path"], one["snapshot"]]))
        .collect();
    let expected = [
        json!(["data/a.txt", ids[0]]),
        json!(["data/a.txt", ids[1]]),
        json!(["data/sub/b.txt", ids[0]]),
    ];
    assert_eq!(facts, expected);
    sandbox.ok(r"find -i NEW\n*").prints(r#"data/new\n"one""#);
    sandbox.ok("find b.txt -s latest").says("Nothing matches");
    sandbox.fails(2, "find [z-a]").says("not a pattern");
}

#[test]
fn du_lists_the_largest_first() {
    let (sandbox, _) = two_snapshots();
    let expected = r#"Size  Files  Changed  Path
12 B      1     12 B  data/a.txt
 4 B      1      4 B  data/new\n"one"
 0 B      0      0 B  data/sub/
16 B      2     16 B  total
"#;
    assert_eq!(sandbox.ok("du latest:data").stdout, expected);
    sandbox.snapshot("data");
    let lines = sandbox.ok("du --changed --json").json();
    assert_eq!(
        (lines.len(), &lines[0]["bytes"], &lines[0]["changed_bytes"]),
        (1, &json!(16), &json!(0))
    );
}

#[test]
fn diff_lists_changes_and_its_patch_applies() {
    let (sandbox, _) = two_snapshots();
    let expected = "M data/a.txt  (6 B -> 12 B)\n+ data/new\\n\"one\"\n- data/sub/b.txt\n";
    assert_eq!(
        sandbox
            .ok("diff latest~1 latest")
            .says("1 added, 1 removed, 1 changed")
            .stdout,
        expected
    );
    assert_eq!(sandbox.ok("diff latest~1").stdout, expected);
    sandbox
        .ok("diff latest~1 --metadata")
        .prints("U data/sub/  (mtime)");
    let lines = sandbox
        .ok("diff latest~1:~/data/a.txt latest --patch --json")
        .json();
    assert_eq!(lines[0]["patch"], "@@ -1,1 +1,2 @@\n alpha\n+omega\n");
    assert_eq!(
        (lines.len(), &lines[0]["change"], &lines[1]["changed"]),
        (2, &json!("modified"), &json!(1))
    );
    sandbox
        .ok("diff latest~1:data/sub/b.txt latest:data/a.txt --patch")
        .prints("-beta\n+alpha\n");
    sandbox
        .fails(1, "diff latest~1:data/never latest")
        .says("neither side");

    if !programs_or_skip(&["git"]) {
        return;
    }
    sandbox.write("patch", sandbox.ok("diff latest~1 latest --patch").stdout);
    sandbox.ok("restore latest~1 out");
    sandbox
        .program("git")
        .args(["-C", "out", "apply", "../patch"])
        .exits(0);
    assert_eq!(
        sandbox.read("out/data/a.txt") + &sandbox.read("out/data/new\n\"one\""),
        "alpha\nomega\nnew\n"
    );
    assert!(!sandbox.path("out/data/sub/b.txt").exists());
}

#[test]
fn diff_leaves_out_what_the_flags_and_the_profile_do() {
    let (sandbox, _) = two_snapshots();
    sandbox.write("data/x.o", "");
    sandbox.write("data/x.tmp", "");
    sandbox.configure("[profiles.docs]\nexclude = ['*.o']\n");
    assert_eq!(
        sandbox.ok("diff latest --profile docs").stdout,
        "+ data/x.tmp\n"
    );
    assert_eq!(
        sandbox
            .ok("diff latest --profile docs -e *.tmp")
            .says("No content differs")
            .stdout,
        ""
    );
}
