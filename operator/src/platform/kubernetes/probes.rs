//! Answers the kubelet's probes, and Prometheus.

use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;

use crate::control::metrics;
use crate::http::{self, Limits};

const PORT: u16 = 8081;
const LIMITS: Limits = Limits { request_bytes: 8192, time: Duration::from_secs(5) };

pub async fn listen(ip: IpAddr) -> io::Result<TcpListener> {
    TcpListener::bind((ip, PORT)).await
}

/// The server runs on the controller's thread, so an answer shows that the controller is not stuck.
pub async fn serve(
    listener: TcpListener,
    is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
    page: impl Fn() -> String + Clone + Send + Sync + 'static,
) -> Infallible {
    let readiness =
        move || ready(if is_ready() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE });
    let routes = Router::new()
        .route("/healthz", get(|| ready(StatusCode::OK)))
        .route("/readyz", get(readiness))
        .route(
            "/metrics",
            get(move || ready(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], page()))),
        );
    http::serve(listener, routes, LIMITS).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::tests::exchange;

    #[tokio::test]
    async fn it_is_alive_before_it_is_ready() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener, || false, || metrics::page(None)));
        let get = async |path| exchange(address, &format!("GET {path} HTTP/1.1\r\n\r\n")).await;
        for (path, status) in [("/healthz", "200"), ("/readyz", "503"), ("/", "404")] {
            assert_eq!(get(path).await.split(' ').nth(1), Some(status), "{path}");
        }
        assert!(get("/metrics").await.contains("\nslotwise_operator_leader 0\n"));
    }
}
