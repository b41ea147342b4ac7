//! SFTP against a real `sshd`, and how `ssh` is run.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::process::Command;
use std::time::{Duration, SystemTime};

use backup::storage::{Location, Reach, StorageOptions};
use backup::{Error, ErrorKind};

use super::servers::Remote;
use super::{count_retries, in_parallel, names, noise};

/// The error from a read when a shell script, which connects to nothing, takes the place of `ssh`.
fn read_through(script: &str, mut options: StorageOptions) -> Error {
    options.ssh_command = ["sh", "-c", script, "ssh"].map(Into::into).into();
    options.retry_budget = Duration::ZERO;
    let location = Location::parse("sftp://me@host:2222/repo".as_ref()).unwrap();
    location
        .open(&options)
        .unwrap()
        .read("config", 0, 1)
        .unwrap_err()
}

#[test]
fn ssh_gets_the_host_after_its_options_and_no_hidden_variable() {
    let script = "echo \"$* home=${HOME-unset}\" >&2";
    let mut options = StorageOptions::default();
    options.hidden_variables = vec!["HOME".into()];
    let said = read_through(script, options).to_string();
    assert!(
        said.ends_with("-p 2222 -l me -s -- host sftp home=unset"),
        "{said}"
    );
    assert!(
        !read_through(script, StorageOptions::default())
            .to_string()
            .ends_with("unset")
    );
}

#[test]
fn a_missing_or_chatty_ssh_is_not_a_missing_file() {
    let error = read_through(
        "echo Welcome to this machine; exec cat >/dev/null",
        StorageOptions::default(),
    );
    assert!(
        error.kind() == ErrorKind::Other && error.hint().unwrap().contains("print nothing"),
        "{error}"
    );
    let mut options = StorageOptions::default();
    options.ssh_command = vec!["/nonexistent/ssh".into()];
    let storage = Location::parse("sftp://host/repo".as_ref())
        .unwrap()
        .open(&options)
        .unwrap();
    assert_eq!(
        storage.read("config", 0, 1).unwrap_err().kind(),
        ErrorKind::Other
    );
}

#[test]
fn a_refused_key_and_an_unknown_host_key_are_named_at_the_first_try() {
    for (emptied, expected) in [
        ("user_key.pub", "refused the credentials"),
        ("known_hosts", "host key"),
    ] {
        let Some(remote) = Remote::sftp() else { return };
        fs::write(remote.scratch.path().join(emptied), "").unwrap();
        let error = remote.open().read("config", 0, 1).unwrap_err();
        assert!(
            error.kind() == ErrorKind::Denied && error.to_string().contains(expected),
            "{error}"
        );
        assert_eq!(remote.proxy.take_counts().connections, 1);
    }
}

#[test]
fn a_cut_or_stalled_connection_is_made_again() {
    let Some(mut remote) = Remote::sftp() else {
        return;
    };
    remote.options.stall_timeout = Duration::from_secs(2);
    let retries = count_retries(&mut remote.options);
    let (storage, bytes) = (remote.open(), noise(1, 600_000));
    storage.write("packs/a", &bytes).unwrap();
    // From the first request of a write to the reply to its last.
    for after in [0, 300_000, 600_500, 601_500] {
        remote.proxy.cut_after(after);
        storage.write("packs/a", &bytes).unwrap();
        assert!(storage.read("packs/a", 0, usize::MAX).unwrap() == bytes);
        assert!(retries() >= 1, "cut after {after}");
    }
    remote.proxy.cut_after(100);
    assert_eq!(names(&*storage, "packs"), ["packs/a"]);
    remote.proxy.stall_after(300_000);
    in_parallel(16, |_| {
        assert!(storage.read("packs/a", 0, usize::MAX).unwrap() == bytes)
    });
    assert!(retries() >= 2);
}

#[test]
fn a_lasting_outage_is_not_a_missing_file() {
    let Some(mut remote) = Remote::sftp() else {
        return;
    };
    remote.options.retry_budget = Duration::from_millis(300);
    let storage = remote.open();
    storage.write("a", b"a").unwrap();
    remote.proxy.set_down(true);
    for outcome in [
        storage.read("b", 0, 1).map(drop),
        storage.list("").map(drop),
        storage.remove("b"),
    ] {
        let error = outcome.unwrap_err();
        assert!(
            error.kind() == ErrorKind::Unavailable && error.to_string().contains("connect"),
            "{error}"
        );
    }
}

#[test]
fn files_are_private_and_a_tilde_is_the_home_folder() {
    let Some(remote) = Remote::sftp() else { return };
    let storage = remote.open_at(&format!(
        "sftp://127.0.0.1:{}/~/new/repo",
        remote.proxy.port
    ));
    storage.write("packs/00/a", b"a").unwrap();
    storage.write("packs/01/a", b"a").unwrap();
    let mode = |path: &str| {
        fs::metadata(remote.scratch.path().join(path))
            .unwrap()
            .mode()
            & 0o777
    };
    assert_eq!(
        ["new", "new/repo/packs/00", "new/repo/packs/01"].map(mode),
        [0o700; 3]
    );
    assert_eq!(mode("new/repo/packs/00/a"), 0o600);
}

#[test]
fn many_folders_long_folders_and_links_are_listed_over_one_delayed_connection() {
    let Some(remote) = Remote::sftp() else { return };
    let mut expected: Vec<_> = (0..256)
        .map(|number| format!("packs/{number:02x}/a"))
        .collect();
    expected.extend((0..1100).map(|number| format!("packs/ff/b{number:04}")));
    for path in expected.iter().map(|name| remote.files.join(name)) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "").unwrap();
    }
    let (packs, elsewhere) = (
        remote.files.join("packs"),
        remote.scratch.path().join("elsewhere"),
    );
    fs::rename(packs.join("07"), &elsewhere).unwrap();
    symlink(&elsewhere, packs.join("07")).unwrap();
    symlink("..", packs.join("08/loop")).unwrap();
    symlink("nowhere", packs.join("dangling")).unwrap();
    remote.proxy.set_delay(Duration::from_millis(20));
    let storage = remote.open();
    in_parallel(2, |_| assert_eq!(names(&*storage, "packs"), expected));
    storage.sync("packs", Reach::Subfolders).unwrap();
    assert_eq!(remote.proxy.take_counts().connections, 1);
}

#[test]
fn syncing_one_folder_does_not_list_it() {
    let Some(remote) = Remote::sftp() else { return };
    let storage = remote.open();
    for folder in ["snapshots", "spare/snapshots"] {
        storage.write(&format!("{folder}/new"), b"x").unwrap();
        (0..500).for_each(|number| {
            fs::write(remote.files.join(format!("{folder}/{number}")), "").unwrap()
        });
        remote.proxy.take_counts();
        storage.sync(folder, Reach::Folder).unwrap();
        assert!((1..5000).contains(&remote.proxy.take_counts().bytes_down));
    }
}

#[test]
fn only_old_leftovers_are_removed() {
    let Some(remote) = Remote::sftp() else { return };
    let storage = remote.open();
    storage.write("tmp/young", b"x").unwrap();
    let old = File::create(remote.files.join("tmp/old")).unwrap();
    old.set_modified(SystemTime::now() - Duration::from_secs(2 * 3600))
        .unwrap();
    storage.remove_leftovers().unwrap();
    assert_eq!(names(&*storage, ""), ["tmp/young"]);
}

#[test]
fn a_server_that_neither_deletes_nor_replaces_can_be_written_to() {
    let Some(remote) = Remote::sftp_with("-P remove,posix-rename,fsync") else {
        return;
    };
    let storage = remote.open();
    storage.write("packs/00/a", b"first").unwrap();
    storage.sync("packs", Reach::Subfolders).unwrap();
    assert_eq!(
        storage.write("packs/00/a", b"second").unwrap_err().kind(),
        ErrorKind::Denied
    );
    assert_eq!(
        storage.remove("packs/00/a").unwrap_err().kind(),
        ErrorKind::Denied
    );
    assert_eq!(storage.read("packs/00/a", 0, 9).unwrap(), b"first");
}

#[test]
fn a_write_that_fails_leaves_nothing_behind() {
    let Some(remote) = Remote::sftp_with("-P write") else {
        return;
    };
    let storage = remote.open();
    assert_eq!(
        storage
            .write("packs/00/a", &noise(1, 100_000))
            .unwrap_err()
            .kind(),
        ErrorKind::Denied
    );
    assert!(names(&*storage, "").is_empty());
}

#[test]
fn the_environment_for_a_child_leads_its_ssh_to_the_server() {
    let Some(remote) = Remote::sftp() else { return };
    let mut ssh = Command::new("ssh");
    ssh.env_clear().envs(remote.environment()).args([
        "-p",
        &remote.proxy.port.to_string(),
        "-s",
        "127.0.0.1",
        "sftp",
    ]);
    let output = ssh.output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
