//! Writers that record what was acknowledged, what had reached a replica, and how long they waited.
//!
//! Each writes new keys to one slot, so that one shard's trouble does not hold up the others.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use slotwise_e2e::{ClusterClient, SLOTS, cmd, eventually, key_slot};

/// Evenly spaced over the slots. Every other one also asks whether its write has reached a replica.
const WRITERS: u16 = 12;
const PAUSE: Duration = Duration::from_millis(25);
/// As a client that cares about outages would set it.
const TIMEOUT: Duration = Duration::from_secs(1);
const REPLICA_WAIT_MS: u32 = 100;
const KEYS_PER_READ: usize = 500;

pub struct Writers {
    should_stop: Arc<AtomicBool>,
    each: Vec<(Arc<AtomicUsize>, JoinHandle<Record>)>,
}

#[derive(Default)]
struct Record {
    prefix: String,
    /// For each acknowledged write, whether it is known to have reached a replica.
    writes: Vec<bool>,
    longest_wait: Duration,
}

#[derive(Default)]
pub struct Findings {
    acknowledged: usize,
    lost: usize,
    replicated: usize,
    replicated_lost: usize,
    longest_wait: Duration,
}

impl Writers {
    pub fn start(seed: SocketAddr) -> Self {
        let (should_stop, run) = (Arc::new(AtomicBool::new(false)), fastrand::u32(..));
        let start = |index: u16| {
            let slot = SLOTS / WRITERS * index + SLOTS / WRITERS / 2;
            let tag = (0..).find(|tag: &u32| key_slot(tag.to_string()) == slot);
            let prefix = format!("{{{}}}{run}:", tag.expect("every slot has a tag"));
            let count = Arc::new(AtomicUsize::new(0));
            let (shared, should_stop) = (Arc::clone(&count), Arc::clone(&should_stop));
            let client = ClusterClient::new([seed]).with_timeout(TIMEOUT);
            (
                count,
                thread::spawn(move || write(client, prefix, index % 2 == 1, &shared, &should_stop)),
            )
        };
        let each = (0..WRITERS).map(start).collect();
        Self { should_stop, each }
    }

    pub fn wait_for_more(&self) {
        let targets = Vec::from_iter(self.each.iter().map(|(count, _)| count.load(Relaxed) + 5));
        eventually("every writer makes progress", || {
            assert!(self.each.iter().all(|(_, thread)| !thread.is_finished()), "a write failed");
            self.each
                .iter()
                .zip(&targets)
                .all(|((count, _), &target)| count.load(Relaxed) >= target)
        });
    }

    pub fn stop(self, client: &mut ClusterClient) -> Findings {
        self.should_stop.store(true, Relaxed);
        let mut findings = Findings::default();
        for (_, thread) in self.each {
            let Record { prefix, writes, longest_wait } = thread.join().expect("no write fails");
            findings.longest_wait = findings.longest_wait.max(longest_wait);
            for chunk in Vec::from_iter(writes.into_iter().enumerate()).chunks(KEYS_PER_READ) {
                let keys = chunk.iter().map(|(n, _)| format!("{prefix}{n}"));
                let values = client.call(cmd!["MGET"].args(keys));
                for (&(n, is_replicated), value) in chunk.iter().zip(values.items()) {
                    let is_lost = *value != n.to_string();
                    findings.acknowledged += 1;
                    findings.lost += usize::from(is_lost);
                    findings.replicated += usize::from(is_replicated);
                    findings.replicated_lost += usize::from(is_replicated && is_lost);
                }
            }
        }
        findings
    }
}

fn write(
    mut client: ClusterClient,
    prefix: String,
    asks_for_copies: bool,
    count: &AtomicUsize,
    should_stop: &AtomicBool,
) -> Record {
    let (mut record, mut since) = (Record { prefix, ..Record::default() }, None);
    while !should_stop.load(Relaxed) {
        let (n, start) = (record.writes.len(), *since.get_or_insert_with(Instant::now));
        if let Ok(reply) = client.try_call(cmd!["SET", format!("{}{n}", record.prefix), n]) {
            assert_eq!(reply, "OK");
            (record.longest_wait, since) = (record.longest_wait.max(start.elapsed()), None);
            let ask = cmd!["WAIT", 1, REPLICA_WAIT_MS];
            record.writes.push(asks_for_copies && client.follow_up(ask).is_some_and(|it| it == 1));
            count.store(n + 1, Relaxed);
        }
        thread::sleep(PAUSE);
    }
    record
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { acknowledged, lost, replicated, replicated_lost, longest_wait } = self;
        write!(f, "acknowledged={acknowledged} lost={lost} replicated={replicated} ")?;
        write!(f, "replicated_lost={replicated_lost} gap_ms={}", longest_wait.as_millis())
    }
}
