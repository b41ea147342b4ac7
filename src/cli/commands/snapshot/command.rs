//! A command's output as a stream that fails if the command does.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use backup::{Result, StreamSource};

use super::pipeline;
use super::running::Running;
use crate::settings::invalid;
use crate::shell;

const PAUSE: Duration = Duration::from_millis(5);

/// Reads `NAME=COMMAND`.
pub fn command_stream(text: &OsStr) -> Result<StreamSource> {
    let mut halves = text.as_bytes().splitn(2, |&byte| byte == b'=');
    match (halves.next(), halves.next()) {
        (Some(name), Some(script)) if !name.is_empty() && !script.trim_ascii().is_empty() => {
            let mut command = pipeline::command(script)?;
            command.stdin(Stdio::null()).stdout(Stdio::piped());
            let output = CommandOutput {
                script: script.to_vec(),
                command,
                running: None,
            };
            Ok(StreamSource::new(OsStr::from_bytes(name), output))
        }
        _ => Err(invalid("--command needs a file name, an = and a command")
            .with_hint("write it like --command 'db.sql=pg_dump mydb'")),
    }
}

/// The command starts at the first read, so that a dump holds no locks while it waits for its turn.
struct CommandOutput {
    script: Vec<u8>,
    command: Command,
    running: Option<Running>,
}

impl Read for CommandOutput {
    /// Never waits for long, but fails with `Interrupted`, so that the snapshot can be stopped.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let running = match &mut self.running {
            Some(running) => running,
            unstarted => unstarted.insert(Running::start(&mut self.command)?),
        };
        let pipe = running
            .stdout()
            .ok_or_else(|| io::Error::other("its command has no output"))?;
        StreamSource::await_input(pipe.as_fd())?;
        let length = pipe.read(buffer)?;
        if length > 0 || buffer.is_empty() {
            return Ok(length);
        }
        match running.try_wait()? {
            Some(status) if status.success() => Ok(0),
            Some(status) => {
                let (how, why) = (
                    shell::describe_failure(status),
                    pipeline::explain(&self.script, status),
                );
                Err(io::Error::other(format!("its command {how}{why}")))
            }
            None => {
                std::thread::sleep(PAUSE);
                Err(io::ErrorKind::Interrupted.into())
            }
        }
    }
}
