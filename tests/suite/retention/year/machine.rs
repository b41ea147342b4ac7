//! A machine whose files change, go away and become unreadable, and that remembers what was true
//! each night.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use tempfile::TempDir;

use crate::retention::set_readable;
use crate::support::compressed::{gzip, revised, table};

const FOLDERS: [&str; 4] = ["home", "home/work", "usb", "usb/photos"];
/// More than a record can name.
const CROWD: usize = 105;

/// The content of a file is made from its version, which no other file has.
pub type Files = BTreeMap<PathBuf, u64>;

/// The versions of a file are much alike, so that they become chains of deltas. Those in one folder
/// are compressed, and so become recipes.
pub fn content(path: &Path, version: u64) -> Vec<u8> {
    let names = path.iter().map(|name| name.len() as u64);
    let seed = names.fold(0, |seed, length| seed * 31 + length);
    let text = revised(&table(seed, 1200), version);
    let text = [&version.to_le_bytes()[..], &text].concat();
    if path.starts_with("home/work") {
        gzip(&text)
    } else {
        text
    }
}

/// What was true when a snapshot was taken.
#[derive(Clone)]
pub struct Truth {
    /// Every file of the sources, within reach or not.
    pub sources: BTreeSet<PathBuf>,
    pub readable: Files,
    pub lacks_nothing: bool,
}

pub struct Machine {
    folder: TempDir,
    files: Files,
    versions: u64,
    unreadable: BTreeSet<PathBuf>,
    is_usb_away: bool,
    is_usb_a_source: bool,
    /// How many files there are that can never be read. They sort before all others.
    trifles: usize,
}

impl Machine {
    pub fn new(random: &mut Rng) -> Self {
        let folder = TempDir::new_in("/dev/shm")
            .or_else(|_| TempDir::new())
            .unwrap();
        let mut machine = Self {
            folder,
            files: Files::new(),
            versions: 0,
            unreadable: BTreeSet::new(),
            is_usb_away: false,
            is_usb_a_source: true,
            trifles: 0,
        };
        FOLDERS
            .iter()
            .for_each(|folder| fs::create_dir(machine.path(folder)).unwrap());
        // No folder ever becomes empty.
        FOLDERS
            .iter()
            .for_each(|folder| machine.write(Path::new(folder).join("lasting")));
        (0..4).for_each(|_| machine.create(random));
        machine
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(path)
    }

    pub fn sources(&self) -> Vec<PathBuf> {
        ["home"]
            .into_iter()
            .chain(self.is_usb_a_source.then_some("usb"))
            .map(|source| self.path(source))
            .collect()
    }

    fn is_within_reach(&self, path: &Path) -> bool {
        let is_away = self.is_usb_away && path.starts_with("usb");
        !is_away
            && !path
                .ancestors()
                .any(|above| self.unreadable.contains(above))
    }

    fn write(&mut self, path: PathBuf) {
        if self.is_within_reach(&path) {
            self.versions += 1;
            fs::write(self.path(&path), content(&path, self.versions)).unwrap();
            self.files.insert(path, self.versions);
        }
    }

    fn create(&mut self, random: &mut Rng) {
        self.write(
            Path::new(random.choice(FOLDERS).unwrap()).join(format!("file-{}", self.versions)),
        );
    }

    fn any_file(&self, random: &mut Rng) -> PathBuf {
        random.choice(self.files.keys()).unwrap().clone()
    }

    /// A day's work, and now and then a mishap or the end of one.
    pub fn live_a_day(&mut self, random: &mut Rng) {
        (0..2).for_each(|_| self.write(self.any_file(random)));
        let file = self.any_file(random);
        match random.u8(..30) {
            0..3 if self.files.len() < 10 => self.create(random),
            3..5 if self.is_within_reach(&file) && !file.ends_with("lasting") => {
                fs::remove_file(self.path(&file)).unwrap();
                self.files.remove(&file);
            }
            5..7 => self.make_unreadable(file),
            7 => self.make_unreadable(random.choice(["home/work", "usb/photos"]).unwrap().into()),
            8..12 => self.make_all_readable(),
            12..15 => self.move_usb(),
            15 => self.is_usb_a_source = random.u8(..4) > 0,
            16..18 => self.set_trifles(random.choice([0, 0, 1, CROWD]).unwrap()),
            _ => {}
        }
    }

    fn make_unreadable(&mut self, path: PathBuf) {
        if self.is_within_reach(&path) {
            set_readable(&self.path(&path), false);
            self.unreadable.insert(path);
        }
    }

    /// Folders come before what they hold.
    fn make_all_readable(&mut self) {
        let is_usb_away = self.is_usb_away;
        let in_reach: Vec<_> = self
            .unreadable
            .extract_if(.., |path| !(is_usb_away && path.starts_with("usb")))
            .collect();
        in_reach
            .iter()
            .for_each(|path| set_readable(&self.path(path), true));
    }

    fn move_usb(&mut self) {
        let (from, to) = if self.is_usb_away {
            ("drawer", "usb")
        } else {
            ("usb", "drawer")
        };
        fs::rename(self.path(from), self.path(to)).unwrap();
        self.is_usb_away = !self.is_usb_away;
    }

    fn set_trifles(&mut self, count: usize) {
        let trifle = |number| self.path(format!("home/a-{number}"));
        (0..self.trifles).for_each(|number| fs::remove_file(trifle(number)).unwrap());
        for path in (0..count).map(trifle) {
            fs::write(&path, "never readable").unwrap();
            set_readable(&path, false);
        }
        self.trifles = count;
    }

    pub fn truth(&self) -> Truth {
        let mut readable = self.files.clone();
        readable.retain(|path, _| self.is_usb_a_source || !path.starts_with("usb"));
        let sources: BTreeSet<_> = readable.keys().cloned().collect();
        readable.retain(|path, _| self.is_within_reach(path));
        Truth {
            lacks_nothing: self.trifles == 0 && readable.len() == sources.len(),
            sources,
            readable,
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if self.is_usb_away {
            self.move_usb();
        }
        self.make_all_readable();
    }
}
