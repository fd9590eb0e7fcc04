//! The limits on what clients hold, and on how long they idle. A client that passes one is closed.
//!
//! One request can ask for any amount, as an MGET that names a big key many times does. So the hard
//! output limit also holds while a command runs: past it the command goes on to its end, which
//! keeps a transaction whole, but its reply is no longer kept.

use std::time::Duration;

use super::{ClientFlags, ClientId, ClientKind, Clients};
use crate::clock::Clock;
use crate::config::{ClientMemoryLimit, Config, OutputLimit};

const UNLIMITED: OutputLimit = OutputLimit { hard: 0, soft: 0, soft_for: Duration::ZERO };

/// Whoever can connect can send requests and never read the errors.
const STRANGER: OutputLimit = OutputLimit { hard: 256 * 1024, ..UNLIMITED };

/// What a client that has yet to log in may have waiting to be executed.
const MAX_FROM_STRANGER: usize = 1 << 20;

/// Room for replies that a client keeps, until it has been idle for [`QUIET_MS`].
const KEPT_REPLY_BYTES: usize = 64 * 1024;
const QUIET_MS: i64 = 2000;

impl Clients {
    /// How many bytes of replies may wait for the client, if there is a limit.
    #[inline]
    pub(crate) fn hard_output_limit(&self, id: ClientId, config: &Config) -> Option<usize> {
        Some(self.output_limit(id, config).hard).filter(|&bytes| bytes > 0)
    }

    /// Kills the client if it has let more replies pile up than it may.
    pub(crate) fn enforce_output_limit(&mut self, id: ClientId, config: &Config, clock: &Clock) {
        let (limit, now_ms) = (*self.output_limit(id, config), clock.monotonic_ms());
        let client = &mut self[id];
        let pending = client.out.len();
        let over = |limit: usize| limit > 0 && pending >= limit;
        let since_ms = &mut client.over_soft_limit_since_ms;
        *since_ms = over(limit.soft).then(|| since_ms.unwrap_or(now_ms));
        let too_long = |since_ms| (now_ms - since_ms) as u128 > limit.soft_for.as_millis();
        if over(limit.hard) || since_ms.is_some_and(too_long) {
            self.close_for_output(id, pending);
        }
    }

    #[cold]
    pub(crate) fn close_for_output(&mut self, id: ClientId, pending: usize) {
        let client = &self[id];
        if !client.flags.contains(ClientFlags::KILLED) {
            tracing::warn!(
                "Closing client {} at {}: {pending} bytes of replies pass client-output-buffer-limit",
                id.number(),
                client.peer_address,
            );
            self.closed_for_output += 1;
            self.kill(id);
        }
    }

    /// Closes the clients that hold most, while all together pass `maxmemory-clients`.
    /// Returns how many that were.
    pub(crate) fn evict(&mut self, config: &Config, clock: &Clock) -> u64 {
        /// Less would close the very client that tries to raise the limit.
        const LEAST: usize = 128 * 1024;
        let limit = match config.maxmemory_clients {
            ClientMemoryLimit::Bytes(bytes) => bytes,
            ClientMemoryLimit::PercentOfMaxmemory(percent) => {
                config.maxmemory / 100 * usize::from(percent)
            }
        };
        if limit == 0 {
            return 0;
        }
        let clients =
            self.list().into_iter().filter(|(_, client)| client.kind == ClientKind::Normal);
        let mut clients: Vec<_> = clients.map(|(id, client)| (client.memory_usage(), id)).collect();
        let mut total: usize = clients.iter().map(|(bytes, _)| bytes).sum();
        clients.retain(|&(_, id)| !self[id].flags.contains(ClientFlags::NO_EVICT));
        clients.sort_unstable();
        let candidates = clients.len();
        while total > limit.max(LEAST)
            && let Some((bytes, id)) = clients.pop()
        {
            tracing::warn!(
                "Closing a client to keep within maxmemory-clients: {}",
                self.describe(id, clock)
            );
            total -= bytes;
            self.kill(id);
        }
        (candidates - clients.len()) as u64
    }

    /// Closes the client if it has been idle for longer than `timeout`, and gives back the room of
    /// its buffer. Returns whether it has been quiet for long enough to give back all room.
    pub(crate) fn tidy(&mut self, id: ClientId, config: &Config, clock: &Clock) -> bool {
        let client = &mut self[id];
        let (idle_ms, timeout_ms) =
            (clock.monotonic_ms() - client.active_ms, config.timeout.as_millis() as i64);
        if client.out.is_empty() {
            client.out.shrink_to(if idle_ms > QUIET_MS { 0 } else { KEPT_REPLY_BYTES });
        }
        let waits = client.kind != ClientKind::Normal
            || client.flags.contains(ClientFlags::MONITOR)
            || client.is_blocked()
            || client.is_subscribed();
        if timeout_ms > 0 && idle_ms > timeout_ms && !waits {
            tracing::debug!("Closing {}, which has been idle too long", client.peer_address);
            self.kill(id);
        }
        self.enforce_output_limit(id, config, clock);
        idle_ms > QUIET_MS
    }

    /// Whether the client has sent more than it may have waiting to be executed.
    pub(crate) fn has_passed_query_limit(&self, id: ClientId, config: &Config) -> bool {
        let (client, is_stranger) = (&self[id], self.must_authenticate(id));
        let limit = if is_stranger { MAX_FROM_STRANGER } else { config.client_query_buffer_limit };
        client.unread + client.queued_bytes() > limit && client.kind != ClientKind::Master
    }

    #[inline]
    fn output_limit<'a>(&self, id: ClientId, config: &'a Config) -> &'a OutputLimit {
        let (client, limits) = (&self[id], &config.client_output_buffer_limit);
        match client.kind {
            // Replication gives it little at a time, and limits how far behind it may fall.
            ClientKind::Replica => &UNLIMITED,
            _ if self.must_authenticate(id) => &STRANGER,
            ClientKind::Normal if client.is_subscribed() => &limits.pubsub,
            ClientKind::Normal | ClientKind::Master => &limits.normal,
        }
    }
}
