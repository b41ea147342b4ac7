//! HTTP. One thread tends the connections, and each request is worked on by a thread that may
//! block.

use std::convert::Infallible;
use std::io::{self, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use backup::{Error, ErrorKind, Observer, Result};
use hyper::body::{Body, Bytes, Frame, Incoming, SizeHint};
use hyper::header::CONTENT_LENGTH;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, Version};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::gate::Gate;
use super::link::Query;
use super::pages;
use super::reply::{Content, Producer, Reply};
use super::site::Site;
use crate::terminal::Output;

const WORKERS: usize = 32;
/// Nothing is sent before this much is ready, so damage in a smaller download gets a page that
/// explains it.
const PIECE: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(100);

struct Server {
    gate: Gate,
    site: Site,
    out: Arc<Output>,
    workers: Arc<Semaphore>,
}

pub fn run(
    listener: std::net::TcpListener,
    gate: Gate,
    site: Site,
    out: Arc<Output>,
) -> Result<()> {
    let server = Arc::new(Server {
        gate,
        site,
        out,
        workers: Arc::new(Semaphore::new(WORKERS)),
    });
    let cannot = |cause| Error::io("cannot start the web server", cause);
    listener.set_nonblocking(true).map_err(cannot)?;
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build().map_err(cannot)?;
    let served = runtime.block_on(accept(listener, &server));
    runtime.shutdown_background();
    served.map_err(cannot)
}

async fn accept(listener: std::net::TcpListener, server: &Arc<Server>) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    while !server.out.cancelled() {
        match tokio::time::timeout(TICK, listener.accept()).await {
            Ok(Ok((socket, _))) => {
                let server = server.clone();
                let service = service_fn(move |request| server.clone().respond(request));
                let mut http = http1::Builder::new();
                // With a timer, a connection that sends no request is closed after a while.
                tokio::spawn(
                    http.timer(TokioTimer::new())
                        .serve_connection(TokioIo::new(socket), service),
                );
            }
            // Descriptors may have run out, which passes as connections close.
            Ok(Err(_)) => tokio::time::sleep(TICK).await,
            Err(_) => {}
        }
    }
    Ok(())
}

fn broke_off() -> Error {
    Error::new(
        ErrorKind::Other,
        "the work on this request ended unexpectedly",
    )
}

impl Server {
    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Outgoing>, Infallible> {
        let mut reply = match self.gate.admit(&request) {
            Ok(route) => {
                let (server, query) = (
                    self.clone(),
                    Query::parse(request.uri().query().unwrap_or_default()),
                );
                let answer = async {
                    let answer = self
                        .start(move || server.site.answer(&route, &query))
                        .await?;
                    answer.await.map_err(|_| broke_off())?
                };
                answer.await.unwrap_or_else(|error| pages::failure(&error))
            }
            Err(refusal) => *refusal,
        };
        let body = loop {
            reply = match reply.content {
                Content::Ready(bytes) => {
                    break Outgoing {
                        ready: Some(bytes.into()),
                        rest: None,
                    };
                }
                Content::Streamed(_) if request.method() == Method::HEAD => {
                    break Outgoing::unsent();
                }
                // It could not tell a download that broke off from a complete one.
                Content::Streamed(_)
                    if request.version() < Version::HTTP_11
                        && !reply.headers.contains_key(CONTENT_LENGTH) =>
                {
                    Reply::plain(
                        StatusCode::HTTP_VERSION_NOT_SUPPORTED,
                        "Downloading a folder needs HTTP/1.1.",
                    )
                }
                Content::Streamed(producer) => match self.stream(producer).await {
                    Ok(body) => break body,
                    Err(error) => pages::failure(&error),
                },
            };
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (reply.status, reply.headers);
        Ok(response)
    }

    /// Starts work on a thread of its own. The runtime's own pool would panic if the system refused
    /// one.
    async fn start<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<oneshot::Receiver<T>> {
        let turn = self.workers.clone().acquire_owned().await;
        let (done, awaited) = oneshot::channel();
        let started = std::thread::Builder::new().spawn(move || {
            let _turn = turn;
            // Nobody waits for it if the browser has gone.
            let _ = done.send(work());
        });
        started
            .map(|_| awaited)
            .map_err(|cause| Error::io("cannot start a thread", cause))
    }

    /// Starts the producer, and waits for its first piece.
    async fn stream(&self, producer: Producer) -> Result<Outgoing> {
        let ((sender, mut receiver), out) = (mpsc::channel(2), self.out.clone());
        self.start(move || {
            let mut pipe = Pipe {
                sender,
                piece: Vec::new(),
            };
            let last = producer(&mut pipe).map(|()| Piece::Last(pipe.piece.into()));
            if let Some(error) = last.as_ref().err().filter(|_| !pipe.sender.is_closed()) {
                out.warn(&error.clone().context("a download failed"));
            }
            // Nobody is left to tell if the browser has gone.
            let _ = pipe.sender.blocking_send(last);
        })
        .await?;
        Ok(match receiver.recv().await.ok_or_else(broke_off)?? {
            Piece::More(bytes) => Outgoing {
                ready: Some(bytes),
                rest: Some(receiver),
            },
            Piece::Last(bytes) => Outgoing {
                ready: Some(bytes),
                rest: None,
            },
        })
    }
}

/// Only a `Last` ends a download well: a channel that merely closes is a failure.
enum Piece {
    More(Bytes),
    Last(Bytes),
}

struct Pipe {
    sender: mpsc::Sender<Result<Piece>>,
    piece: Vec<u8>,
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.piece.len() >= PIECE {
            let piece = Piece::More(std::mem::take(&mut self.piece).into());
            self.sender
                .blocking_send(Ok(piece))
                .map_err(|_| io::ErrorKind::BrokenPipe)?;
        }
        self.piece.extend_from_slice(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// An error makes hyper close the connection short of the promised length or the final chunk.
struct Outgoing {
    ready: Option<Bytes>,
    rest: Option<mpsc::Receiver<Result<Piece>>>,
}

impl Outgoing {
    /// Of unknown length, for a request that asks only for the headers.
    fn unsent() -> Self {
        Self {
            ready: None,
            rest: Some(mpsc::channel(1).1),
        }
    }
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        task: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        if let Some(bytes) = self.ready.take() {
            return Poll::Ready(Some(Ok(Frame::data(bytes))));
        }
        let Some(rest) = &mut self.rest else {
            return Poll::Ready(None);
        };
        let piece = ready!(rest.poll_recv(task)).unwrap_or_else(|| Err(broke_off()));
        if matches!(piece, Ok(Piece::Last(_))) {
            self.rest = None;
        }
        Poll::Ready(Some(piece.map(
            |(Piece::More(bytes) | Piece::Last(bytes))| Frame::data(bytes),
        )))
    }

    fn size_hint(&self) -> SizeHint {
        match self.rest {
            Some(_) => SizeHint::default(),
            None => SizeHint::with_exact(self.ready.as_ref().map_or(0, |bytes| bytes.len() as u64)),
        }
    }
}
