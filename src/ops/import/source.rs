//! An archive's bytes, read ahead and decompressed in a thread of their own.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use flate2::bufread::GzDecoder;

use crate::observer::Observer;
use crate::tar;
use crate::tar::BLOCK;

const BUFFER: usize = 256 << 10;
const BUFFERS_AHEAD: usize = 8;
/// How often a wait for a silent pipe asks whether to stop.
const POLL: Duration = Duration::from_millis(100);

/// How other formats start, with the command that decompresses each.
const OTHER_FORMATS: [(&[u8], &str); 5] = [
    (b"\xfd7zXZ\0", "xz"),
    (b"BZh", "bzip2"),
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"LZIP", "lzip"),
    (b"\x1f\x9d", "compress"),
];

/// Bytes, of which none mean the end.
type Message = io::Result<Vec<u8>>;

pub(super) struct Source {
    buffers: Receiver<Message>,
    buffer: Vec<u8>,
    used: usize,
    has_ended: bool,
    observer: Arc<dyn Observer>,
}

impl Source {
    /// The thread is not waited for, since a pipe may keep it for ever. It ends at its next buffer.
    pub fn new(
        input: impl Read + Send + 'static,
        observer: Arc<dyn Observer>,
    ) -> crate::error::Result<Self> {
        let (sender, buffers) = bounded(BUFFERS_AHEAD);
        crate::parallel::spawn(move || {
            decode(input, &sender).or_else(|cause| send(&sender, Err(cause)))
        })?;
        Ok(Self {
            buffers,
            buffer: Vec::new(),
            used: 0,
            has_ended: false,
            observer,
        })
    }
}

fn send(sender: &Sender<Message>, message: Message) -> io::Result<()> {
    sender
        .send(message)
        .map_err(|_| io::ErrorKind::BrokenPipe.into())
}

fn unsupported(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, message.into())
}

fn decode(mut input: impl Read, sender: &Sender<Message>) -> io::Result<()> {
    let mut start = Vec::new();
    input.by_ref().take(BLOCK as u64).read_to_end(&mut start)?;
    let mut input = BufReader::with_capacity(BUFFER / 4, start.as_slice().chain(input));
    match start[..] {
        // A member's name may start like any of the others.
        _ if tar::is_archive(&start) => pass_on(input, sender)?,
        [0x1f, 0x8b, ..] => {
            // Streams may be joined, and zeros may fill the last record.
            while input.fill_buf()?.first().is_some_and(|&byte| byte != 0) {
                pass_on(GzDecoder::new(&mut input), sender)?;
            }
            if input
                .bytes()
                .find(|byte| !matches!(byte, Ok(0)))
                .transpose()?
                .is_some()
            {
                return Err(io::Error::other(
                    "more data follows the end of the gzip stream",
                ));
            }
        }
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            pass_on(zstd::Decoder::with_buffer(input)?, sender)?
        }
        [] => return Err(io::Error::other("it is empty")),
        _ if start.iter().all(|&byte| byte == 0) => pass_on(input, sender)?,
        _ => {
            return Err(
                match OTHER_FORMATS
                    .iter()
                    .find(|(magic, _)| start.starts_with(magic))
                {
                    Some((_, tool)) => unsupported(format!(
                        "it is compressed with {tool}; pipe it through `{tool} -d`"
                    )),
                    None => unsupported("it is not a tar archive"),
                },
            );
        }
    }
    send(sender, Ok(Vec::new()))
}

fn pass_on(mut input: impl Read, sender: &Sender<Message>) -> io::Result<()> {
    loop {
        let mut buffer = Vec::with_capacity(BUFFER);
        let read = input.by_ref().take(BUFFER as u64).read_to_end(&mut buffer);
        if !buffer.is_empty() {
            send(sender, Ok(buffer))?;
        }
        if read? < BUFFER {
            return Ok(());
        }
    }
}

impl BufRead for Source {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.used == self.buffer.len() && !self.has_ended {
            self.observer.check_cancelled().map_err(io::Error::other)?;
            match self.buffers.recv_timeout(POLL) {
                Ok(message) => {
                    (self.buffer, self.used) = (message?, 0);
                    self.has_ended = self.buffer.is_empty();
                    self.observer.advance(0, self.buffer.len() as u64);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("its reader has failed"));
                }
            }
        }
        Ok(&self.buffer[self.used..])
    }

    fn consume(&mut self, length: usize) {
        self.used += length;
    }
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
