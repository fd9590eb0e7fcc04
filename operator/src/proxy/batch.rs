//! A run of one client's commands, sent to their nodes together and answered in order.
//!
//! A client has one batch under way at a time. A command that a node rejects is sent again in a
//! further round, still in order, so a later command cannot overtake an earlier one on the same
//! key.
//!
//! The replies share one budget, and a read whose reply does not fit is run again. That would be
//! wrong for a pop, or for a read that a later command has made stale. A batch with either is kept
//! short, and has room for every reply.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::ops::Range;
use std::rc::Rc;

use tokio::time::Instant;

use super::cluster::Upstream;
use super::link::{LinkFailure, ReplyBudget, TOO_LONG};
use super::memory_budget::ClientMemory;
use super::merge::{Merge, error};
use super::pool::Pool;
use super::request::Request;
use super::retry::{Rejection, Retry, unknown_outcome};
use super::table::{CommandInfo, Routing};
use crate::client::resp::encode;
use crate::client::resp::frame::{content, elements, is_error};
use crate::model::topology::Slot;

pub const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";
const OVERTAKEN: &str = "TRYAGAIN its slot is changing hands, and a later command has run first";
const KEPT_BYTES: usize = 64 * 1024;
const MAX_UNREPEATABLE_PARTS: usize = 16;

#[derive(Default)]
pub struct Batch {
    requests: Vec<u8>,
    parts: Vec<Part>,
    entries: VecDeque<BatchEntry>,
    /// The buffers that the replies are in.
    replies: Vec<Vec<u8>>,
    /// While the first entry is being run again by itself, how many buffers there were before.
    rerun: Option<usize>,
    read: SlotMarks,
    /// Whether the batch has a command that would not give the same reply if it ran again.
    is_unrepeatable: bool,
    /// Whether a node has stopped accepting the client's login.
    pub is_denied: bool,
}

/// One of the client's commands.
struct BatchEntry {
    parts: Range<usize>,
    /// How to merge the replies of the parts. `None` if there is only one part.
    merge: Option<(Merge, Vec<usize>)>,
}

/// A request to one node.
struct Part {
    request: Range<usize>,
    /// `None` if any master will do.
    slot: Option<Slot>,
    is_read: bool,
    has_one_key: bool,
    ask: Option<SocketAddr>,
    /// The index of the buffer that holds the reply, and the reply's range in it.
    reply: Option<(usize, Range<usize>)>,
    /// The last round in which it was sent.
    round: u32,
}

/// A bit for each slot.
struct SlotMarks([u64; Slot::COUNT / 64]);

/// The parts for one node, in one round.
struct NodeBatch {
    node: SocketAddr,
    requests: Vec<u8>,
    /// The part that each request belongs to; `None` for an ASKING.
    parts: Vec<Option<usize>>,
}

impl Default for SlotMarks {
    fn default() -> Self {
        Self([0; _])
    }
}

impl SlotMarks {
    fn insert(&mut self, slot: Slot) {
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
    }

    fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] & 1 << (slot.index() % 64) != 0
    }
}

impl Batch {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn request_bytes(&self) -> usize {
        self.requests.len()
    }

    /// The memory that the batch takes, with each part's copy on a link, but without the replies
    /// that have yet to come.
    pub fn held_bytes(&self) -> usize {
        self.requests.len()
            + self.parts.iter().map(|it| size_of::<Part>() + it.request.len()).sum::<usize>()
            + self.replies.iter().map(Vec::len).sum::<usize>()
    }

    /// Adds the request if it fits, and returns whether it did. The first always fits.
    pub fn offer(&mut self, request: Request, command: &CommandInfo) -> bool {
        let slot = command.first_key(request).map(Slot::of);
        let step = if let Routing::Split(step, _) = command.routing { step } else { request.len() };
        let further_keys = (1 + step..request.len()).step_by(step);
        let parts = self.parts.len() + 1 + further_keys.len();
        let further_slots = further_keys.filter_map(|at| request.word(at)).map(Slot::of);
        let mut slots = slot.into_iter().chain(further_slots);
        let is_unrepeatable = self.is_unrepeatable
            || command.takes(request)
            || (!command.is_read && slots.any(|slot| self.read.contains(slot)));
        if is_unrepeatable && parts > MAX_UNREPEATABLE_PARTS && !self.parts.is_empty() {
            return false;
        }
        self.is_unrepeatable = is_unrepeatable;
        self.push(request, command, slot);
        true
    }

    /// `slot` is that of its first key.
    pub fn push(&mut self, request: Request, command: &CommandInfo, slot: Option<Slot>) {
        match command.routing {
            Routing::Split(step, _) if request.len() == 1 + step => {
                self.push_to(request.bytes, command, slot);
                self.parts.last_mut().expect("it was just added").has_one_key = true;
            }
            Routing::Split(step, merge)
                if request.words().skip(1).step_by(step).any(|key| Some(Slot::of(key)) != slot) =>
            {
                self.push_split(request, command, step, merge);
            }
            _ => self.push_to(request.bytes, command, slot),
        }
    }

    pub fn push_to(&mut self, request: &[u8], command: &CommandInfo, slot: Option<Slot>) {
        let request = self.keep(request);
        self.add_part(request, command, slot);
        self.entries
            .push_back(BatchEntry { parts: self.parts.len() - 1..self.parts.len(), merge: None });
    }

    /// `shards` has one slot of each master.
    pub fn push_to_all(
        &mut self,
        request: Request,
        command: &CommandInfo,
        shards: &[Slot],
        merge: Merge,
    ) {
        let (first, request) = (self.parts.len(), self.keep(request.bytes));
        shards.iter().for_each(|&slot| self.add_part(request.clone(), command, Some(slot)));
        self.entries.push_back(BatchEntry {
            parts: first..self.parts.len(),
            merge: Some((merge, Vec::new())),
        });
    }

    fn push_split(&mut self, request: Request, command: &CommandInfo, step: usize, merge: Merge) {
        let words = Vec::from_iter(request.words());
        let (mut groups, mut places) = (Vec::new(), BTreeMap::new());
        let order = words[1..].chunks(step).map(|item| {
            let slot = Slot::of(item[0]);
            let place = *places.entry(slot).or_insert_with(|| {
                groups.push((slot, vec![words[0]]));
                groups.len() - 1
            });
            groups[place].1.extend(item);
            place
        });
        let (order, first) = (order.collect(), self.parts.len());
        for (slot, words) in groups {
            let start = self.requests.len();
            encode(&words, &mut self.requests);
            self.add_part(start..self.requests.len(), command, Some(slot));
            self.parts.last_mut().expect("it was just added").has_one_key = words.len() == step + 1;
        }
        self.entries
            .push_back(BatchEntry { parts: first..self.parts.len(), merge: Some((merge, order)) });
    }

    fn keep(&mut self, request: &[u8]) -> Range<usize> {
        self.requests.extend_from_slice(request);
        self.requests.len() - request.len()..self.requests.len()
    }

    fn add_part(&mut self, request: Range<usize>, command: &CommandInfo, slot: Option<Slot>) {
        let &CommandInfo { is_read, has_one_key, .. } = command;
        if let Some(slot) = slot.filter(|_| is_read) {
            self.read.insert(slot);
        }
        self.parts.push(Part {
            request,
            slot,
            is_read,
            has_one_key,
            ask: None,
            reply: None,
            round: 0,
        });
    }

    /// Runs rounds until every part has a reply. The client's limit applies to all replies
    /// together, or to each one if the batch is unrepeatable.
    pub async fn run(&mut self, cluster: &Rc<Upstream>, pool: &Pool, memory: &Rc<ClientMemory>) {
        let room = if self.is_unrepeatable { self.parts.len() } else { 1 };
        let (mut retry, budget) = (Retry::new(), ReplyBudget::new(memory, room));
        while let Some(why) = self.round(cluster, pool, &budget, &mut retry).await {
            self.refuse_overtaken(retry.failures);
            if let Err(reply) = retry.after(cluster, &why).await {
                let open = Vec::from_iter((0..self.parts.len()).filter(|&it| self.is_open(it)));
                return open.into_iter().for_each(|part| self.answer(part, reply.clone()));
            }
        }
    }

    /// Writes the replies, and returns the length of the longest. It stops at a read whose reply had
    /// no room beside the others. The batch is then not empty, and is to be run again.
    pub fn finish(&mut self, out: &mut Vec<u8>) -> usize {
        let mut longest = 0;
        while let Some(BatchEntry { parts, merge }) = self.entries.pop_front() {
            if self.reopen(parts.clone()) {
                self.entries.push_front(BatchEntry { parts, merge });
                return usize::MAX;
            }
            let start = out.len();
            match merge {
                None => out.extend_from_slice(self.reply(parts.start)),
                Some((merge, order)) => {
                    merge.apply(
                        &Vec::from_iter(parts.clone().map(|it| self.reply(it))),
                        &order,
                        out,
                    );
                }
            }
            longest = longest.max(out.len() - start);
            self.rerun.take().inspect(|&buffers| self.replies.truncate(buffers));
        }
        self.requests.clear();
        self.requests.shrink_to(KEPT_BYTES);
        (self.read, self.is_unrepeatable) = Default::default();
        self.parts.clear();
        self.parts.shrink_to(KEPT_BYTES / size_of::<Part>());
        self.replies.clear();
        longest
    }

    /// Returns why another round is needed, if one is.
    async fn round(
        &mut self,
        cluster: &Rc<Upstream>,
        pool: &Pool,
        budget: &Rc<ReplyBudget>,
        retry: &mut Retry,
    ) -> Option<String> {
        let (bundles, mut why) = self.bundle(cluster, retry.failures);
        // A blocking command is always alone.
        let began = (retry.failures > 0 && self.parts.len() == 1).then(Instant::now);
        let send = |NodeBatch { node, requests, parts }| {
            (pool.link(cluster, node).send(requests, parts.len(), budget), parts)
        };
        for (answers, parts) in Vec::from_iter(bundles.into_iter().map(send)) {
            let answers = answers.await;
            let (buffer, mut start) = (self.replies.len(), 0);
            for (&part, &end) in parts.iter().zip(&answers.ends) {
                let range = std::mem::replace(&mut start, end)..end;
                let Some(part) = part.map(|index| &mut self.parts[index]) else { continue };
                let reply = &answers.bytes[range.clone()];
                match Rejection::read(reply, part.slot, cluster) {
                    None => part.reply = Some((buffer, range)),
                    Some(rejection) => {
                        part.ask =
                            if let Rejection::Ask(node) = rejection { Some(node) } else { None };
                        why = Some(String::from_utf8_lossy(content(reply)).into_owned());
                    }
                }
            }
            self.replies.push(answers.bytes);
            if let (Some(began), None | Some(LinkFailure::Lost(_))) = (began, &answers.failure) {
                retry.was_held(began.elapsed());
            }
            if let Some(failure) = answers.failure {
                cluster.mark_stale();
                for &part in parts[answers.ends.len()..].iter().flatten() {
                    why = self.fail(part, &failure).or(why);
                }
            }
        }
        why
    }

    fn bundle(&mut self, cluster: &Upstream, round: u32) -> (Vec<NodeBatch>, Option<String>) {
        let (map, mut bundles, mut why) = (cluster.map.borrow(), Vec::<NodeBatch>::new(), None);
        for (index, part) in self.parts.iter_mut().enumerate().filter(|(_, it)| it.reply.is_none())
        {
            let Some(node) = part.ask.or_else(|| map.node_for(part.slot, round)) else {
                why = Some("its slot has no master".into());
                continue;
            };
            let place = bundles.iter().position(|it| it.node == node).unwrap_or_else(|| {
                bundles.push(NodeBatch {
                    node,
                    requests: Vec::with_capacity(512),
                    parts: Vec::with_capacity(16),
                });
                bundles.len() - 1
            });
            let bundle = &mut bundles[place];
            if part.ask.is_some() {
                bundle.requests.extend_from_slice(ASKING);
                bundle.parts.push(None);
            }
            bundle.requests.extend_from_slice(&self.requests[part.request.clone()]);
            bundle.parts.push(Some(index));
            part.round = round;
        }
        (bundles, why)
    }

    /// Handles a part's failure, and returns the reason if the part should be sent again.
    fn fail(&mut self, part: usize, failure: &LinkFailure) -> Option<String> {
        self.parts[part].ask = None;
        match failure {
            LinkFailure::Lost(why) if !self.parts[part].is_read => {
                self.answer(part, unknown_outcome(why))
            }
            LinkFailure::Lost(why) | LinkFailure::Unreachable(why) => return Some(why.clone()),
            LinkFailure::Denied(reply) => {
                self.is_denied = true;
                self.answer(part, reply.clone());
            }
        }
        None
    }

    /// A node may reject one command and run the next. Sending the first again would reverse their
    /// order.
    fn refuse_overtaken(&mut self, round: u32) {
        let mut later = BTreeMap::<Option<Slot>, Vec<usize>>::new();
        for index in (0..self.parts.len()).rev() {
            let part = &self.parts[index];
            let ran = later.entry(part.slot).or_default();
            match &part.reply {
                Some((buffer, range)) => {
                    let has_run = !is_error(&self.replies[*buffer][range.clone()]) || !part.is_read;
                    ran.extend((has_run && part.round == round).then_some(index));
                }
                None if ran.iter().any(|&other| self.conflict(part, &self.parts[other])) => {
                    self.answer(index, error(OVERTAKEN));
                }
                None => {}
            }
        }
    }

    /// Returns whether it has marked an entry's parts to be sent again.
    fn reopen(&mut self, parts: Range<usize>) -> bool {
        let lacks_room = |index| {
            is_error(self.reply(index)) && content(self.reply(index)) == TOO_LONG.as_bytes()
        };
        let is_repeatable = |part: &Part| {
            part.is_read && !self.parts[parts.end..].iter().any(|later| self.conflict(part, later))
        };
        let is_due = self.rerun.is_none()
            && parts.len() < self.parts.len()
            && parts.clone().any(lacks_room)
            && self.parts[parts.clone()].iter().all(is_repeatable);
        if is_due {
            self.parts[parts].iter_mut().for_each(|part| part.reply = None);
            self.rerun = Some(self.replies.len());
        }
        is_due
    }

    /// Whether the order of two parts matters: they may have a key in common, and one of them
    /// writes.
    fn conflict(&self, a: &Part, b: &Part) -> bool {
        let are_apart = || a.has_one_key && b.has_one_key && self.key(a) != self.key(b);
        !(a.slot != b.slot || (a.is_read && b.is_read) || are_apart())
    }

    fn reply(&self, part: usize) -> &[u8] {
        let (buffer, range) = self.parts[part].reply.clone().expect("the batch has run");
        &self.replies[buffer][range]
    }

    fn key(&self, part: &Part) -> Option<&[u8]> {
        elements(&self.requests[part.request.clone()]).nth(1)
    }

    fn is_open(&self, part: usize) -> bool {
        self.parts[part].reply.is_none()
    }

    fn answer(&mut self, part: usize, reply: Vec<u8>) {
        self.parts[part].reply = Some((self.replies.len(), 0..reply.len()));
        self.replies.push(reply);
    }
}
