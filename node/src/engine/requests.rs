//! The requests of one turn: parsed first, all of them, so that their keys can be prefetched.
//!
//! Parsing consumes nothing. A request is consumed when it has been executed, and it is executed
//! only if it is still next in its connection's input. So when a client blocks halfway through a
//! pipeline, the rest is simply passed over, and is parsed again when the client can go on.

use std::ops::Range;

use smallvec::SmallVec;

use super::clients::{ClientFlags, ClientId, ClientKind};
use super::{Input, Io, Node, Prepared, Step};
use crate::resp::{Limits, RequestParser};
use crate::store::Entry;

/// What one client may run in one turn.
const MAX_REQUESTS: usize = 256;

/// How many keys are prefetched together: about as many misses as a core can have under way.
const PREFETCH_WINDOW: usize = 32;

/// Room for argument positions that is kept from one turn to the next.
const KEPT_SPANS: usize = 16 * 1024;

/// What one client has sent and the node has yet to execute.
#[derive(Default)]
pub struct Inbox {
    pub input: Input,
    /// The input may hold a whole request.
    pub has_requests: bool,
    parser: RequestParser,
    /// Where in the input the request is that the parser expects next.
    parser_position: u64,
}

#[derive(Default)]
pub struct Batch {
    requests: Vec<Request>,
    /// Where the arguments are: from the start of their request, or in `unquoted`.
    spans: Vec<Range<usize>>,
    /// The words of inline commands.
    unquoted: Vec<u8>,
}

struct Request {
    client: ClientId,
    /// Where it starts in its connection's input.
    position: u64,
    length: usize,
    spans: Range<usize>,
    /// For an inline command, where its words start in `unquoted`.
    unquoted: Option<usize>,
    prepared: Prepared,
}

impl Batch {
    /// Adds the whole requests that a runnable client has sent.
    pub fn gather(&mut self, id: ClientId, inbox: &mut Inbox, node: &mut Node) {
        let max_bulk_len = match node.clients[id].kind {
            // The master has limits of its own, and has executed what it sends.
            ClientKind::Master => Entry::MAX_KEY_LEN,
            _ => node.config.proto_max_bulk_len.min(Entry::MAX_KEY_LEN),
        };
        let limits = Limits { max_bulk_len, authenticated: !node.clients.must_authenticate(id) };
        let (mut input, mut position) = (inbox.input.unread(), inbox.input.position());
        if inbox.parser_position != position {
            inbox.parser.reset();
        }
        for taken in 0..MAX_REQUESTS {
            let request = match inbox.parser.parse(input, limits) {
                Ok(Some(request)) => request,
                Ok(None) => {
                    inbox.has_requests = false;
                    break;
                }
                // The requests before it are answered first, and may change the limits.
                Err(_) if taken > 0 => break,
                Err(error) => {
                    let text = format!("ERR Protocol error: {error}");
                    node.stats.count_error(&text);
                    let client = node.clients.touch(id);
                    tracing::debug!("Closing {}: {text}", client.peer_address);
                    client.out.error(text);
                    client.flags.insert(ClientFlags::CLOSING);
                    break;
                }
            };
            let bytes = request.unquoted.unwrap_or(input);
            self.requests.push(Request {
                client: id,
                position,
                length: request.length,
                spans: self.spans.len()..self.spans.len() + request.spans.len(),
                unquoted: request.unquoted.map(|_| self.unquoted.len()),
                prepared: Prepared::new(|index| Some(&bytes[request.spans.get(index)?.clone()])),
            });
            self.spans.extend_from_slice(request.spans);
            self.unquoted.extend_from_slice(request.unquoted.unwrap_or_default());
            (input, position) = (&input[request.length..], position + request.length as u64);
        }
        inbox.parser_position = position;
    }

    /// Executes every request, and leaves the batch empty.
    pub fn execute(&mut self, io: &mut impl Io, node: &mut Node) {
        for window in self.requests.chunks(PREFETCH_WINDOW) {
            // Clients of other databases lose only the benefit.
            let db = node.clients.get(window[0].client).map_or(0, |client| client.db);
            let addresses = window.iter().filter_map(|request| request.prepared.address);
            node.keyspace[db].prefetch(addresses.clone());
            node.usage.prefetch(addresses);
            for run in window.chunk_by(|a, b| a.client == b.client) {
                self.execute_run(run, io, node);
            }
        }
        self.requests.clear();
        self.spans.clear();
        self.spans.shrink_to(KEPT_SPANS);
        self.unquoted.clear();
    }

    /// Executes consecutive requests of one client.
    fn execute_run(&self, run: &[Request], io: &mut impl Io, node: &mut Node) {
        let id = run[0].client;
        let Some(inbox) = io.inbox(id) else { return };
        let is_master = node.clients[id].kind == ClientKind::Master;
        if is_master && node.scripts.is_busy() {
            inbox.has_requests = true;
            node.clients.touch(id);
            return;
        }
        // The input is set aside, as a long script serves other clients meanwhile.
        let mut input = std::mem::take(&mut inbox.input);
        let executed = run.iter().take_while(|request| {
            if request.position != input.position() || !node.clients[id].is_runnable() {
                return false;
            }
            let bytes = request.unquoted.map_or(input.unread(), |start| &self.unquoted[start..]);
            let spans = self.spans[request.spans.clone()].iter();
            let args: SmallVec<[&[u8]; 16]> = spans.map(|span| &bytes[span.clone()]).collect();
            let step = node.execute(id, &args, request.prepared, io);
            drop(args);
            if step == Step::Done {
                if is_master {
                    node.handle_master_request(id, &input.unread()[..request.length]);
                }
                input.consume(request.length);
            }
            step == Step::Done
        });
        let stopped_early = executed.count() < run.len();
        node.clients[id].unread = input.unread().len();
        node.enforce_output_limit(id);
        let inbox = io.inbox(id).expect("a running client is not closed");
        inbox.has_requests |= stopped_early;
        inbox.input = input;
    }
}
