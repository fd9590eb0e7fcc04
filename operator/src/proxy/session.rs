//! One client's connection: reads its requests, has them answered, and bounds what it holds.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, ready};
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::ProxyState;
use super::batch::Batch;
use super::memory_budget::Charge;
use super::merge::error;
use super::pool::Pool;
use super::request::{Malformed, OwnedRequest, Parser, Request};
use super::subscriptions::Subscriptions;
use super::table::{CommandInfo, Routing, Table};
use super::transaction::{Transaction, WatchState};
use crate::client::dial::Stream;
use crate::client::wire::Wire;
use crate::model::topology::Slot;

const FIRST_BATCH_COMMANDS: usize = 16;
const MAX_BATCH_COMMANDS: usize = 1024;
/// A longer request gets a link to itself. It would hold up others, and a node may be set to close
/// the connection for it.
const MAX_SHARED_BYTES: usize = 512 * 1024;
/// The limit on a request until a node has accepted the client's login.
const MAX_UNAUTHENTICATED_BYTES: usize = 16 * 1024;
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(5);
const EVICTED: &str = "ERR the proxy's buffers are full, and this client holds the most of them. \
     It is closed; its commands that have no reply may or may not have run";

pub struct ClientSession {
    pub proxy: Rc<ProxyState>,
    pub wire: Wire,
    /// Covers all that the session holds, except the replies that its links are still receiving.
    pub buffers: Charge,
    parser: Parser,
    pub batch: Batch,
    /// How many commands the next batch may have. It follows the size of the replies.
    window: usize,
    /// The links that it shares with clients of the same identity. `None` until its login is
    /// accepted.
    pub shared: Option<Rc<Pool>>,
    pub own: Rc<Pool>,
    pub id: u64,
    pub name: Option<Vec<u8>>,
    pub transaction: Option<Transaction>,
    pub watch: Option<WatchState>,
    pub subscriptions: Option<Subscriptions>,
    pub is_closing: bool,
}

/// Why no more requests go into the batch.
enum BatchEnd {
    NeedsInput,
    Full,
    /// This request is handled by itself, after the batch.
    Alone(OwnedRequest),
}

impl ClientSession {
    pub async fn serve(proxy: Rc<ProxyState>, stream: Stream, id: u64) {
        let (parser, batch, shared, own, name, transaction, watch, subscriptions) =
            Default::default();
        let (memory, mut eviction) = proxy.memory_budget.open(id, proxy.max_bytes);
        let mut session = Self {
            proxy,
            wire: Wire::new(stream),
            buffers: memory.charge(),
            parser,
            batch,
            window: FIRST_BATCH_COMMANDS,
            shared,
            own,
            id,
            name,
            transaction,
            watch,
            subscriptions,
            is_closing: false,
        };
        tokio::select! {
            biased;
            _ = &mut eviction => return session.leave_evicted().await,
            outcome = session.converse() => {
                _ = outcome.inspect_err(|error| tracing::debug!("client {id} is gone: {error}"));
            }
        }
        let Self { mut wire, buffers, .. } = { session };
        buffers.set(wire.held_bytes());
        tokio::select! {
            _ = eviction => {}
            _ = timeout(FAREWELL_TIMEOUT, poll_fn(|cx| wire.poll_send(cx))) => {}
        }
    }

    /// Tells an evicted client why, if that needs no waiting and no memory.
    async fn leave_evicted(mut self) {
        if self.wire.unsent() == 0 {
            self.wire.output.extend(error(EVICTED));
            _ = poll_fn(|cx| Poll::Ready(self.wire.poll_send(cx))).await;
        }
    }

    /// What it holds apart from its wire and its subscriptions, which grow while it waits.
    fn kept_bytes(&self) -> usize {
        self.parser.held_bytes()
            + self.batch.held_bytes()
            + self.transaction.as_ref().map_or(0, Transaction::held_bytes)
            + self.name.iter().chain(&self.own.identity.login).map(Vec::len).sum::<usize>()
    }

    async fn converse(&mut self) -> io::Result<()> {
        let table = match self.proxy.table().await {
            Ok(table) => table,
            Err(reply) => return self.refuse(reply),
        };
        // Where no password is needed, even the first request may be a long one.
        self.shared = self.proxy.pools.admit(&self.proxy.cluster, Default::default()).await.ok();
        while !self.is_closing && !self.proxy.is_stopping.get() {
            self.make_room().await?;
            let stop = self.gather(&table);
            let unread = self.wire.input().len();
            while self.batch.len() > 0 {
                let pool = self.shared.clone().expect("only an admitted client has a batch");
                self.run_batch(&pool, false).await?;
                self.make_room().await?;
            }
            match stop {
                _ if self.is_closing => {}
                Ok(BatchEnd::NeedsInput) if self.wire.input().len() == unread => {
                    self.idle().await?
                }
                Ok(BatchEnd::NeedsInput | BatchEnd::Full) => {}
                Ok(BatchEnd::Alone(held)) => {
                    let copy = self.buffers.memory.charge();
                    copy.set(held.held_bytes());
                    self.answer_alone(held.request(), &table).await?;
                }
                Err(fault) => return self.refuse(error(&format!("ERR Protocol error: {fault}"))),
            }
        }
        Ok(())
    }

    async fn make_room(&mut self) -> io::Result<()> {
        while self.wire.unsent() >= self.proxy.max_bytes {
            self.idle().await?;
        }
        Ok(())
    }

    fn refuse(&mut self, reply: Vec<u8>) -> io::Result<()> {
        self.wire.output.extend(reply);
        Ok(())
    }

    fn gather(&mut self, table: &Table) -> Result<BatchEnd, Malformed> {
        let is_plain = self.shared.is_some() && self.transaction.is_none() && !self.only_listens();
        let max_bytes =
            if self.shared.is_some() { self.proxy.max_bytes } else { MAX_UNAUTHENTICATED_BYTES };
        while self.batch.len() < self.window && self.batch.request_bytes() < MAX_SHARED_BYTES {
            let Some((request, length)) = self.parser.next(self.wire.input(), max_bytes)? else {
                return Ok(BatchEnd::NeedsInput);
            };
            let is_shared = |it: &&CommandInfo| {
                is_plain
                    && length <= MAX_SHARED_BYTES
                    && matches!(it.routing, Routing::One | Routing::Split(..))
            };
            let alone = match table.find(request).ok().filter(is_shared) {
                Some(command) if self.batch.offer(request, command) => None,
                Some(_) => return Ok(BatchEnd::Full),
                None => (request.len() > 0).then(|| request.hold()),
            };
            self.wire.consume(length);
            self.proxy.commands.update(|count| count + 1);
            if let Some(held) = alone {
                return Ok(BatchEnd::Alone(held));
            }
        }
        Ok(BatchEnd::Full)
    }

    async fn answer_alone(&mut self, request: Request<'_>, table: &Table) -> io::Result<()> {
        self.buffers.set(self.kept_bytes() + flowing_bytes(&self.wire, &self.subscriptions));
        let name = String::from_utf8_lossy(request.word(0).unwrap_or_default()).to_lowercase();
        // The client is a browser, which a web page has pointed at this port.
        self.is_closing |= name == "post" || name == "host:";
        let reply = match self.check(request, &name, table).await {
            Err(reply) => {
                self.transaction.iter_mut().for_each(|it| it.is_spoilt = true);
                reply
            }
            Ok(None) => b"+QUEUED\r\n".into(),
            Ok(Some(command)) if command.routing == Routing::Own => {
                self.answer_own(request, &name, command).await
            }
            Ok(Some(command)) => return self.forward(request, command).await,
        };
        self.wire.append(reply);
        Ok(())
    }

    /// Returns `None` if the request has been queued in a transaction.
    async fn check<'a>(
        &mut self,
        request: Request<'_>,
        name: &str,
        table: &'a Table,
    ) -> Result<Option<&'a CommandInfo>, Vec<u8>> {
        let command = table.find(request).map_err(|text| error(&text))?;
        let is_always_allowed = matches!(name, "quit" | "reset");
        if self.shared.is_none() && !is_always_allowed && !matches!(name, "auth" | "hello") {
            self.log_in(self.own.identity.clone()).await?;
        }
        if self.only_listens()
            && !is_always_allowed
            && name != "ping"
            && !name.ends_with("subscribe")
        {
            return Err(error(&format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / \
                 RESET are allowed in this context"
            )));
        }
        let steers = is_always_allowed || matches!(name, "multi" | "exec" | "discard" | "watch");
        match self.transaction.as_mut().filter(|_| !steers) {
            Some(transaction) => {
                transaction
                    .queue(request, command, self.proxy.max_bytes)
                    .map_err(|it| error(&it))?;
                Ok(None)
            }
            None => Ok(Some(command)),
        }
    }

    async fn forward(&mut self, request: Request<'_>, command: &CommandInfo) -> io::Result<()> {
        let mut pool = self.own.clone();
        if let Routing::All(merge) = command.routing {
            // The map is refreshed first, because a node that is no longer a master would still
            // answer.
            self.proxy.cluster.refresh().await;
            let mut shards = match self.proxy.cluster.shards().await {
                Ok(shards) => shards,
                Err(reply) => return self.refuse(reply),
            };
            let first = self.proxy.commands.get() as usize % shards.len();
            shards.rotate_left(first);
            self.batch.push_to_all(request, command, &shards, merge);
            pool = self.pool_for(request.bytes);
        } else {
            self.batch.push(request, command, command.first_key(request).map(Slot::of));
        }
        self.run_batch(&pool, command.routing == Routing::Blocking).await
    }

    /// Chooses the pool for a request that does not change the state of its connection.
    pub fn pool_for(&self, request: &[u8]) -> Rc<Pool> {
        let shared = self.shared.as_ref().filter(|_| request.len() <= MAX_SHARED_BYTES);
        shared.unwrap_or(&self.own).clone()
    }

    /// A blocking command is cancelled if its client disconnects, or it would pop an element that
    /// nobody receives.
    async fn run_batch(&mut self, pool: &Pool, may_block: bool) -> io::Result<()> {
        let kept = self.kept_bytes();
        let Self { proxy, wire, buffers, batch, subscriptions, .. } = self;
        let _busy = (!may_block).then(|| proxy.busy.clone());
        {
            let mut run = pin!(batch.run(&proxy.cluster, pool, &buffers.memory));
            poll_fn(|cx| {
                _ = wire.poll_send(cx)?;
                while may_block
                    && wire.input().len() < proxy.max_bytes
                    && wire.poll_receive(cx)?.is_ready()
                {}
                buffers.set(kept + flowing_bytes(wire, subscriptions));
                ready!(proxy.memory_budget.poll_settled(cx));
                run.as_mut().poll(cx).map(io::Result::Ok)
            })
            .await?;
        }
        let longest = batch.finish(&mut wire.output);
        self.window = (proxy.max_bytes / 4 / longest.max(1))
            .clamp(1, MAX_BATCH_COMMANDS.min(4 * self.window));
        self.is_closing |= batch.is_denied;
        Ok(())
    }

    /// Waits for input, for messages, or for room to write.
    ///
    /// Many clients write a whole pipeline before they read. So reading goes on while replies wait,
    /// until both buffers are full.
    async fn idle(&mut self) -> io::Result<()> {
        let kept = self.kept_bytes();
        let Self { proxy, wire, buffers, subscriptions, .. } = self;
        let was_full = wire.unsent() >= proxy.max_bytes;
        let mut review = subscriptions.as_ref().map(|_| Box::pin(sleep(REVIEW_INTERVAL)));
        poll_fn(|cx| {
            ready!(proxy.memory_budget.poll_settled(cx));
            _ = wire.poll_send(cx)?;
            let is_full = wire.unsent() >= proxy.max_bytes;
            if is_full && wire.input().len() >= proxy.max_bytes {
                tracing::warn!("closing a client that goes on sending and does not read");
                return Poll::Ready(Err(io::Error::from(io::ErrorKind::OutOfMemory)));
            }
            let has_news = !is_full
                && (was_full
                    || subscriptions.as_mut().is_some_and(|it| it.poll(cx).is_ready())
                    || review.as_mut().is_some_and(|it| it.as_mut().poll(cx).is_ready()));
            let has_input = wire.poll_receive(cx)?.is_ready();
            buffers.set(kept + flowing_bytes(wire, subscriptions));
            if has_news || has_input { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await?;
        if let Some(subscriptions) = subscriptions {
            let outcome = subscriptions.resubscribe(&proxy.cluster).await;
            wire.append(std::mem::take(&mut subscriptions.inbox));
            self.is_closing |= outcome.map_err(|reply| wire.output.extend(reply)).is_err();
        }
        Ok(())
    }

    /// In RESP2 a reply could not be told from a message.
    pub fn only_listens(&self) -> bool {
        self.subscriptions.is_some() && !self.own.identity.is_resp3
    }
}

fn flowing_bytes(wire: &Wire, subscriptions: &Option<Subscriptions>) -> usize {
    wire.held_bytes() + subscriptions.as_ref().map_or(0, Subscriptions::held_bytes)
}
