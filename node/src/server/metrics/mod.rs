//! Answers `GET /metrics` on `metrics-port`.
//!
//! Other threads wait on the sockets and write the page. The data thread is only asked for the text
//! of INFO, so a slow or hostile scraper costs it nothing more.

mod exposition;

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use super::ServerError;
use super::listener::Listener;
use crate::engine::Node;
use crate::task::Waker;

/// For each address. More scrapers than this wait their turn.
const THREADS: usize = 2;
const MAX_REQUEST_BYTES: u64 = 8192;
/// For the request to arrive, for the node to answer, and for each write.
const TIMEOUT: Duration = Duration::from_secs(3);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(100);

/// Where to send the text of INFO.
type Question = Sender<String>;

pub struct Metrics(Receiver<Question>);

impl Metrics {
    pub fn start(node: &Node) -> Result<Metrics, ServerError> {
        let (questions, receiver) = mpsc::channel();
        for listener in Listener::bind_tcp(&node.config, node.config.metrics_port)? {
            for _ in 0..THREADS {
                let (socket, questions) = (listener.to_blocking()?, questions.clone());
                let waker = node.waker.clone();
                let work = move || serve(&socket, &questions, &waker);
                thread::Builder::new().name("metrics".into()).spawn(work)?;
            }
        }
        Ok(Metrics(receiver))
    }

    pub fn answer(&self, node: &mut Node) {
        let mut text = None;
        for question in self.0.try_iter() {
            let describe = || node.info(|_| true) + &node.cluster_info().unwrap_or_default();
            // It may have given up.
            _ = question.send(text.get_or_insert_with(describe).clone());
        }
    }
}

fn serve(listener: &TcpListener, questions: &Sender<Question>, waker: &Waker) {
    let ask = || {
        let (question, answer) = mpsc::channel();
        questions.send(question).ok()?;
        waker.wake();
        answer.recv_timeout(TIMEOUT).ok()
    };
    loop {
        let outcome = match listener.accept() {
            Ok((stream, _)) => respond(&stream, ask),
            Err(error) => {
                thread::sleep(PAUSE_AFTER_FAILURE);
                Err(error)
            }
        };
        if let Err(error) = outcome {
            tracing::debug!("Cannot serve metrics: {error}");
        }
    }
}

fn respond(mut stream: &TcpStream, ask: impl Fn() -> Option<String>) -> io::Result<()> {
    stream.set_write_timeout(Some(TIMEOUT))?;
    let input = Hurried { stream, deadline: Instant::now() + TIMEOUT };
    let mut lines = BufReader::new(input.take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next().transpose()?.unwrap_or_default();
    // Closing with headers unread would reset the connection before the answer arrives.
    while lines.next().transpose()?.is_some_and(|header| !header.is_empty()) {}
    let (status, body) = match Vec::from_iter(request.split([' ', '?']))[..] {
        ["GET", "/metrics", ..] => match ask() {
            Some(info) => ("200 OK", exposition::page(&info)),
            None => ("503 Service Unavailable", "The node is busy.\n".into()),
        },
        _ => ("404 Not Found", "Only GET /metrics is served here.\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes())
}

/// A timeout for each read would let a request that trickles in hold a thread for hours.
struct Hurried<'a> {
    stream: &'a TcpStream,
    deadline: Instant,
}

impl Read for Hurried<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self.deadline.checked_duration_since(Instant::now());
        self.stream.set_read_timeout(Some(left.ok_or(io::ErrorKind::TimedOut)?))?;
        self.stream.read(buffer)
    }
}
