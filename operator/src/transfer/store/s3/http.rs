//! Requests to a bucket, which wait for their answers and are tried again after a passing failure.

use std::error::Error;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use http_body_util::{BodyExt, Full};
use hyper::body::{Bytes, Incoming};
use hyper::header::{CONTENT_LENGTH, HeaderName};
use hyper::{HeaderMap, Method, Request, Response, StatusCode};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;
use jiff::Timestamp;
use rustls::{ClientConfig, RootCertStore};
use tokio::runtime::Runtime;

use super::signature::{Signed, Signer, encode_path, encode_query};
use super::{Failure, Outcome, xml};
use crate::transfer::error::printable;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For an answer to a request, and then for each piece of it. No new try begins after this long.
const PATIENCE: Duration = Duration::from_secs(120);
/// A request with a body has as much longer as that takes at this rate.
const SLOWEST_BYTES_PER_SECOND: u64 = 64 * 1024;
const RETRY_DELAYS_MS: [u64; 5] = [100, 200, 400, 800, 1600];
const MAX_TEXT_BYTES: usize = 16 << 20;

pub struct Endpoint {
    pub is_secure: bool,
    /// With its port, if it has one.
    pub host: String,
}

pub struct Bucket {
    endpoint: Endpoint,
    name: String,
    signer: Signer,
    client: Client<HttpsConnector<HttpConnector>, Full<Bytes>>,
    runtime: Runtime,
}

pub(super) struct Call<'a> {
    pub method: Method,
    /// Empty for the bucket itself.
    pub path: &'a str,
    pub query: &'a [(&'a str, &'a str)],
    pub body: Bytes,
    /// Whether "not found" is an answer and not a failure.
    pub may_be_absent: bool,
}

pub(super) struct Answer {
    pub is_absent: bool,
    pub text: String,
    headers: HeaderMap,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, path: &'a str) -> Self {
        Self { method, path, query: &[], body: Bytes::new(), may_be_absent: false }
    }
}

impl Answer {
    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

impl Bucket {
    pub(super) fn new(endpoint: Endpoint, name: &str, signer: Signer) -> io::Result<Self> {
        let mut roots = RootCertStore::empty();
        if endpoint.is_secure {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        #[expect(deprecated, reason = "ring is the one crypto provider of the whole tree")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(io::Error::other)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
        // Between requests nothing runs that would notice the end of a kept connection.
        let client = Client::builder(TokioExecutor::new())
            .pool_max_idle_per_host(0)
            .build(connector.enable_http1().wrap_connector(tcp));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { endpoint, name: name.to_owned(), signer, client, runtime })
    }

    /// For an answer that is short.
    pub(super) fn ask(&self, call: &Call) -> Outcome<Answer> {
        persist(|| {
            let (head, body) = self.send(call)?.into_parts();
            let (is_absent, text) = (head.status == StatusCode::NOT_FOUND, self.text_of(body)?);
            // The end of an upload can fail after its status has been sent.
            if !is_absent && text.contains("<Error") {
                return Err(Failure::Unavailable(complaint(head.status, &text)));
            }
            Ok(Answer { is_absent, text, headers: head.headers })
        })
    }

    /// For an answer that is read with [`Bucket::next_piece`].
    pub(super) fn open(&self, call: &Call) -> Outcome<Incoming> {
        persist(|| self.send(call)).map(Response::into_body)
    }

    pub(super) fn next_piece(&self, body: &mut Incoming) -> Outcome<Option<Vec<u8>>> {
        let frame = self.wait(PATIENCE, async { body.frame().await.transpose() })?;
        Ok(frame.map(|frame| frame.into_data().unwrap_or_default().into()))
    }

    fn send(&self, call: &Call) -> Outcome<Response<Incoming>> {
        let request = self.request(call).map_err(|error| Failure::Refused(error.to_string()))?;
        let sending = Duration::from_secs(call.body.len() as u64 / SLOWEST_BYTES_PER_SECOND);
        let response = self.wait(PATIENCE + sending, self.client.request(request))?;
        let status = response.status();
        if status.is_success() || status == StatusCode::NOT_FOUND && call.may_be_absent {
            return Ok(response);
        }
        let why = complaint(status, &self.text_of(response.into_body()).unwrap_or_default());
        let passes = matches!(status.as_u16(), 408 | 429 | 500 | 502..=504)
            || why.ends_with("RequestTimeout");
        Err(if passes { Failure::Unavailable(why) } else { Failure::Refused(why) })
    }

    fn request(&self, call: &Call) -> hyper::http::Result<Request<Full<Bytes>>> {
        let path = format!("/{}/{}", self.name, call.path.trim_start_matches('/'));
        let (path, query) = (encode_path(path.trim_end_matches('/')), encode_query(call.query));
        let (method, host) = (call.method.as_str(), &self.endpoint.host);
        let scheme = if self.endpoint.is_secure { "https" } else { "http" };
        let url = format!("{scheme}://{host}{path}?{query}");
        let mut request = Request::builder().method(method).uri(url.trim_end_matches('?'));
        let signed = Signed { method, host, path: &path, query: &query, body: &call.body };
        for (name, value) in self.signer.headers(&signed, Timestamp::now()) {
            request = request.header(name, value);
        }
        if matches!(call.method, Method::PUT | Method::POST) {
            request = request.header(CONTENT_LENGTH, call.body.len());
        }
        request.body(Full::new(call.body.clone()))
    }

    fn text_of(&self, mut body: Incoming) -> Outcome<String> {
        let mut bytes = Vec::new();
        while let Some(piece) = self.next_piece(&mut body)? {
            bytes.extend(piece);
            if bytes.len() > MAX_TEXT_BYTES {
                return Err(Failure::Refused("the server's answer is too long".into()));
            }
        }
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    }

    fn wait<T, E: Error>(
        &self,
        patience: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Outcome<T> {
        let why = match self.runtime.block_on(async { tokio::time::timeout(patience, work).await })
        {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => {
                let causes = std::iter::successors(error.source(), |&cause| cause.source());
                causes.last().map_or_else(|| error.to_string(), ToString::to_string)
            }
            Err(_) => format!("silent for {patience:?}"),
        };
        Err(Failure::Unavailable(format!("{}: {why}", self.endpoint.host)))
    }
}

fn persist<T>(attempt: impl Fn() -> Outcome<T>) -> Outcome<T> {
    let began = Instant::now();
    for delay_ms in RETRY_DELAYS_MS {
        match attempt() {
            Err(Failure::Unavailable(_)) if began.elapsed() < PATIENCE => {
                thread::sleep(Duration::from_millis(delay_ms));
            }
            outcome => return outcome,
        }
    }
    attempt()
}

/// Of an error's body only the code is kept, since the rest may repeat a key or a token.
fn complaint(status: StatusCode, body: &str) -> String {
    match xml::text(body, "Code") {
        Some(code) => format!("{status}: {}", printable(code.as_bytes())),
        None => status.to_string(),
    }
}
