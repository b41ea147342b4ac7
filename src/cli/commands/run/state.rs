//! What became of each profile's last run, kept on this machine for `status`.
//!
//! It is not kept in the repository, because the failures that matter most are those that cannot
//! reach it.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use backup::storage::{Location, as_owner_of};
use backup::text::escape_path;
use backup::{Error, ErrorKind, Result};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::exit::Exit;
use crate::settings::files::Base;

/// One run that is over.
#[derive(Serialize, Deserialize)]
pub struct Record {
    pub profile: String,
    pub started: Timestamp,
    pub seconds: f64,
    pub code: u8,
    pub error: Option<String>,
}

impl Record {
    /// The fields of a `run` line.
    pub fn fields(&self) -> Value {
        json!({
            "profile": Some(&self.profile).filter(|name| !name.is_empty()), "started": self.started,
            "seconds": self.seconds, "code": self.code, "error": self.error,
        })
    }
}

/// A run that is under way. Its file holds the record to show if the process dies, and is locked
/// until then.
pub struct Running {
    marker: File,
    record_path: PathBuf,
}

impl Running {
    /// Fails with [`ErrorKind::Refused`] while another run of the profile is under way.
    pub fn begin(location: &Location, profile: &str, started: Timestamp) -> Result<Self> {
        let folder = folder(location)
            .ok_or_else(|| Error::new(ErrorKind::NotFound, "there is no home folder"))?;
        let cannot_write =
            |cause| Error::io(format!("cannot write to {}", escape_path(&folder)), cause);
        let path = folder.join(digest(profile));
        let open_marker = || {
            fs::DirBuilder::new()
                .recursive(true)
                .mode(0o700)
                .create(&folder)?;
            File::options()
                .create(true)
                .read(true)
                .append(true)
                .open(path.with_extension(MARKER))
        };
        let mut marker = as_owner_of(&folder, open_marker).map_err(cannot_write)?;
        // `status` holds the lock for an instant while it looks.
        let is_busy = |attempt| {
            std::thread::sleep(Duration::from_millis(50) * attempt);
            matches!(marker.try_lock(), Err(TryLockError::WouldBlock))
        };
        if (0..4).all(is_busy) {
            return Err(
                Error::new(ErrorKind::Refused, "this profile is already running")
                    .with_hint("wait for that run to end"),
            );
        }
        let record_path = path.with_extension(RECORD);
        // Where locks are mandatory, only the descriptor that holds one can read the file.
        if let Ok(abandoned) = serde_json::from_reader(io::BufReader::new(&marker)) {
            write(&record_path, &abandoned).map_err(cannot_write)?;
        }
        let error = Some("it was killed, or the machine stopped".to_owned());
        let unfinished = Record {
            profile: profile.into(),
            started,
            seconds: 0.0,
            code: Exit::Failed as u8,
            error,
        };
        (marker
            .set_len(0)
            .and_then(|()| marker.write_all(&serde_json::to_vec(&unfinished)?)))
        .map_err(cannot_write)?;
        Ok(Self {
            marker,
            record_path,
        })
    }

    pub fn end(self, record: &Record) -> Result<()> {
        (write(&self.record_path, record).and_then(|()| self.marker.set_len(0))).map_err(|cause| {
            Error::io(
                format!("cannot write {}", escape_path(&self.record_path)),
                cause,
            )
        })
    }
}

/// The last run of a profile against this repository, not counting one that is under way.
pub fn last_run(location: &Location, profile: &str) -> Option<Record> {
    let path = folder(location)?.join(digest(profile));
    let marker = path.with_extension(MARKER);
    let unlocked = File::open(&marker)
        .ok()
        .filter(|file| file.try_lock_shared().is_ok());
    unlocked
        .and_then(|_lock| read(&marker))
        .or_else(|| read(&path.with_extension(RECORD)))
}

const MARKER: &str = "running";
const RECORD: &str = "json";

fn folder(location: &Location) -> Option<PathBuf> {
    Some(
        Base::State
            .own_folder()?
            .join("runs")
            .join(digest(&location.to_string())),
    )
}

fn digest(name: &str) -> String {
    blake3::hash(name.as_bytes()).to_hex()[..32].to_owned()
}

fn read(path: &Path) -> Option<Record> {
    serde_json::from_slice(&fs::read(path).ok()?).ok()
}

fn write(path: &Path, record: &Record) -> io::Result<()> {
    let draft = path.with_extension("new");
    let mut file = as_owner_of(&draft, || File::create(&draft))?;
    file.write_all(&serde_json::to_vec(record)?)?;
    // A record that is lost in a power cut is better than none.
    let _ = file.sync_all();
    fs::rename(draft, path)
}
