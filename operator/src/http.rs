//! Serves HTTP, one request to a connection, so that no caller can hold much or for long.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

/// Further callers wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 256;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct Limits {
    /// The limit for the request line and the headers together.
    pub request_bytes: usize,
    /// The limit from accepting the connection to the end of the response.
    pub time: Duration,
}

pub async fn serve(listener: TcpListener, routes: Router, limits: Limits) -> Infallible {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let mut protocol = http1::Builder::new();
    protocol.keep_alive(false).max_buf_size(limits.request_bytes);
    loop {
        let place = places.clone().acquire_owned().await.expect("it is never closed");
        match listener.accept().await {
            Ok((stream, _)) => {
                let service = TowerToHyperService::new(routes.clone());
                let exchange = protocol.serve_connection(TokioIo::new(stream), service);
                tokio::spawn(async move {
                    _ = timeout(limits.time, exchange).await;
                    drop(place);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept an HTTP connection: {error}");
                sleep(PAUSE_AFTER_FAILURE).await;
            }
        }
    }
}

#[cfg(test)]
pub mod tests {
    use std::future::ready;
    use std::net::SocketAddr;

    use axum::routing::get;
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpStream;

    use super::*;

    /// All that the server sends before it closes the connection.
    pub async fn exchange(address: SocketAddr, request: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
        stream.write_all(request.as_bytes()).await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
        answer
    }

    async fn start(time: Duration) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, routes) =
            (listener.local_addr().unwrap(), Router::new().route("/", get(|| ready("hello"))));
        tokio::spawn(serve(listener, routes, Limits { request_bytes: 8192, time }));
        address
    }

    #[tokio::test]
    async fn a_request_past_the_limit_is_refused() {
        let address = start(Duration::from_secs(600)).await;
        let endless = format!("{:x<8192}", "GET / HTTP/1.1\r\nCookie: ");
        assert_eq!(exchange(address, &endless).await.split(' ').nth(1), Some("431"));
        assert!(exchange(address, "GET / HTTP/1.1\r\n\r\n").await.ends_with("\r\n\r\nhello"));
    }

    #[tokio::test]
    async fn a_caller_that_says_nothing_is_hung_up_on() {
        assert_eq!(exchange(start(Duration::from_millis(10)).await, "").await, "");
    }
}
