//! The `ssh` child process that carries a connection.

use std::ffi::OsString;
use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crossbeam_channel::{Receiver, bounded};

use crate::error::{Error, ErrorKind, Result};
use crate::storage::address::SftpAddress;
use crate::text::escape;

/// Settings that suit a login but would break a file transfer, or lend the server more than it
/// needs.
const OVERRIDES: [&str; 6] = [
    "-oForwardAgent=no",
    "-oForwardX11=no",
    "-oClearAllForwardings=yes",
    "-oPermitLocalCommand=no",
    "-oRemoteCommand=none",
    "-oRequestTTY=no",
];

/// A running `ssh`, which ends when this is dropped.
pub struct Ssh {
    child: Child,
    /// Its standard input and output.
    pub socket: UnixStream,
    last_words: Receiver<Vec<u8>>,
}

impl Ssh {
    pub fn start(
        address: &SftpAddress,
        words: &[OsString],
        hidden_variables: &[OsString],
    ) -> Result<Self> {
        let (program, arguments) = words
            .split_first()
            .ok_or_else(|| Error::invalid("the ssh command is empty"))?;
        let mut command = Command::new(program);
        command.args(arguments).args(OVERRIDES);
        if let Some(port) = address.port {
            command.arg("-p").arg(port.to_string());
        }
        if let Some(user) = &address.user {
            command.arg("-l").arg(user);
        }
        command.args(["-s", "--", &address.host, "sftp"]);
        for name in hidden_variables {
            command.env_remove(name);
        }
        // A missing program must not pass for a missing file, so the kind of the cause is dropped.
        Self::spawn(command).map_err(|cause| {
            let cause = Error::io(
                format!("cannot run {}", escape(program.as_encoded_bytes())),
                cause,
            );
            Error::new(ErrorKind::Other, cause.to_string())
                .with_source(cause)
                .with_hint("SFTP needs the OpenSSH client")
        })
    }

    fn spawn(mut command: Command) -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        let (mut errors, errors_in) = io::pipe()?;
        command
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs));
        command.stderr(Stdio::from(errors_in));
        // Ctrl-C goes to every process on the terminal, but the connection is still needed for
        // tidying up.
        crate::sys::signals::shield_from_interrupt(&mut command);
        let (sender, last_words) = bounded(1);
        std::thread::Builder::new()
            .name("ssh errors".into())
            .spawn(move || {
                let (mut tail, mut buffer) = (Vec::new(), [0; 1024]);
                while let Ok(length @ 1..) = errors.read(&mut buffer) {
                    tail.drain(..tail.len().saturating_sub(buffer.len()));
                    tail.extend_from_slice(&buffer[..length]);
                }
                sender.send(tail)
            })?;
        Ok(Self {
            child: command.spawn()?,
            socket,
            last_words,
        })
    }

    /// Why it closed the connection before the server's greeting. All failures share one exit code,
    /// so only its words tell.
    pub fn why_it_ended(&self) -> Error {
        let said = self
            .last_words
            .recv_timeout(Duration::from_millis(500))
            .unwrap_or_default();
        let said = String::from_utf8_lossy(&said);
        let lines: Vec<_> = said
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty())
            .collect();
        let last = lines[lines.len().saturating_sub(2)..].join(" ");
        let last = if last.is_empty() {
            "ssh ended without a word".to_owned()
        } else {
            escape(last.as_bytes())
        };
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| said.contains(phrase));
        if says(&["Host key verification failed"]) {
            Error::new(
                ErrorKind::Denied,
                format!("the server's host key is unknown or has changed: {last}"),
            )
            .with_hint("connect once with `ssh` to check the key")
        } else if says(&["Permission denied", "Too many authentication failures"]) {
            Error::new(
                ErrorKind::Denied,
                format!("the server refused the credentials: {last}"),
            )
            .with_hint("check the user and the key; `sftp` to the same host must work")
        } else if says(&["subsystem request failed"]) {
            Error::new(
                ErrorKind::Other,
                format!("the server does not offer SFTP: {last}"),
            )
        } else if says(&[
            "Bad configuration option",
            "Bad owner or permissions",
            "Can't open user config",
        ]) {
            Error::new(ErrorKind::Other, format!("ssh is set up wrongly: {last}"))
        } else {
            Error::new(ErrorKind::Unavailable, format!("cannot connect: {last}"))
        }
    }
}

impl Drop for Ssh {
    fn drop(&mut self) {
        // These fail only if it has ended already.
        let _ = self.socket.shutdown(Shutdown::Both);
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
