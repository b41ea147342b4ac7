//! One connection, on which any number of threads have requests under way at once.

use std::collections::HashMap;
use std::io::{BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded, unbounded};
use parking_lot::{Mutex, MutexGuard};

use super::packet::{FSYNC, HELLO, LSETSTAT, MAX_PACKET, Reply, Request, garbled};
use super::ssh::Ssh;
use crate::error::{Doing, Error, ErrorKind, Result};
use crate::storage::pace::{Cancel, TICK};

/// The most data in one request. Every server must take this much.
pub const PIECE: usize = 32 << 10;
/// Pieces under way over all threads: twice the window of an OpenSSH channel, so that it stays
/// full, yet few enough that a small request does not wait long behind them.
pub const WINDOW: usize = 128;

/// Logging in is silent, and may wait for a person to type.
const LOGIN_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Session {
    ssh: Ssh,
    extensions: Vec<Vec<u8>>,
    outgoing: Sender<Vec<u8>>,
    /// Holds one token for each piece under way.
    window: Sender<()>,
    state: Arc<Mutex<State>>,
    stall_timeout: Duration,
    cancel: Cancel,
    many_handles: Mutex<()>,
}

struct State {
    next_id: u32,
    waiting: HashMap<u32, Waiter>,
    last_heard: Instant,
    failure: Option<Error>,
}

/// Whether a request takes a place in the window, which its reply gives back.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Window {
    Inside,
    Outside,
}

struct Waiter {
    reply: Sender<Reply>,
    window: Window,
}

impl State {
    /// Ends the session and wakes everyone who waits. The first reason is kept.
    fn fail(&mut self, reason: Error) -> Error {
        self.waiting.clear();
        self.failure.get_or_insert(reason).clone()
    }
}

/// A request that was sent. Dropping it ignores the reply.
pub struct Pending<'a> {
    pub session: &'a Session,
    reply: Receiver<Reply>,
    sent: Instant,
}

impl Session {
    /// Waits for `ssh` to log in and for the server to greet.
    pub fn start(ssh: Ssh, stall_timeout: Duration, cancel: Cancel) -> Result<Self> {
        let started = Instant::now();
        let state = State {
            next_id: 0,
            waiting: HashMap::new(),
            last_heard: started,
            failure: None,
        };
        let state = Arc::new(Mutex::new(state));
        let (outgoing, to_send) = unbounded();
        let (window, tokens) = bounded(WINDOW);
        let (greet, greeting) = bounded(1);
        outgoing.send(HELLO.to_vec()).map_err(|_| lost())?;

        // Both threads end when the socket is shut down and the session is gone.
        let spawn = || {
            let (mut output, input, state) = (
                ssh.socket.try_clone()?,
                ssh.socket.try_clone()?,
                state.clone(),
            );
            let send = move || {
                to_send
                    .iter()
                    .try_for_each(|packet| output.write_all(&packet))
            };
            std::thread::Builder::new()
                .name("sftp send".into())
                .spawn(send)?;
            std::thread::Builder::new()
                .name("sftp receive".into())
                .spawn(move || {
                    let Err(reason) = receive(input, &state, &greet, &tokens);
                    state.lock().fail(reason);
                })
        };
        spawn().doing(|| "cannot start a thread")?;

        let mut session = Self {
            ssh,
            extensions: Vec::new(),
            outgoing,
            window,
            state,
            stall_timeout: LOGIN_TIMEOUT,
            cancel,
            many_handles: Mutex::new(()),
        };
        session.extensions = match (Pending {
            session: &session,
            reply: greeting,
            sent: started,
        })
        .wait()
        {
            Ok(greeting) => greeting.extensions()?,
            Err(error) if error.to_string() == lost().to_string() => {
                return Err(session.ssh.why_it_ended());
            }
            Err(error) => return Err(error),
        };
        session.stall_timeout = stall_timeout;
        Ok(session)
    }

    pub fn is_alive(&self) -> bool {
        self.state.lock().failure.is_none()
    }

    pub fn offers(&self, extension: &str) -> bool {
        self.extensions
            .iter()
            .any(|name| name == extension.as_bytes())
    }

    /// Whether this is OpenSSH's server, 8.0 or later, which keeps no listings of its own. Others
    /// copy some of its extensions, and those that copy them all also name their vendor.
    pub fn is_openssh(&self) -> bool {
        let telling = [FSYNC, "fstatvfs@openssh.com", LSETSTAT];
        telling.iter().all(|extension| self.offers(extension)) && !self.offers("vendor-id")
    }

    /// Makes those who open several handles at once take turns, to stay within the server's limit.
    pub fn turn_to_open(&self, handles: usize) -> Option<MutexGuard<'_, ()>> {
        (handles > 1).then(|| self.many_handles.lock())
    }

    pub fn call(&self, request: Request) -> Result<Reply> {
        self.send(request).wait()
    }

    /// Never blocks. A failure shows when the reply is awaited.
    pub fn send(&self, request: Request) -> Pending<'_> {
        self.enqueue(request, Window::Outside)
    }

    /// Sends a read or write once there is room in the window.
    pub fn send_piece(&self, request: Request) -> Result<Pending<'_>> {
        let since = Instant::now();
        while self.window.send_timeout((), TICK).is_err() {
            self.cancel.check()?;
            self.check_pulse(since)?;
        }
        Ok(self.enqueue(request, Window::Inside))
    }

    fn enqueue(&self, request: Request, window: Window) -> Pending<'_> {
        let (sender, reply) = bounded(1);
        let mut state = self.state.lock();
        let id = state.next_id;
        state.next_id = id.wrapping_add(1);
        if state.failure.is_none() {
            state.waiting.insert(
                id,
                Waiter {
                    reply: sender,
                    window,
                },
            );
            if self.outgoing.send(request.finish(id)).is_err() {
                state.fail(lost());
            }
        }
        Pending {
            session: self,
            reply,
            sent: Instant::now(),
        }
    }

    /// A request may wait long behind others on a slow link, so only silence on the whole
    /// connection is a stall.
    fn check_pulse(&self, waiting_since: Instant) -> Result<()> {
        let mut state = self.state.lock();
        if state.last_heard.max(waiting_since).elapsed() > self.stall_timeout {
            let message = format!("the connection stalled for {:.0?}", self.stall_timeout);
            state.fail(Error::new(ErrorKind::Unavailable, message));
        }
        state.failure.clone().map_or(Ok(()), Err)
    }
}

impl Pending<'_> {
    pub fn wait(self) -> Result<Reply> {
        loop {
            self.session.cancel.check_request(self.sent)?;
            match self.reply.recv_timeout(TICK) {
                Ok(reply) => return Ok(reply),
                Err(RecvTimeoutError::Timeout) => self.session.check_pulse(self.sent)?,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(self.session.state.lock().fail(lost()));
                }
            }
        }
    }
}

fn lost() -> Error {
    Error::new(ErrorKind::Unavailable, "the connection was lost")
}

/// Hands each reply to whoever waits for it, until the connection ends.
fn receive(
    input: UnixStream,
    state: &Mutex<State>,
    greet: &Sender<Reply>,
    tokens: &Receiver<()>,
) -> Result<std::convert::Infallible> {
    let mut input = BufReader::with_capacity(2 * PIECE, input);
    greet.send(read_packet(&mut input)?).map_err(|_| lost())?;
    loop {
        let reply = read_packet(&mut input)?;
        let mut state = state.lock();
        state.last_heard = Instant::now();
        let waiter = state.waiting.remove(&reply.id()?).ok_or_else(garbled)?;
        if waiter.window == Window::Inside {
            let _ = tokens.try_recv();
        }
        // The sender of the request may not care for its reply.
        let _ = waiter.reply.send(reply);
    }
}

pub fn read_packet(input: &mut impl Read) -> Result<Reply> {
    let mut length = [0; 4];
    input.read_exact(&mut length).map_err(|_| lost())?;
    let length = u32::from_be_bytes(length) as usize;
    if length > MAX_PACKET {
        return Err(garbled());
    }
    let mut packet = vec![0; length];
    input.read_exact(&mut packet).map_err(|_| lost())?;
    Ok(Reply(packet))
}
