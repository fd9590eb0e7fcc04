//! MULTI, EXEC and WATCH, within one slot.
//!
//! The commands wait in the proxy until EXEC, when their slot is known. They then go over a link of
//! the client's own, which is also where its WATCH is.

use std::rc::Rc;

use super::batch::ASKING;
use super::cluster::Upstream;
use super::link::{JobReplies, Link, LinkFailure, ReplyBudget};
use super::memory_budget::ClientMemory;
use super::merge::error;
use super::pool::Pool;
use super::request::Request;
use super::retry::{Rejection, Retry, unknown_outcome};
use super::table::{CommandInfo, Routing};
use crate::client::resp::frame::{content, is_error};
use crate::model::topology::Slot;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
const UNWATCH: &[u8] = b"*1\r\n$7\r\nUNWATCH\r\n";
const ONE_SLOT: &str =
    "CROSSSLOT the keys of a transaction, and those it watches, must be in one slot";

#[derive(Default)]
pub struct Transaction {
    requests: Vec<u8>,
    count: usize,
    slot: Option<Slot>,
    pub is_spoilt: bool,
}

pub struct WatchState {
    slot: Slot,
    /// `None` once a change could have gone unnoticed.
    link: Option<Link>,
}

/// What a transaction needs to reach the nodes on the client's own links.
#[derive(Clone, Copy)]
pub struct Route<'a> {
    pub cluster: &'a Rc<Upstream>,
    pub pool: &'a Pool,
    pub memory: &'a Rc<ClientMemory>,
}

enum ExecAttempt {
    Answered(Vec<u8>),
    /// Nothing has run.
    Failed(Option<Rejection>, String),
}

impl Transaction {
    pub fn new(watch: Option<&WatchState>) -> Self {
        Self { slot: watch.map(|watch| watch.slot), ..Self::default() }
    }

    /// The memory of the queued commands, including the copy that will be sent.
    pub fn held_bytes(&self) -> usize {
        2 * self.requests.len()
    }

    pub fn queue(
        &mut self,
        request: Request,
        command: &CommandInfo,
        max_bytes: usize,
    ) -> Result<(), String> {
        let is_ping = request.word(0).is_some_and(|name| name.eq_ignore_ascii_case(b"ping"));
        if matches!(command.routing, Routing::All(_) | Routing::Own) && !is_ping {
            return Err("ERR the proxy cannot run this command in a transaction".into());
        }
        if self.requests.len() + request.bytes.len() > max_bytes {
            return Err(format!(
                "ERR the transaction is longer than the proxy's {max_bytes} bytes"
            ));
        }
        let slot = command.first_key(request).map(Slot::of);
        if slot.zip(self.slot).is_some_and(|(slot, before)| slot != before) {
            return Err(ONE_SLOT.into());
        }
        (self.slot, self.count) = (self.slot.or(slot), self.count + 1);
        self.requests.extend_from_slice(request.bytes);
        Ok(())
    }

    pub async fn execute(self, watch: Option<WatchState>, route: Route<'_>) -> Vec<u8> {
        if self.is_spoilt {
            route.unwatch(watch).await;
            return error("EXECABORT Transaction discarded because of previous errors.");
        }
        let Some(watch) = watch else {
            return route
                .persist(self.slot, async |link, asks| self.attempt(link, asks, route).await)
                .await;
        };
        // If the slot has moved, the new node watches nothing. So the client gets the reply for a
        // changed key, and starts over.
        if let Some(link) = &watch.link
            && let ExecAttempt::Answered(reply) = self.attempt(link, false, route).await
        {
            return reply;
        }
        watch.link.inspect(|link| route.pool.close(link));
        if route.pool.identity.is_resp3 { b"_\r\n".into() } else { b"*-1\r\n".into() }
    }

    /// The commands are sent only once MULTI has succeeded, since without it they would run one by
    /// one.
    async fn attempt(&self, link: &Link, asks: bool, route: Route<'_>) -> ExecAttempt {
        match route.prepare(link, asks, MULTI, self.slot).await {
            ExecAttempt::Answered(reply) if !is_error(&reply) => {}
            other => return other,
        }
        let answers = route.send(link, [&self.requests, EXEC].concat(), self.count + 1).await;
        match &answers.failure {
            Some(LinkFailure::Lost(why)) => return ExecAttempt::Answered(unknown_outcome(why)),
            Some(failure) => return failure.into(),
            None => {}
        }
        let outcome = answers.replies().last().unwrap_or_default();
        let Some(cause) = answers.replies().find(|it| is_error(it)).filter(|_| is_error(outcome))
        else {
            return ExecAttempt::Answered(outcome.into());
        };
        match route.judge(cause, self.slot) {
            ExecAttempt::Answered(_) if cause != outcome => {
                let cause = String::from_utf8_lossy(content(cause));
                ExecAttempt::Answered(error(&format!(
                    "EXECABORT Transaction discarded because of: {cause}"
                )))
            }
            other => other,
        }
    }
}

impl Route<'_> {
    pub async fn watch(self, request: Request<'_>, watch: &mut Option<WatchState>) -> Vec<u8> {
        let slot = Slot::of(request.word(1).unwrap_or_default());
        if watch.as_ref().is_some_and(|watch| watch.slot != slot) {
            return error(ONE_SLOT);
        }
        let attempt = async |link: &Link, asks| {
            let attempt = self.prepare(link, asks, request.bytes, Some(slot)).await;
            if matches!(&attempt, ExecAttempt::Answered(reply) if !is_error(reply)) {
                let watch = watch.get_or_insert(WatchState { slot, link: Some(link.clone()) });
                if asks || !watch.link.as_ref().is_some_and(|first| first.is(link)) {
                    watch.link.take().iter().chain([link]).for_each(|it| self.pool.close(it));
                }
            }
            attempt
        };
        self.persist(Some(slot), attempt).await
    }

    pub async fn unwatch(self, watch: Option<WatchState>) {
        if let Some(link) = watch.and_then(|watch| watch.link)
            && self.send(&link, UNWATCH.into(), 1).await.bytes != b"+OK\r\n"
        {
            self.pool.close(&link);
        }
    }

    /// Retries, following redirections, until an attempt is answered.
    async fn persist(
        self,
        slot: Option<Slot>,
        mut attempt: impl AsyncFnMut(&Link, bool) -> ExecAttempt,
    ) -> Vec<u8> {
        let (mut retry, mut ask) = (Retry::new(), None);
        loop {
            let owner = self.cluster.map.borrow().node_for(slot, retry.failures);
            let outcome = match ask.or(owner) {
                Some(node) => attempt(&self.pool.link(self.cluster, node), ask.is_some()).await,
                None => ExecAttempt::Failed(None, "its slot has no master".into()),
            };
            let (rejection, why) = match outcome {
                ExecAttempt::Answered(reply) => return reply,
                ExecAttempt::Failed(rejection, why) => (rejection, why),
            };
            ask = if let Some(Rejection::Ask(node)) = rejection { Some(node) } else { None };
            if let Err(reply) = retry.after(self.cluster, &why).await {
                return reply;
            }
        }
    }

    /// Sends a request that changes no data.
    async fn prepare(
        self,
        link: &Link,
        asks: bool,
        request: &[u8],
        slot: Option<Slot>,
    ) -> ExecAttempt {
        let requests = [if asks { ASKING } else { b"" }, request].concat();
        let answers = self.send(link, requests, 1 + usize::from(asks)).await;
        match &answers.failure {
            Some(failure) => failure.into(),
            None => self.judge(answers.replies().last().unwrap_or_default(), slot),
        }
    }

    fn judge(self, reply: &[u8], slot: Option<Slot>) -> ExecAttempt {
        match Rejection::read(reply, slot, self.cluster) {
            None => ExecAttempt::Answered(reply.into()),
            rejection => {
                ExecAttempt::Failed(rejection, String::from_utf8_lossy(content(reply)).into())
            }
        }
    }

    async fn send(self, link: &Link, requests: Vec<u8>, count: usize) -> JobReplies {
        let answers = link.send(requests, count, &ReplyBudget::new(self.memory, 1)).await;
        self.pool
            .is_denied
            .update(|was| was || matches!(answers.failure, Some(LinkFailure::Denied(_))));
        answers
    }
}

impl From<&LinkFailure> for ExecAttempt {
    fn from(failure: &LinkFailure) -> Self {
        match failure {
            LinkFailure::Denied(reply) => Self::Answered(reply.clone()),
            LinkFailure::Unreachable(why) | LinkFailure::Lost(why) => {
                Self::Failed(None, why.clone())
            }
        }
    }
}
