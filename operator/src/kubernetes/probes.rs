//! Answers the kubelet's probes, and Prometheus.

use std::future::ready;
use std::io;
use std::net::IpAddr;

use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
use tokio::net::TcpListener;

use crate::metrics;

const PORT: u16 = 8081;

pub async fn listen(ip: IpAddr) -> io::Result<TcpListener> {
    TcpListener::bind((ip, PORT)).await
}

/// It runs on the controller's thread, so an answer shows that the controller is not stuck.
pub async fn serve(
    listener: TcpListener,
    is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
    page: impl Fn() -> String + Clone + Send + Sync + 'static,
) -> io::Result<()> {
    let readiness =
        move || ready(if is_ready() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE });
    let routes = Router::new()
        .route("/healthz", get(|| ready(StatusCode::OK)))
        .route("/readyz", get(readiness))
        .route(
            "/metrics",
            get(move || ready(([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], page()))),
        );
    axum::serve(listener, routes).await
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn it_is_alive_before_it_is_ready() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve(listener, || false, || metrics::page(None)));
        let standby = "\nslotwise_operator_leader 0\n";
        for (path, expected) in
            [("/healthz", " 200 "), ("/readyz", " 503 "), ("/", " 404 "), ("/metrics", standby)]
        {
            let (mut stream, mut answer) =
                (TcpStream::connect(address).await.unwrap(), String::new());
            stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
            stream.read_to_string(&mut answer).await.unwrap();
            assert!(answer.contains(expected), "{path}: {answer}");
        }
    }
}
