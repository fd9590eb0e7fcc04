//! A connection to a node, and the task that runs it.
//!
//! The task takes jobs from any number of clients, writes them in one go, and gives each its
//! replies. It never reconnects or retries: it only reports the outcome of each job.

use std::cell::Cell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, Interval, MissedTickBehavior, interval_at};

use super::cluster::Upstream;
use super::memory_budget::{Charge, ClientMemory};
use super::merge::error;
use super::pool::Identity;
use crate::client::resp::frame::Scanner;
use crate::client::wire::Wire;

/// A node that the cluster has flagged FAIL gets one to two ticks to answer.
const TICK: Duration = Duration::from_millis(500);
/// Past this, jobs wait for the node to read.
const MAX_UNSENT_BYTES: usize = 64 * 1024;

pub const TOO_LONG: &str =
    "ERR the command has run, but its reply is past the proxy's buffer limit";

#[derive(Clone)]
pub struct Link(mpsc::UnboundedSender<Job>);

/// How many bytes of replies a client may be holding.
pub struct ReplyBudget {
    room: usize,
    used: Charge,
}

/// Requests of one client. A link has at most one job of each client at a time.
struct Job {
    /// The client owns the requests until they are sent, so the job of a disconnected client holds
    /// almost no memory.
    requests: Weak<Cell<Vec<u8>>>,
    count: usize,
    budget: Rc<ReplyBudget>,
    done: oneshot::Sender<JobReplies>,
    answers: JobReplies,
}

#[derive(Default)]
pub struct JobReplies {
    pub bytes: Vec<u8>,
    /// Where each reply ends.
    pub ends: Vec<usize>,
    /// Why the remaining requests have no reply.
    pub failure: Option<LinkFailure>,
}

#[derive(Clone, Debug)]
pub enum LinkFailure {
    /// The requests were not sent.
    Unreachable(String),
    /// The requests were not sent, because the node answered the login with this error.
    Denied(Vec<u8>),
    /// The requests may have run.
    Lost(String),
}

struct Driver {
    node: SocketAddr,
    cluster: Rc<Upstream>,
    wire: Wire,
    /// Not yet sent.
    queued: VecDeque<Job>,
    waiting: VecDeque<Job>,
    scanner: Scanner,
    /// Whether the reply that is arriving is being thrown away.
    is_over_budget: bool,
    ticks: Interval,
    is_suspect: bool,
}

impl ReplyBudget {
    /// A budget with room for `count` replies of the maximum length.
    pub fn new(memory: &Rc<ClientMemory>, count: usize) -> Rc<Self> {
        Rc::new(Self { room: memory.max_bytes.saturating_mul(count), used: memory.charge() })
    }

    /// Whether a reply, of which `held` bytes have arrived, may grow by `more`.
    fn allows(&self, held: usize, more: usize) -> bool {
        let memory = &self.used.memory;
        self.used.bytes() + more <= self.room
            && held + more <= memory.max_bytes
            && !memory.is_evicted()
    }
}

impl Link {
    /// The link closes when its last clone is dropped, which also ends a blocking command.
    pub fn open(cluster: &Rc<Upstream>, node: SocketAddr, identity: Identity) -> Self {
        let (sender, jobs) = mpsc::unbounded_channel();
        tokio::task::spawn_local(run(cluster.clone(), node, identity, jobs));
        Self(sender)
    }

    pub fn is_open(&self) -> bool {
        !self.0.is_closed()
    }

    pub fn is(&self, other: &Self) -> bool {
        self.0.same_channel(&other.0)
    }

    /// The requests are queued at once, and not when the result is awaited. Dropping the result
    /// withdraws them, if they are still in the queue.
    pub fn send(
        &self,
        requests: Vec<u8>,
        count: usize,
        budget: &Rc<ReplyBudget>,
    ) -> impl Future<Output = JobReplies> + use<> {
        let (done, outcome) = oneshot::channel();
        let answers = JobReplies { ends: Vec::with_capacity(count), ..JobReplies::default() };
        let kept = Rc::new(Cell::new(requests));
        let requests = Rc::downgrade(&kept);
        _ = self.0.send(Job { requests, count, budget: budget.clone(), done, answers });
        async {
            let _kept = kept;
            outcome.await.unwrap_or_else(|_| {
                let failure = Some(LinkFailure::Unreachable("the connection was closed".into()));
                JobReplies { failure, ..JobReplies::default() }
            })
        }
    }
}

impl JobReplies {
    pub fn replies(&self) -> impl Iterator<Item = &[u8]> {
        let starts = [&0].into_iter().chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }
}

impl Job {
    fn fail(mut self, failure: &LinkFailure) {
        self.answers.failure = Some(failure.clone());
        _ = self.done.send(self.answers);
    }
}

async fn run(
    cluster: Rc<Upstream>,
    node: SocketAddr,
    identity: Identity,
    mut jobs: mpsc::UnboundedReceiver<Job>,
) {
    let wire = match identity.connect(&cluster, node).await {
        Ok(wire) => wire,
        Err(failure) => {
            jobs.close();
            while let Ok(job) = jobs.try_recv() {
                job.fail(&failure);
            }
            return;
        }
    };
    let mut ticks = interval_at(Instant::now() + TICK, TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (queued, waiting, scanner, is_over_budget, is_suspect) = Default::default();
    let mut driver =
        Driver { node, cluster, wire, queued, waiting, scanner, is_over_budget, ticks, is_suspect };
    if let Err(error) = poll_fn(|cx| driver.poll(cx, &mut jobs)).await {
        let failure = LinkFailure::Lost(format!("{node}: {error}"));
        driver.waiting.into_iter().for_each(|job| job.fail(&failure));
    }
}

impl Driver {
    fn poll(
        &mut self,
        cx: &mut Context,
        jobs: &mut mpsc::UnboundedReceiver<Job>,
    ) -> Poll<io::Result<()>> {
        // Reading comes first, so that nothing is sent into a connection that is known to be closed.
        while self.wire.poll_receive(cx)?.is_ready() {
            self.is_suspect = false;
            self.deliver()?;
        }
        while self.ticks.poll_tick(cx).is_ready() {
            let was_suspect = self.is_suspect;
            self.is_suspect = !self.cluster.map.borrow().is_up(self.node);
            if was_suspect && self.is_suspect {
                return Poll::Ready(Err(io::Error::other("the cluster takes it to have failed")));
            }
        }
        while let Poll::Ready(job) = jobs.poll_recv(cx) {
            let Some(job) = job else { return Poll::Ready(Ok(())) };
            self.queued.push_back(job);
        }
        loop {
            while self.wire.unsent() < MAX_UNSENT_BYTES
                && let Some(job) = self.queued.pop_front()
            {
                if let Some(requests) = job.requests.upgrade() {
                    self.wire.append(requests.take());
                    self.waiting.push_back(job);
                }
            }
            _ = self.wire.poll_send(cx)?;
            if self.queued.is_empty() || self.wire.unsent() >= MAX_UNSENT_BYTES {
                return Poll::Pending;
            }
        }
    }

    fn deliver(&mut self) -> io::Result<()> {
        while !self.wire.input().is_empty() {
            let unasked = || io::Error::other("it sent a reply to no request");
            let Job { count, budget, answers, .. } =
                self.waiting.front_mut().ok_or_else(unasked)?;
            let (length, is_whole) = self.scanner.scan(self.wire.input())?;
            let start = answers.ends.last().copied().unwrap_or(0);
            let held = answers.bytes.len() - start;
            // A short reply always fits, so that a write is not reported as failed for its `+OK`.
            let is_short = is_whole && held == 0 && length <= TOO_LONG.len();
            self.is_over_budget |= !is_short && !budget.allows(held, length);
            if self.is_over_budget {
                budget.used.set(budget.used.bytes() - held);
                answers.bytes.truncate(start);
                if held > 0 {
                    answers.bytes.shrink_to_fit();
                }
            } else {
                budget.used.set(budget.used.bytes() + length);
                answers.bytes.extend_from_slice(&self.wire.input()[..length]);
            }
            self.wire.consume(length);
            if !is_whole {
                break;
            }
            if std::mem::take(&mut self.is_over_budget) {
                answers.bytes.extend(error(TOO_LONG));
            }
            answers.ends.push(answers.bytes.len());
            if answers.ends.len() == *count
                && let Some(job) = self.waiting.pop_front()
            {
                _ = job.done.send(job.answers);
            }
        }
        Ok(())
    }
}
