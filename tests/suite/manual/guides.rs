//! A reader follows *Getting started*, loses the laptop, and follows *Disaster recovery*.
//!
//! The machine `nas` is an SFTP server on loopback. Only `cargo`, `systemctl` and `loginctl` are
//! stand-ins.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::page::Page;
use super::{printed_by, shell};
use crate::storage::servers::Remote;
use crate::support::noise;
use crate::support::skip::programs_or_skip;
use crate::support::tree::{self, Tree};

const PASSWORD_FILE: &str = ".config/backup/password";

/// These would change the machine that runs the tests, so they only note what they were asked.
const STAND_INS: &str = r#"
    cargo() { :; }
    systemctl() { echo "$@" >> ~/asked-of-systemd; }
    loginctl() { echo "$@" >> ~/asked-of-systemd; }
"#;

/// Starts the server. The `ssh` that comes with it reaches that server, whatever host it is given.
fn nas() -> Option<Remote> {
    let nas = Remote::sftp()?;
    let mut ssh_config = File::options()
        .append(true)
        .open(nas.scratch.path().join("ssh_config"))
        .unwrap();
    writeln!(ssh_config, "Port {}", nas.proxy.port).unwrap();
    Some(nas)
}

/// All that a page tells its reader to do: type each `sh` block, and save each `toml` block where
/// its first line says.
fn script(page: &Page) -> String {
    let mut script = STAND_INS.to_owned();
    for block in page.blocks() {
        let text = block.lines.join("\n");
        match block.language {
            "sh" => script += &format!("{text}\n"),
            "toml" => {
                let path = block.lines[0].strip_prefix("# ").unwrap();
                script += &format!("cat > {path} <<'END'\n{text}\nEND\n");
            }
            "text" => {}
            other => panic!("a block of `{other}` would go untested"),
        }
    }
    script
}

struct Laptop {
    home: TempDir,
    ssh_folder: PathBuf,
}

impl Laptop {
    fn new(nas: &Remote) -> Self {
        Self {
            home: TempDir::new().unwrap(),
            ssh_folder: nas.scratch.path().join("bin"),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    fn shell(&self, script: &str) -> Command {
        shell(self.home.path(), &[&self.ssh_folder], script)
    }

    /// Does what a guide says in one terminal, where `typed` is the answer to whatever waits for
    /// input.
    fn follow(&self, guide: &str, typed: &str) {
        self.write("typed", typed);
        let page = Page::read(Path::new("docs/guides").join(guide));
        printed_by(
            self.shell(&script(&page))
                .stdin(File::open(self.path("typed")).unwrap()),
        );
    }

    /// Does what systemd would do at night with the timer that it was asked to start.
    fn pass_a_night(&self) {
        assert!(
            self.read("asked-of-systemd")
                .contains("--user enable --now backup-home.timer")
        );
        assert!(
            self.read(".config/systemd/user/backup-home.timer")
                .contains("OnCalendar=*-*-* 22:30:00")
        );
        let service = self.read(".config/systemd/user/backup-home.service");
        let command = service
            .lines()
            .find_map(|line| line.strip_prefix("ExecStart="));
        printed_by(&mut self.shell(command.unwrap()));
    }

    /// Each line that a command prints with `--json`.
    fn ask(&self, command: &str) -> Vec<Value> {
        let printed = printed_by(&mut self.shell(&format!("backup {command} --json")));
        printed
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    fn files(&self) -> [Tree; 2] {
        ["Documents", "Pictures"].map(|folder| tree::read(&self.path(folder)))
    }
}

#[test]
fn a_backup_from_getting_started_survives_the_loss_of_the_laptop() {
    let Some(nas) = nas().filter(|_| programs_or_skip(&["diff"])) else {
        return;
    };
    let old = Laptop::new(&nas);
    old.write("Documents/taxes/2025.txt", "nothing to declare");
    old.write("Pictures/cat.jpg", noise(1, 300_000));
    old.follow("getting-started.md", "");
    assert!(nas.scratch.path().join("backups/config").is_file());
    assert_eq!(old.ask("stats")[0]["encrypted"], true);

    old.write("Documents/thesis.txt", "written after the first snapshot");
    old.pass_a_night();
    let (files, paper) = (old.files(), old.read(PASSWORD_FILE));
    drop(old);

    let new = Laptop::new(&nas);
    new.follow("disaster-recovery.md", &paper);
    for (found, expected) in new.files().iter().zip(&files) {
        tree::assert_same(found, expected);
    }

    new.write("Documents/thesis.txt", "continued on the new laptop");
    new.pass_a_night();
    let snapshots = new.ask("list");
    assert!(
        snapshots
            .iter()
            .all(|snapshot| snapshot["host"] == "laptop" && snapshot["name"] == "home")
    );
    assert!(snapshots.iter().any(|snapshot| snapshot["pinned"] == true));
    let thesis = printed_by(&mut new.shell("backup cat latest:Documents/thesis.txt"));
    assert_eq!(thesis, "continued on the new laptop");
}
