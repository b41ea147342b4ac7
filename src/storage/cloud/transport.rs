//! HTTP for `object_store`. A transfer may take any time as long as it moves, and keeps to the rate
//! limits.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use http_body::{Body, Frame, SizeHint};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody,
    HttpResponse, HttpService,
};
use object_store::{ClientConfigKey, ClientOptions};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use super::failure::{Failure, Refusal, causes};
use super::settings::Variables;
use super::xml::vet_listing;
use crate::error::{Error, ErrorKind, Result};
use crate::storage::StorageOptions;
use crate::storage::pace::{Cancel, Pace, TICK};
use crate::text::escape;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// S3 closes a connection that has been idle for about 20 seconds.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);
const PIECE: usize = 32 << 10;
/// The most memory taken on the server's word alone, and the longest reply that is not a file.
const MAX_UNASKED: u64 = 64 << 20;

#[derive(Clone, Debug)]
pub struct Transport {
    client: reqwest::Client,
    allow_http: bool,
    upload: Arc<Pace>,
    download: Arc<Pace>,
    stall_timeout: Duration,
    cancel: Cancel,
    pub is_minio: Arc<AtomicBool>,
}

impl Transport {
    /// Trusts the certificates in the file `ca_bundle`, or else the system's.
    pub fn new(
        options: &StorageOptions,
        variables: &Variables,
        ca_bundle: Option<&str>,
    ) -> Result<Self> {
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but aws-lc is a second large C build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let tls = rustls::ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()
            .map_err(cannot_set_up)?
            .with_root_certificates(trusted_roots(ca_bundle)?)
            .with_no_client_auth();
        let mut client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("backup/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .redirect(reqwest::redirect::Policy::none())
            .no_proxy();
        if let Some(url) = variables.first(&["https_proxy", "HTTPS_PROXY"]) {
            let exceptions = variables
                .first(&["no_proxy", "NO_PROXY"])
                .and_then(reqwest::NoProxy::from_string);
            let proxy = reqwest::Proxy::https(url)
                .map_err(|_| Error::invalid("HTTPS_PROXY is not a URL"))?;
            client = client.proxy(proxy.no_proxy(exceptions));
        }
        Ok(Self {
            client: client.build().map_err(cannot_set_up)?,
            allow_http: false,
            upload: Arc::new(Pace::new(options.upload_limit)),
            download: Arc::new(Pace::new(options.download_limit)),
            stall_timeout: options.stall_timeout,
            cancel: Cancel::new(options),
            is_minio: Arc::default(),
        })
    }

    async fn exchange(
        &self,
        request: HttpRequest,
        progress: &Arc<Mutex<Progress>>,
    ) -> Result<HttpResponse, Failure> {
        if request.uri().scheme_str() != Some("https") && !self.allow_http {
            return Err(Error::invalid("the address of a server must start with https://").into());
        }
        let is_listing = request
            .uri()
            .query()
            .is_some_and(|query| query.contains("list-type=2"));
        let most = most_expected(&request);
        let request = request.map(|rest| {
            let (pace, progress) = (self.upload.clone(), progress.clone());
            reqwest::Body::wrap(Upload {
                rest,
                taken: Bytes::new(),
                turn: None,
                pace,
                progress,
            })
        });
        let mut response = self
            .client
            .execute(request.try_into().map_err(broken)?)
            .await
            .map_err(broken)?;

        let mut body =
            Vec::with_capacity(response.content_length().unwrap_or(0).min(MAX_UNASKED) as usize);
        progress.lock().silent_from = Instant::now();
        progress.lock().unconfirmed = 0;
        while let Some(piece) = response.chunk().await.map_err(broken)? {
            body.extend_from_slice(&piece);
            if body.len() as u64 > most {
                return Err(Error::new(
                    ErrorKind::Other,
                    "the server sends far more than was asked for",
                )
                .into());
            }
            let turn = self.download.book(piece.len());
            progress.lock().silent_from = turn.unwrap_or_else(Instant::now);
            if let Some(turn) = turn {
                tokio::time::sleep_until(turn.into()).await;
            }
        }

        let mut response = http::Response::from(response);
        *response.status_mut() = standard_status(response.status(), response.headers());
        if !response.status().is_success() {
            return Err(Failure::Refused(Refusal::new(
                response.status(),
                response.headers(),
                &body,
            )));
        }
        let server = response.headers().get(http::header::SERVER);
        self.is_minio.store(
            server.is_some_and(|name| name == "MinIO"),
            Ordering::Relaxed,
        );
        let body = if is_listing {
            vet_listing(&body)?
        } else {
            body
        };
        Ok(response.map(|_| body.into()))
    }

    /// Ends when the request should be given up, with the reason.
    async fn watch(&self, progress: &Mutex<Progress>) -> Error {
        let started = Instant::now();
        loop {
            tokio::time::sleep(TICK).await;
            if let Err(error) = self.cancel.check_request(started) {
                return error;
            }
            let Progress {
                silent_from,
                unconfirmed,
            } = *progress.lock();
            // What was handed over may still be creeping out of buffers, where it cannot be seen to
            // move.
            let patience = 1.0 + unconfirmed.min(2 << 20) as f64 / f64::from(1 << 20);
            if silent_from.elapsed().div_f64(patience) > self.stall_timeout {
                let message = format!("the connection stalled for {:.0?}", silent_from.elapsed());
                return Error::new(ErrorKind::Unavailable, message);
            }
        }
    }
}

impl HttpConnector for Transport {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let allow_http = options
            .get_config_value(&ClientConfigKey::AllowHttp)
            .is_some_and(|value| value == "true");
        Ok(HttpClient::new(Self {
            allow_http,
            ..self.clone()
        }))
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let progress = Arc::new(Mutex::new(Progress {
            silent_from: Instant::now(),
            unconfirmed: 0,
        }));
        let outcome = tokio::select! {
            outcome = self.exchange(request, &progress) => outcome,
            reason = self.watch(&progress) => Err(reason.into()),
        };
        outcome.map_err(|failure| HttpError::new(HttpErrorKind::Unknown, failure))
    }
}

fn trusted_roots(ca_bundle: Option<&str>) -> Result<rustls::RootCertStore> {
    let mut roots = rustls::RootCertStore::empty();
    let Some(path) = ca_bundle else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        return Ok(roots);
    };
    let bundle = std::fs::read(path).map_err(|cause| {
        Error::invalid(
            Error::io(
                format!(
                    "cannot read a PEM certificate from {}",
                    escape(path.as_bytes())
                ),
                cause,
            )
            .to_string(),
        )
    })?;
    roots.add_parsable_certificates(CertificateDer::pem_slice_iter(&bundle).map_while(Result::ok));
    if roots.is_empty() {
        return Err(Error::invalid(format!(
            "cannot read a PEM certificate from {}",
            escape(path.as_bytes())
        )));
    }
    Ok(roots)
}

/// rclone answers a range with 200, and Azurite sends an empty range at the end of a file.
/// `object_store` takes neither. It goes on to check that the range is the one it asked for.
fn standard_status(status: StatusCode, headers: &HeaderMap) -> StatusCode {
    let start_and_size = || {
        let range = headers
            .get(http::header::CONTENT_RANGE)?
            .to_str()
            .ok()?
            .strip_prefix("bytes ")?;
        Some((
            range.split_once('-')?.0.parse::<u64>().ok()?,
            range.split_once('/')?.1.parse::<u64>().ok()?,
        ))
    };
    match start_and_size().filter(|_| status.is_success()) {
        Some((start, size)) if start >= size => StatusCode::RANGE_NOT_SATISFIABLE,
        Some(_) => StatusCode::PARTIAL_CONTENT,
        None => status,
    }
}

fn most_expected(request: &HttpRequest) -> u64 {
    let range = request
        .headers()
        .get(http::header::RANGE)
        .and_then(|range| range.to_str().ok());
    let last_byte = range
        .and_then(|range| range.split_once('-'))
        .map(|(_, last)| last.parse().unwrap_or(u64::MAX));
    last_byte.unwrap_or(0).saturating_add(MAX_UNASKED)
}

fn cannot_set_up(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    Error::invalid(format!("cannot set up HTTPS: {cause}")).with_source(cause)
}

/// Only the innermost cause is shown. The others add nothing, or a URL that may hold a signature.
fn broken(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let cause = causes(&error)
        .last()
        .map(ToString::to_string)
        .unwrap_or_default();
    let cause = escape(
        cause
            .split(" (os error ")
            .next()
            .unwrap_or_default()
            .as_bytes(),
    );
    let tls_error = causes(&error).find_map(|cause| cause.downcast_ref());
    if matches!(tls_error, Some(rustls::Error::InvalidCertificate(_))) {
        return Error::new(
            ErrorKind::Denied,
            format!("the server's certificate is not trusted: {cause}"),
        )
        .with_source(error)
        .with_hint("check the endpoint, or name the file of your own authority in AWS_CA_BUNDLE");
    }
    let what = if error.is_connect() {
        "cannot connect"
    } else {
        "the connection was lost"
    };
    Error::new(ErrorKind::Unavailable, format!("{what}: {cause}")).with_source(error)
}

#[derive(Clone, Copy)]
struct Progress {
    /// In the future while the request waits for its turn under a rate limit.
    silent_from: Instant,
    /// Bytes handed to the connection that no reply has confirmed yet.
    unconfirmed: usize,
}

/// A request's body in small pieces, each of which is a sign of life when the connection takes it.
struct Upload {
    rest: HttpRequestBody,
    taken: Bytes,
    turn: Option<Pin<Box<tokio::time::Sleep>>>,
    pace: Arc<Pace>,
    progress: Arc<Mutex<Progress>>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = HttpError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, HttpError>>> {
        while self.taken.is_empty() {
            match ready!(Pin::new(&mut self.rest).poll_frame(context)) {
                Some(frame) => self.taken = frame?.into_data().unwrap_or_default(),
                None => return Poll::Ready(None),
            }
        }
        let length = self.pace.piece(PIECE).min(self.taken.len());
        if self.turn.is_none() {
            let turn = self.pace.book(length);
            self.progress.lock().silent_from = turn.unwrap_or_else(Instant::now);
            self.turn = turn.map(|turn| Box::pin(tokio::time::sleep_until(turn.into())));
        }
        if let Some(turn) = &mut self.turn {
            ready!(turn.as_mut().poll(context));
            self.turn = None;
        }
        self.progress.lock().unconfirmed += length;
        Poll::Ready(Some(Ok(Frame::data(self.taken.split_to(length)))))
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().lower() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.taken.len() as u64 + self.rest.size_hint().lower())
    }
}
