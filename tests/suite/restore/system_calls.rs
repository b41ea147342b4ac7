//! What a system call that fails, or lies, does to the exit code.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};

use crate::cli::sandbox::{Exits, Outcome, PROGRAM, Sandbox};
use crate::files::rig::{chmod, set_xattr};
use crate::support::noise;
use crate::support::skip::{root_or_skip, strace_or_skip};

fn sample() -> Option<Sandbox> {
    if !strace_or_skip() {
        return None;
    }
    let home = Sandbox::new();
    home.write("data/large", noise(1, 5 << 20));
    fs::File::create(home.path("data/sparse"))
        .unwrap()
        .set_len(1 << 20)
        .unwrap();
    set_xattr(home.path("data/a.txt"), b"user.note", b"x");
    symlink("a.txt", home.path("data/link")).unwrap();
    home.ok("snapshot data");
    Some(home)
}

/// Restores over an old file and an extra one, while strace tampers with some calls.
#[track_caller]
fn restore(home: &Sandbox, tampering: &str, code: i32) -> Outcome {
    let _ = fs::remove_dir_all(home.path("out"));
    ["out/data/a.txt", "out/data/extra"]
        .iter()
        .for_each(|path| home.write(path, "old"));
    let mut strace = home.program("strace");
    strace.args([
        "-f",
        "-o",
        "trace",
        "-e",
        &format!("inject={tampering}"),
        PROGRAM,
    ]);
    strace
        .args(["restore", "latest", "out", "--overwrite", "--delete"])
        .exits(code)
}

#[test]
fn a_call_that_goes_wrong_is_reported_with_its_cause() {
    let Some(home) = sample() else { return };
    let calls = "pwritev,pwritev2 renameat,renameat2 symlinkat fchown fchownat fchmod utimensat \
                 fsetxattr unlinkat mkdirat";
    for call in calls.split(' ') {
        restore(&home, &format!("{call}:error=EIO"), 3).says("Input/output error");
    }
    restore(&home, "fchown:error=EDQUOT", 1).says("quota exceeded");
    restore(&home, "syncfs:error=ENOSPC", 1).says("No space left");
    assert!(home.path("out/data/extra").exists());
}

#[test]
fn what_a_file_system_cannot_do_is_only_a_warning() {
    let Some(home) = sample() else { return };
    restore(&home, "fsetxattr:error=EOPNOTSUPP", 0)
        .says("extended attributes of 1")
        .says("not supported");
    restore(&home, "fchmod:error=EPERM", 0).says("not permitted");
    restore(&home, "fsync,syncfs:error=EINVAL", 0);
    assert_eq!(home.read("out/data/a.txt"), "alpha\n");
}

#[test]
fn a_refused_sync_can_be_done_without() {
    let Some(home) = sample() else { return };
    home.write("out/data/a.txt", "old");
    for words in ["restore latest out --overwrite", "export latest -o out.tar"] {
        for (flag, code) in [(None, 1), (Some("--no-sync"), 0)] {
            let mut strace = home.program("strace");
            strace.args([
                "-f",
                "-o",
                "trace",
                "-e",
                "inject=fsync,syncfs:error=EPERM",
                PROGRAM,
            ]);
            strace.args(words.split(' ')).args(flag).exits(code);
        }
    }
}

#[test]
fn a_call_that_only_claims_to_have_worked_is_found_out() {
    let Some(home) = sample() else { return };
    restore(&home, "ftruncate:retval=0", 3).says("sparse: cannot write it");
    if root_or_skip("giving a file away") {
        std::os::unix::fs::chown(home.path("data/large"), Some(4321), Some(4321)).unwrap();
        chmod(home.path("data/large"), 0o6755);
        home.ok("snapshot data");
        restore(&home, "fchown:retval=0", 0).says("the owner of 1");
        assert_eq!(
            home.path("out/data/large").metadata().unwrap().mode() & 0o7777,
            0o755
        );
    }
}

#[test]
fn few_threads_or_open_files_give_less_speed_or_a_clear_error() {
    let Some(home) = sample() else { return };
    for words in [
        ["restore", "latest", "out"],
        ["export", "latest", "-oout.tar"],
    ] {
        for first_refused in 1..6 {
            let _ = fs::remove_dir_all(home.path("out"));
            let tampering = format!("inject=clone,clone3:error=EAGAIN:when={first_refused}+");
            let output = home
                .program("strace")
                .args(["-o", "trace", "-e", &tampering, PROGRAM])
                .args(words)
                .output()
                .unwrap();
            let said = String::from_utf8_lossy(&output.stderr);
            let is_clear =
                output.status.code() == Some(1) && said.contains("temporarily unavailable");
            assert!(
                output.status.success() || is_clear,
                "{words:?} with {first_refused}: {said}"
            );
        }
    }
    let limited = r#"ulimit -n 32 && exec "$0" --threads 64 restore latest few"#;
    home.program("sh").args(["-c", limited, PROGRAM]).exits(0);
}

#[test]
fn a_system_without_statx_takes_snapshots_and_restores() {
    let Some(home) = sample() else { return };
    for error in ["ENOSYS", "EPERM"] {
        let tampering = format!("statx:error={error}");
        home.write("data/a.txt", error);
        let mut strace = home.program("strace");
        strace.args([
            "-f",
            "-o",
            "trace",
            "-e",
            &format!("inject={tampering}"),
            PROGRAM,
        ]);
        strace.args(["snapshot", "data"]).exits(0);
        restore(&home, &tampering, 0);
        assert!(!home.path("out/data/extra").exists());
        for name in ["a.txt", "large", "sparse", "link", "sub"] {
            let [source, restored] = ["data", "out/data"].map(|top| {
                let status = home.path(top).join(name).symlink_metadata().unwrap();
                (
                    status.mode(),
                    status.uid(),
                    status.mtime(),
                    status.mtime_nsec(),
                )
            });
            assert_eq!(source, restored, "{name}");
        }
        assert_eq!(home.read("out/data/a.txt"), error);
    }
}
