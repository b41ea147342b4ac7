//! A proxy in front of a test server that injects faults and delay, withholds rights, and counts.

use std::collections::{HashSet, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// What happens to one HTTP request.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The connection closes, and the server never sees the request.
    Drop,
    /// No answer ever comes, and the server never sees the request.
    Stall,
    /// The proxy itself answers with this status and body.
    Answer(u16, &'static str),
    /// The server does the work, but the connection closes before the reply.
    LoseReply,
    /// The connection closes halfway through the reply.
    CutReply,
    /// The reply stops halfway, and the connection stays open.
    StallReply,
    /// The reply comes in twenty parts, each after this pause.
    Trickle(Duration),
}

/// What the credentials may do, over HTTP. Only files written through the proxy are known to exist.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Rights {
    #[default]
    All,
    /// Deleting and overwriting are forbidden.
    AppendOnly,
    /// Deleting is forbidden, and so is any write without `If-None-Match`, as by an S3 bucket
    /// policy.
    ConditionalWritesOnly,
}

/// What passed through. Requests are counted only over HTTP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub connections: u64,
    pub requests: u64,
    pub lists: u64,
    pub reads: u64,
    pub writes: u64,
    pub deletes: u64,
    /// Requests that the [`Rights`] did not allow.
    pub forbidden: u64,
    pub bytes_up: u64,
    pub bytes_down: u64,
}

#[derive(Default)]
struct State {
    counts: Counts,
    delay: Duration,
    faults: VecDeque<Option<Fault>>,
    rights: Rights,
    written: HashSet<String>,
    /// The server gets one HTTP request at a time. When writes to a new folder race, rclone may
    /// confirm a file and then serve only its start.
    turn: Arc<Mutex<()>>,
    /// After how many more bytes a raw connection breaks, and whether silently.
    breakage: Option<(usize, bool)>,
    down: bool,
    stopped: bool,
}

/// Listens on loopback until it is dropped.
pub struct Proxy {
    pub port: u16,
    state: Arc<Mutex<State>>,
}

impl Proxy {
    /// Understands plain HTTP/1.1 requests that state their length.
    pub fn http(server: u16) -> Self {
        Self::start(server, relay_requests)
    }

    /// Another proxy for the same HTTP server.
    pub fn sibling(&self, server: u16) -> Self {
        let sibling = Self::http(server);
        sibling.state.lock().turn = self.state.lock().turn.clone();
        sibling
    }

    /// Passes on any bytes.
    pub fn raw(server: u16) -> Self {
        Self::start(server, relay_bytes)
    }

    /// Adds this much to each round trip, without limiting the bandwidth.
    pub fn set_delay(&self, delay: Duration) {
        self.state.lock().delay = delay;
    }

    /// While down, a connection closes as soon as it is used.
    pub fn set_down(&self, down: bool) {
        self.state.lock().down = down;
    }

    pub fn set_rights(&self, rights: Rights) {
        self.state.lock().rights = rights;
    }

    /// Sets the fate of the next HTTP requests, in order. `None` lets one pass.
    pub fn inject(&self, faults: impl IntoIterator<Item = impl Into<Option<Fault>>>) {
        self.state.lock().faults = faults.into_iter().map(Into::into).collect();
    }

    /// Closes a raw connection, once, when this many more bytes have passed either way.
    pub fn cut_after(&self, bytes: usize) {
        self.state.lock().breakage = Some((bytes, false));
    }

    /// Like `cut_after`, but the connection stays open and goes silent.
    pub fn stall_after(&self, bytes: usize) {
        self.state.lock().breakage = Some((bytes, true));
    }

    /// The counts since the last call.
    pub fn take_counts(&self) -> Counts {
        std::mem::take(&mut self.state.lock().counts)
    }

    fn start(server: u16, relay: fn(TcpStream, u16, &Mutex<State>) -> io::Result<()>) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let proxy = Self {
            port: listener.local_addr().unwrap().port(),
            state: Arc::default(),
        };
        let state = proxy.state.clone();
        thread::spawn(move || {
            for client in listener
                .incoming()
                .flatten()
                .take_while(|_| !state.lock().stopped)
            {
                state.lock().counts.connections += 1;
                let state = state.clone();
                thread::spawn(move || {
                    client
                        .set_nodelay(true)
                        .and_then(|()| relay(client, server, &state))
                });
            }
        });
        proxy
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.lock().stopped = true;
        let _wakes_the_listener = connect(self.port);
    }
}

fn connect(port: u16) -> io::Result<TcpStream> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

fn relay_bytes(client: TcpStream, server: u16, state: &Mutex<State>) -> io::Result<()> {
    let server = connect(server)?;
    thread::scope(|scope| {
        scope.spawn(|| pump(&client, &server, state, |counts| &mut counts.bytes_up));
        pump(&server, &client, state, |counts| &mut counts.bytes_down);
    });
    Ok(())
}

fn pump(
    mut from: &TcpStream,
    mut to: &TcpStream,
    state: &Mutex<State>,
    counter: fn(&mut Counts) -> &mut u64,
) {
    let (line, delayed) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::scope(|scope| {
        scope.spawn(move || {
            delayed.iter().try_for_each(|(due, bytes)| {
                thread::sleep(due.saturating_duration_since(Instant::now()));
                to.write_all(&bytes)
            })
        });
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let mut state = state.lock();
            *counter(&mut state.counts) += length as u64;
            match state.breakage.take() {
                Some((left, silently)) if left >= length => {
                    state.breakage = Some((left - length, silently))
                }
                Some((_, true)) => {
                    drop(state);
                    let _ = io::copy(&mut from, &mut io::sink());
                    break;
                }
                Some((_, false)) => break,
                None => {}
            }
            if state.down
                || line
                    .send((Instant::now() + state.delay / 2, buffer[..length].to_vec()))
                    .is_err()
            {
                break;
            }
        }
        drop(line);
    });
    let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
}

struct Request {
    /// The first line and the headers, without the blank line.
    head: String,
    body: Vec<u8>,
}

impl Request {
    fn read(client: &mut impl BufRead) -> io::Result<Self> {
        let mut request = Self {
            head: String::new(),
            body: Vec::new(),
        };
        for line in client.lines() {
            match line?.as_str() {
                "" => {
                    let length = request
                        .header("content-length")
                        .map_or(0, |length| length.parse().unwrap());
                    request.body = vec![0; length];
                    return client.read_exact(&mut request.body).map(|()| request);
                }
                line => request.head.extend([line, "\r\n"]),
            }
        }
        Err(io::ErrorKind::UnexpectedEof.into())
    }

    fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self
            .head
            .lines()
            .skip(1)
            .filter_map(|line| line.split_once(':'));
        headers
            .find(|(found, _)| found.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.trim())
    }

    fn method_and_target(&self) -> (&str, &str) {
        let mut words = self.head.split(' ');
        (words.next().unwrap(), words.next().unwrap())
    }

    /// Asks the server on a connection of its own, whose end marks the end of the reply.
    fn forward(&self, server: u16) -> io::Result<Vec<u8>> {
        let mut server = connect(server)?;
        server.write_all(format!("{}Connection: close\r\n\r\n", self.head).as_bytes())?;
        // A server that refuses a request need not read its body.
        let _ = server.write_all(&self.body);
        let mut server = BufReader::new(server);
        let mut reply = Vec::new();
        while !reply.ends_with(b"\r\n\r\n") {
            let mut line = String::new();
            if server.read_line(&mut line)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            if !line.to_ascii_lowercase().starts_with("connection:") {
                reply.extend(line.bytes());
            }
        }
        let _ = server.read_to_end(&mut reply);
        Ok(reply)
    }
}

impl State {
    fn admit(&mut self, request: &Request) -> Option<Fault> {
        const FORBIDDEN: Fault = Fault::Answer(403, "<Error><Code>AccessDenied</Code></Error>");
        const EXISTS: Fault = Fault::Answer(412, "<Error><Code>PreconditionFailed</Code></Error>");
        let (method, target) = request.method_and_target();
        self.counts.requests += 1;
        self.counts.bytes_up += (request.head.len() + 2 + request.body.len()) as u64;
        // The only use of POST is to delete in batches.
        *match method {
            "PUT" => &mut self.counts.writes,
            "DELETE" | "POST" => &mut self.counts.deletes,
            _ if target.contains("list-type=") || target.contains("comp=list") => {
                &mut self.counts.lists
            }
            _ => &mut self.counts.reads,
        } += 1;
        let (exists, conditional) = (
            self.written.contains(target),
            request.header("if-none-match").is_some(),
        );
        let refusal = match (self.rights, method) {
            (Rights::All, _) => None,
            (_, "DELETE" | "POST") => Some(FORBIDDEN),
            (Rights::AppendOnly, "PUT") if exists => Some(FORBIDDEN),
            (Rights::ConditionalWritesOnly, "PUT") if !conditional => Some(FORBIDDEN),
            (Rights::ConditionalWritesOnly, "PUT") if exists => Some(EXISTS),
            _ => None,
        };
        self.counts.forbidden += u64::from(refusal.is_some());
        self.down
            .then_some(Fault::Drop)
            .or(refusal)
            .or_else(|| self.faults.pop_front().flatten())
    }
}

fn relay_requests(mut client: TcpStream, server: u16, state: &Mutex<State>) -> io::Result<()> {
    let mut requests = BufReader::new(client.try_clone()?);
    loop {
        let request = Request::read(&mut requests)?;
        let fault = state.lock().admit(&request);
        let delay = state.lock().delay;
        thread::sleep(delay);
        let reply = match fault {
            Some(Fault::Drop | Fault::Stall) => Vec::new(),
            Some(Fault::Answer(status, body)) => format!(
                "HTTP/1.1 {status} Injected\r\nContent-Length: {}\r\n\r\n{body}",
                body.len()
            )
            .into_bytes(),
            _ => {
                let turn = state.lock().turn.clone();
                let _alone = turn.lock();
                request.forward(server)?
            }
        };
        if let (("PUT", target), true) = (
            request.method_and_target(),
            reply.starts_with(b"HTTP/1.1 2"),
        ) {
            state.lock().written.insert(target.to_owned());
        }
        let sent = match fault {
            Some(Fault::LoseReply) => &[],
            Some(Fault::CutReply | Fault::StallReply) => &reply[..reply.len() / 2],
            _ => &reply[..],
        };
        state.lock().counts.bytes_down += sent.len() as u64;
        match fault {
            Some(Fault::Trickle(pause)) => {
                sent.chunks(sent.len().div_ceil(20)).try_for_each(|part| {
                    thread::sleep(pause);
                    client.write_all(part)
                })
            }
            _ => client.write_all(sent),
        }?;
        match fault {
            Some(Fault::Stall | Fault::StallReply) => {
                return io::copy(&mut requests, &mut io::sink()).map(drop);
            }
            Some(Fault::Drop | Fault::LoseReply | Fault::CutReply) => return Ok(()),
            _ => {}
        }
    }
}
