//! Recognises the errors which mean that a command did not run and may be retried, and paces the
//! retries.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::cluster::Upstream;
use super::merge::error;
use crate::client::resp::frame::content;
use crate::model::topology::Slot;

/// Long enough for a failover at the operator's node timeout.
const RETRY_TIMEOUT: Duration = Duration::from_secs(15);
const LONG_HOLD: Duration = Duration::from_secs(1);
const PAUSE_STEP: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

/// These errors are matched in full, since a script that has run may return an error that starts
/// like one.
const NOT_NOW: [&str; 8] = [
    "TRYAGAIN Multiple keys request during rehashing of slot",
    "CLUSTERDOWN The cluster is down",
    "CLUSTERDOWN Hash slot not served",
    "CLUSTERDOWN The cluster is down and only accepts read commands",
    "LOADING Redis is loading the dataset in memory",
    "LOADING Valkey is loading the dataset in memory",
    "READONLY You can't write against a read only replica.",
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
];

/// A redirection or a temporary error, which a node returns instead of running a command.
#[derive(Clone, Copy, PartialEq)]
pub enum Rejection {
    /// The map has been corrected, or is about to be.
    Moved,
    Ask(SocketAddr),
    NotNow,
}

impl Rejection {
    pub fn read(reply: &[u8], slot: Option<Slot>, cluster: &Upstream) -> Option<Self> {
        let text = str::from_utf8(content(reply.starts_with(b"-").then_some(reply)?)).ok()?;
        let [kind @ ("MOVED" | "ASK"), number, endpoint] = Vec::from_iter(text.split(' '))[..]
        else {
            return NOT_NOW.contains(&text).then_some(Self::NotNow);
        };
        let slot = slot.filter(|&slot| number.parse() == Ok(slot))?;
        let mut map = cluster.map.borrow_mut();
        Some(match (kind, map.named(endpoint)) {
            ("ASK", Some(node)) => Self::Ask(node),
            (_, node) => {
                node.inspect(|&node| map.assign(slot, node));
                cluster.mark_stale();
                Self::Moved
            }
        })
    }
}

pub struct Retry {
    first_failure: Option<Instant>,
    pub failures: u32,
}

impl Retry {
    pub fn new() -> Self {
        Self { first_failure: None, failures: 0 }
    }

    /// Waits until it is time for the next try. An error is the reply for the client.
    pub async fn after(&mut self, cluster: &Upstream, why: &str) -> Result<(), Vec<u8>> {
        if self.first_failure.get_or_insert_with(Instant::now).elapsed() > RETRY_TIMEOUT {
            let seconds = RETRY_TIMEOUT.as_secs();
            return Err(error(&format!(
                "CLUSTERDOWN no node took the command in {seconds} s: {why}"
            )));
        }
        // The first failure is most often a redirection, which can be followed at once.
        if self.failures > 0 {
            cluster.mark_stale();
            sleep(LONGEST_PAUSE.min(PAUSE_STEP * self.failures)).await;
        }
        self.failures += 1;
        Ok(())
    }

    /// A node that blocked a command had accepted it, so the time until then does not count toward
    /// the retry timeout.
    pub fn was_held(&mut self, time: Duration) {
        self.first_failure.take_if(|_| time > LONG_HOLD);
    }
}

pub fn unknown_outcome(why: &str) -> Vec<u8> {
    error(&format!("ERR the command may or may not have run, as its reply was lost: {why}"))
}
