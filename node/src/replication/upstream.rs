//! The replica's side: the state of its link to the master.

use std::time::{Duration, Instant};

use crate::config::{Config, ReplicaOf};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const SLOWEST_RETRY: Duration = Duration::from_secs(1);
const ACK_PERIOD: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkState {
    Down,
    /// Connecting, or in the handshake.
    Connecting,
    /// A snapshot is arriving. The old data is still in place.
    Downloading {
        received: u64,
        total: Option<u64>,
    },
    /// The snapshot is replacing the old data.
    Loading,
    Up,
}

pub struct Upstream {
    pub(super) master: ReplicaOf,
    pub(super) link: LinkState,
    /// While the link is up, when the master last spoke; after that, when the link broke.
    pub(super) in_touch_at: Option<Instant>,
    pub(super) has_synced: bool,
    retry_at: Option<Instant>,
    retry_delay: Duration,
    ack_at: Option<Instant>,
}

impl Upstream {
    pub(super) fn new(master: ReplicaOf) -> Self {
        Self {
            master,
            link: LinkState::Down,
            in_touch_at: None,
            has_synced: false,
            retry_at: None,
            retry_delay: FIRST_RETRY,
            ack_at: None,
        }
    }

    pub fn master(&self) -> &ReplicaOf {
        &self.master
    }

    pub fn link(&self) -> LinkState {
        self.link
    }

    /// Whether to connect now. If so, the link counts as connecting.
    pub fn poll_connect(&mut self, now: Instant) -> bool {
        let is_due = self.link == LinkState::Down && self.retry_at.is_none_or(|at| at <= now);
        if is_due {
            self.link = LinkState::Connecting;
        }
        is_due
    }

    /// Whether to tell the master the offset now, or while loading that this server is alive.
    pub fn poll_ack(&mut self, now: Instant) -> bool {
        let is_due = self.ack_at.is_none_or(|at| at <= now);
        if is_due {
            self.ack_at = Some(now + ACK_PERIOD);
        }
        is_due
    }

    pub fn request_ack(&mut self) {
        self.ack_at = None;
    }

    pub fn handle_download(&mut self, received: u64, total: Option<u64>) {
        self.link = LinkState::Downloading { received, total };
    }

    pub fn handle_heard(&mut self, at: Instant) {
        self.in_touch_at = self.in_touch_at.max(Some(at));
    }

    pub fn has_timed_out(&self, config: &Config, now: Instant) -> bool {
        let silence = self.in_touch_at.map(|at| now.saturating_duration_since(at));
        self.link == LinkState::Up && silence.is_some_and(|silence| silence > config.repl_timeout)
    }

    pub(super) fn handle_up(&mut self, now: Instant) {
        (self.link, self.has_synced, self.in_touch_at) = (LinkState::Up, true, Some(now));
        self.retry_delay = FIRST_RETRY;
        self.request_ack();
    }

    pub(super) fn handle_down(&mut self, now: Instant) {
        if self.link == LinkState::Up {
            self.in_touch_at = Some(now);
        }
        self.link = LinkState::Down;
        self.retry_at = Some(now + self.retry_delay);
        self.retry_delay = SLOWEST_RETRY.min(self.retry_delay * 2);
    }
}
