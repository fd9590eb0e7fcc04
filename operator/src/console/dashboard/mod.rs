//! A web page that shows a cluster, and can change nothing.
//!
//! The page asks for `/state` twice a second, and only then is the cluster surveyed. So a
//! dashboard that nobody looks at costs nothing, and any number of readers cost as much as one.

mod events;
mod state;

use std::future::ready;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use self::state::Watcher;
use crate::client::{Error, Result};
use crate::console::inspect::{self, ClusterTarget};
use crate::control::metrics;
use crate::http::{self, Limits};
use crate::platform::local;

const PORT: u16 = 7379;
const FRESH_FOR: Duration = Duration::from_millis(300);
const MAX_WAITING: usize = 64;
/// A browser sends the cookies of everything else on localhost too.
const LIMITS: Limits = Limits { request_bytes: 64 * 1024, time: Duration::from_secs(60) };

const ASSETS: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css", include_str!("page/page.css")),
    ("/page.js", "text/javascript", include_str!("page/page.js")),
];
/// Even if a key's name were ever taken for markup, it could neither run nor fetch anything.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src data:; frame-ancestors 'none'; require-trusted-types-for 'script'";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// The address to serve it on. There is no password, and it shows the names of keys
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    bind: IpAddr,
    /// The port; 0 for any
    #[arg(long, default_value_t = PORT)]
    port: u16,
    #[command(flatten)]
    target: inspect::Options,
}

#[derive(Clone, Copy)]
enum Topic {
    State,
    Metrics,
}

type Questions = mpsc::Sender<(Topic, oneshot::Sender<Option<String>>)>;

pub async fn run(Options { bind, port, target }: Options) -> Result {
    let target = target.find(None).await?;
    target.seeds().await?;
    let failed = |error| {
        Error::Unavailable(format!("cannot listen on port {port}: {error}; choose another --port"))
    };
    let listener = TcpListener::bind((bind, port)).await.map_err(failed)?;
    println!(
        "The dashboard is at http://{}. Ctrl-C stops it.",
        listener.local_addr().map_err(failed)?
    );
    serve(listener, target, false).await;
    Ok(())
}

/// The dashboard inside `slotwise up`.
pub struct Embedded;

impl local::Dashboard for Embedded {
    /// Without a port, takes the usual one if it is free, and otherwise any.
    async fn listen(&self, port: Option<u16>) -> io::Result<TcpListener> {
        match TcpListener::bind((Ipv4Addr::LOCALHOST, port.unwrap_or(PORT))).await {
            Err(_) if port.is_none() => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await,
            outcome => outcome,
        }
    }

    async fn serve(&self, listener: TcpListener, directory: PathBuf) {
        serve(listener, ClusterTarget::local(directory), true).await;
    }
}

/// If this process `is_operator`, it serves its metrics too.
async fn serve(listener: TcpListener, target: ClusterTarget, is_operator: bool) {
    let (questions, mut asked) = mpsc::channel(MAX_WAITING);
    let mut routes =
        Router::new().route("/state", get(|it| ask(it, Topic::State, "application/json")));
    if is_operator {
        routes = routes.route("/metrics", get(|it| ask(it, Topic::Metrics, metrics::CONTENT_TYPE)));
    }
    for (path, kind, body) in ASSETS {
        routes = routes.route(path, get(move || ready(([(header::CONTENT_TYPE, kind)], body))));
    }
    let is_private = listener.local_addr().is_ok_and(|it| it.ip().is_loopback());
    let routes = routes.with_state(questions).layer(from_fn_with_state(is_private, guard));

    let (mut watcher, mut last) = (Watcher::new(target), None::<(Instant, String)>);
    let answer = async {
        while let Some((topic, reply)) = asked.recv().await {
            let text = match (topic, last.as_ref().filter(|(at, _)| at.elapsed() < FRESH_FOR)) {
                (Topic::Metrics, _) => watcher.record().await.map(|it| metrics::page(Some(&[it]))),
                (Topic::State, Some((_, text))) => Some(text.clone()),
                (Topic::State, None) => {
                    let text = watcher.look().await;
                    Some(last.insert((Instant::now(), text)).1.clone())
                }
            };
            _ = reply.send(text);
        }
    };
    _ = tokio::join!(http::serve(listener, routes, LIMITS), answer);
}

async fn ask(State(questions): State<Questions>, topic: Topic, kind: &'static str) -> Response {
    let (reply, answer) = oneshot::channel();
    _ = questions.try_send((topic, reply));
    match answer.await {
        Ok(Some(text)) => ([(header::CONTENT_TYPE, kind)], text).into_response(),
        _ => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

/// Any web site can point a name of its own at loopback, and would then be allowed to read the page.
async fn guard(State(is_private): State<bool>, request: Request, next: Next) -> Response {
    let host =
        request.headers().get(header::HOST).and_then(|it| it.to_str().ok()).unwrap_or_default();
    let name = host
        .rsplit_once(':')
        .filter(|(_, port)| port.parse::<u16>().is_ok())
        .map_or(host, |it| it.0);
    if is_private && name != "localhost" && name.trim_matches(['[', ']']).parse::<IpAddr>().is_err()
    {
        return (StatusCode::FORBIDDEN, "Open this page as localhost, or by its IP address.\n")
            .into_response();
    }
    let mut response = next.run(request).await;
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
