//! A command's output as a stream that fails if the command does.

use std::ffi::{OsStr, OsString};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::process::{Child, Stdio};

use backup::{Result, StreamSource};

use crate::settings::invalid;
use crate::shell;

/// Reads `NAME=COMMAND`.
pub fn command_stream(text: &OsStr) -> Result<StreamSource> {
    let mut halves = text.as_bytes().splitn(2, |&byte| byte == b'=');
    match (halves.next(), halves.next()) {
        (Some(name), Some(script)) if !name.is_empty() && !script.trim_ascii().is_empty() => {
            let output = CommandOutput { script: OsStr::from_bytes(script).into(), child: None };
            Ok(StreamSource::new(OsStr::from_bytes(name), output))
        }
        _ => Err(invalid("--command needs a file name, an = and a command")
            .with_hint("write it like --command 'db.sql=pg_dump mydb'")),
    }
}

/// The command starts at the first read, so that a dump holds no locks while it waits for its turn.
struct CommandOutput {
    script: OsString,
    child: Option<Child>,
}

impl Read for CommandOutput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let child = match &mut self.child {
            Some(child) => child,
            unstarted => unstarted
                .insert(shell::command(&self.script).stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?),
        };
        let length = child.stdout.as_mut().map_or(Ok(0), |pipe| pipe.read(buffer))?;
        if length == 0 && !buffer.is_empty() {
            let status = child.wait()?;
            if !status.success() {
                return Err(io::Error::other(format!("its command {}", shell::describe_failure(status))));
            }
        }
        Ok(length)
    }
}

impl Drop for CommandOutput {
    fn drop(&mut self) {
        if let Some(child) = &mut self.child {
            // Both do nothing once the command has been waited for.
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}
