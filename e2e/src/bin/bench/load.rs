//! Many pipelining clients on one thread, with every reply checked.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::io::Write;
use std::time::{Duration, Instant};

use slotwise_e2e::{Client, Reply, Server};

#[derive(Clone, Copy)]
pub struct Shape {
    pub clients: usize,
    /// How many requests a client sends before it waits for their replies.
    pub pipeline: usize,
}

pub const PIPELINED: Shape = Shape { clients: 50, pipeline: 16 };
pub const UNPIPELINED: Shape = Shape { clients: 50, pipeline: 1 };
const FILLING: Shape = Shape { clients: 4, pipeline: 64 };

pub type Check = fn(&Reply) -> bool;

pub const IS_OK: Check = |reply| *reply == "OK";
pub const IS_INTEGER: Check = |reply| matches!(reply, Reply::Integer(_));

/// What one client sends at a time.
pub struct Batch {
    wire: Vec<u8>,
    requests: usize,
}

impl Shape {
    /// Encodes requests that are written as words with a space between them.
    pub fn batches(self, mut lines: impl Iterator<Item = String>) -> impl Iterator<Item = Batch> {
        std::iter::from_fn(move || {
            let mut wire = Vec::new();
            let encode = |line: String| encode(&line, &mut wire);
            let requests = lines.by_ref().take(self.pipeline).map(encode).count();
            (requests > 0).then_some(Batch { wire, requests })
        })
    }

    /// Keeps one batch under way on each connection: a client whose replies have been read sends
    /// the next at once. Returns the longest that a client has waited for a batch.
    pub fn run(
        self,
        server: &Server,
        batches: impl IntoIterator<Item = impl Borrow<Batch>>,
        is_right: Check,
    ) -> Duration {
        self.run_at(server.port(), batches, is_right)
    }

    pub fn run_at(
        self,
        port: u16,
        batches: impl IntoIterator<Item = impl Borrow<Batch>>,
        is_right: Check,
    ) -> Duration {
        let mut longest = Duration::ZERO;
        let mut collect = |(mut client, due, sent): (Client, usize, Instant)| {
            for _ in 0..due {
                let reply = client.receive();
                assert!(is_right(&reply), "the server replied {reply}");
            }
            longest = longest.max(sent.elapsed());
            client
        };
        let mut idle: Vec<_> = (0..self.clients).map(|_| Client::connect(port)).collect();
        let mut waiting = VecDeque::new();
        for batch in batches {
            let (mut client, sent) = (idle.pop().expect("a load has clients"), Instant::now());
            client.send_raw(&batch.borrow().wire);
            waiting.push_back((client, batch.borrow().requests, sent));
            if idle.is_empty() {
                idle.extend(waiting.pop_front().map(&mut collect));
            }
        }
        idle.extend(waiting.into_iter().map(collect));
        longest
    }
}

/// Sends `count` requests, which are encoded as they go, where their speed is of no interest.
pub fn fill(server: &Server, count: usize, request: impl FnMut(usize) -> String, is_right: Check) {
    FILLING.run(server, FILLING.batches((0..count).map(request)), is_right);
}

fn encode(line: &str, wire: &mut Vec<u8>) {
    let header = |wire: &mut Vec<u8>, kind: char, length: usize| {
        write!(wire, "{kind}{length}\r\n").expect("a vector takes any write");
    };
    header(wire, '*', line.split(' ').count());
    for word in line.split(' ') {
        header(wire, '$', word.len());
        wire.extend_from_slice(word.as_bytes());
        wire.extend_from_slice(b"\r\n");
    }
}
